//! The frames that the chip has yet to answer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::records::Ticket;

/// Few enough that users' packets never queue behind many pages.
const WINDOW: usize = 8;
const MOST_DOUBLINGS: u32 = 3;
/// In patiences.
const CALM: u32 = 8;

#[derive(Debug)]
pub(super) struct Courier<T> {
    last: Ticket,
    out: BTreeMap<Ticket, (Duration, T)>,
    patience: Duration,
    /// Patience doubles when frames are given up, and halves again after a calm.
    doublings: u32,
    calm_since: Duration,
    /// When the first frame after the last answer went.
    unanswered_since: Option<Duration>,
}

impl<T> Courier<T> {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            last: Ticket::default(),
            out: BTreeMap::new(),
            patience,
            doublings: 0,
            calm_since: Duration::ZERO,
            unanswered_since: None,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.out.len() < WINDOW
    }

    pub(super) fn errands(&self) -> impl Iterator<Item = &T> {
        self.out.values().map(|(_, errand)| errand)
    }

    /// The default ticket is never given out. It is for frames that nobody waits for.
    pub(super) fn issue(&mut self, now: Duration, errand: T) -> Ticket {
        self.last = Ticket(self.last.0.checked_add(1).unwrap_or(1));
        self.out.insert(self.last, (now + self.patience(), errand));
        self.unanswered_since.get_or_insert(now);
        self.last
    }

    pub(super) fn answer(&mut self, ticket: Ticket) -> Option<T> {
        self.unanswered_since = None;
        self.out.remove(&ticket).map(|(_, errand)| errand)
    }

    pub(super) fn give_up(&mut self, now: Duration) -> Vec<T> {
        let lost: Vec<_> =
            self.out.extract_if(.., |_, (due, _)| *due <= now).map(|(_, (_, errand))| errand).collect();
        if !lost.is_empty() {
            (self.doublings, self.calm_since) = (MOST_DOUBLINGS.min(self.doublings + 1), now);
        } else if now >= self.calm_since + self.patience() * CALM {
            (self.doublings, self.calm_since) = (self.doublings.saturating_sub(1), now);
        }
        lost
    }

    /// For how long frames have gone with no answer to any.
    pub(super) fn silence(&self, now: Duration) -> Duration {
        self.unanswered_since.map_or(Duration::ZERO, |since| now.saturating_sub(since))
    }

    fn patience(&self) -> Duration {
        self.patience * (1 << self.doublings)
    }

    /// Tickets go on counting, so that a late answer is no later frame's.
    pub(super) fn forget(&mut self) {
        self.out.clear();
        self.unanswered_since = None;
    }
}
