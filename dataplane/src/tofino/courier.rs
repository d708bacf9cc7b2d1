//! The frames that the chip has yet to answer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::records::Ticket;

/// Few enough that users' packets never queue behind many pages.
const WINDOW: usize = 8;
const MOST_DOUBLINGS: u32 = 3;

#[derive(Debug)]
pub(super) struct Courier<T> {
    last: Ticket,
    out: BTreeMap<Ticket, (Duration, T)>,
    patience: Duration,
    /// How often in a row frames were given up, with no answer between.
    misses: u32,
}

impl<T> Courier<T> {
    pub(super) fn new(patience: Duration) -> Self {
        Self { last: Ticket::default(), out: BTreeMap::new(), patience, misses: 0 }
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
        self.out.insert(self.last, (now + self.patience * (1 << self.misses.min(MOST_DOUBLINGS)), errand));
        self.last
    }

    pub(super) fn answer(&mut self, ticket: Ticket) -> Option<T> {
        let (_, errand) = self.out.remove(&ticket)?;
        self.misses = 0;
        Some(errand)
    }

    pub(super) fn give_up(&mut self, now: Duration) -> Vec<T> {
        let lost: Vec<_> =
            self.out.extract_if(.., |_, (due, _)| *due <= now).map(|(_, (_, errand))| errand).collect();
        self.misses = self.misses.saturating_add((!lost.is_empty()).into());
        lost
    }

    pub(super) fn is_unheard(&self) -> bool {
        self.misses > 1
    }

    /// Tickets go on counting, so that a late answer is no later frame's.
    pub(super) fn forget(&mut self) {
        self.out.clear();
    }
}
