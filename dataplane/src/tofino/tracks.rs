//! Turns a track's reports into a path's totals, and follows the sender's position.

use tango_wire::{Cursor, PathId, PeerId, Timestamp};

use super::abi::{self, AGE_BIAS, AGES};
use super::records::{Probe, Totals};
use crate::{Inbound, Outbound};

/// How many probes in a row must be behind the window before it is taken to have been led astray.
const STRAYS: u32 = 16;
/// From this number on, the next era's books are loaded.
pub(super) const ERA_ENDING: u32 = u32::MAX - (1 << 24);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Way {
    Out,
    In,
}

/// One path and direction in one era, which is the high half of a cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TrackKey {
    pub peer: PeerId,
    pub way: Way,
    pub path: PathId,
    pub era: u32,
}

impl TrackKey {
    pub(super) fn cursor(self, number: u32) -> Cursor {
        Cursor(u64::from(self.era) << u32::BITS | u64::from(number))
    }
}

pub(super) fn era_of(cursor: Cursor) -> u32 {
    (cursor.0 >> u32::BITS) as u32
}

/// What a reading of an inbound track needs to know besides.
#[derive(Clone, Copy)]
pub(super) struct Context {
    /// The peer's clock, by the anchor.
    pub peer_now: Timestamp,
    pub spell: u64,
    /// Another gateway has received the numbers below this.
    pub floor: u32,
}

#[derive(Debug, Default)]
pub(super) struct Track {
    /// The first number that an outbound track may use.
    pub start: u32,
    /// Around which the sequence books are loaded.
    pub position: u32,
    /// Set when the chip's highest number must be put back to `position`.
    pub astray: bool,
    seen: Totals,
    /// The spell in which numbers were last counted.
    spell: Option<u64>,
    last_probe_age: Option<i64>,
    mean_age: i64,
    /// Refused probes since the last accepted packet, and the latest one's number.
    refused: (u32, u32),
}

impl Track {
    pub(super) fn starting_at(next: u32) -> Self {
        let seen = Totals { next, ..Totals::default() };
        Self { start: next, position: next, seen, mean_age: AGE_BIAS, ..Self::default() }
    }

    pub(super) fn has_traffic(&self) -> bool {
        self.spell.is_some()
    }

    /// All that the layout and the registers depend on.
    pub(super) fn standing(&self) -> [bool; 3] {
        [self.has_traffic(), self.position >= ERA_ENDING, self.astray]
    }

    pub(super) fn read_outbound(&mut self, key: TrackKey, totals: Totals, path: &mut Outbound) {
        path.data_packets += u64::from(totals.packets.wrapping_sub(self.seen.packets));
        path.data_bytes += u64::from(totals.sum.wrapping_sub(self.seen.sum));
        if totals.next > self.seen.next {
            raise(&mut path.last, &mut path.last_before, key.cursor(totals.next - 1));
        }
        (self.position, self.seen) = (totals.next, totals);
    }

    /// Counting starts again with the first reading of a tenure or a spell, so loss within that one goes unseen.
    pub(super) fn read_inbound(
        &mut self,
        key: TrackKey,
        (mut totals, probe): (Totals, Option<Probe>),
        context: Context,
        path: &mut Inbound,
    ) {
        let ticks_ago =
            |ticks: i64| Timestamp::from_ticks(context.peer_now.ticks().wrapping_add_signed(-ticks));
        let sent = |probe: Probe| {
            ticks_ago((context.peer_now.ticks() as u32).wrapping_sub(probe.stamp).cast_signed().into())
        };
        let accepted = probe.filter(|probe| probe.outcome == abi::RECEIVED_PROBE);
        let packets = totals.packets.wrapping_sub(self.seen.packets);
        if packets == 0 {
            // One that is no newer than the last accepted is a replay, and says nothing of where the peer is.
            let is_new =
                |probe: &Probe| path.packets == 0 || sent(*probe).ticks_after(path.last_timestamp) > 0;
            return probe.filter(is_new).map_or((), |probe| self.hear_refused(key, probe, path));
        }
        totals.next = totals.next.max(accepted.map_or(0, |probe| probe.number.saturating_add(1)));
        let restart =
            self.spell.replace(context.spell) != Some(context.spell) || self.seen.next < context.floor;
        path.expected +=
            u64::from(if restart { packets } else { totals.next.saturating_sub(self.seen.next) });
        path.stragglers += u64::from(totals.stragglers.wrapping_sub(self.seen.stragglers));

        // The chip's sum has 32 bits. The rest follows from the ages being near the last known one.
        let (count, probe_age) = (i64::from(packets), accepted.map(|probe| i64::from(probe.age % AGES)));
        let guess = count * probe_age.unwrap_or(self.mean_age);
        let rest = totals.sum.wrapping_sub(self.seen.sum).wrapping_sub(guess as u32).cast_signed();
        let ages = (guess + i64::from(rest)).clamp(0, count * i64::from(AGES));
        self.mean_age = ages / count;
        let data = count - i64::from(accepted.is_some());
        path.age_sum = path.age_sum.wrapping_add(ages - count * AGE_BIAS);
        path.data_age_sum = path.data_age_sum.wrapping_add(ages - probe_age.unwrap_or(0) - data * AGE_BIAS);
        path.data_packets += data.cast_unsigned();

        if let Some((probe, age)) = accepted.zip(probe_age) {
            let change =
                self.last_probe_age.replace(age).filter(|_| !restart).map_or(0, |last| last.abs_diff(age));
            path.jitter_sum = path.jitter_sum.wrapping_add(change * u64::from(packets));
            path.last_timestamp = sent(probe);
            path.last_probe_timestamp = Some(path.last_timestamp);
        } else if path.last_probe_timestamp.is_none() {
            path.last_timestamp = ticks_ago(self.mean_age - AGE_BIAS);
        }
        let mut highest = Some(path.highest).filter(|_| path.packets > 0);
        raise(&mut highest, &mut path.highest_before, key.cursor(totals.next.saturating_sub(1)));
        path.highest = highest.unwrap_or_default();
        path.packets += u64::from(packets);
        (self.position, self.seen, self.refused) = (totals.next, totals, (0, 0));
    }

    /// A refused probe's number is not proven, so it moves the books only while nothing else gets through.
    fn hear_refused(&mut self, key: TrackKey, probe: Probe, path: &mut Inbound) {
        let (count, last) = self.refused;
        self.refused = (if probe.number > last { count.saturating_add(1) } else { 1 }, probe.number);
        if self.refused.0 > 1 || !self.has_traffic() {
            self.position = probe.number;
        }
        if probe.outcome == abi::DROP_BEHIND_WINDOW && self.refused.0 >= STRAYS {
            (self.astray, self.spell, self.refused) = (true, None, (0, 0));
            if era_of(path.highest) == key.era {
                path.highest = key.cursor(probe.number);
            }
        }
    }
}

/// Keeps the highest cursor, and the highest of a lower tenure than that.
fn raise(highest: &mut Option<Cursor>, before: &mut Option<Cursor>, cursor: Cursor) {
    let (low, high) = (Some(cursor).min(*highest), Some(cursor).max(*highest));
    if low.map(Cursor::tenure) != high.map(Cursor::tenure) {
        *before = low.max(*before);
    }
    *highest = high;
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: TrackKey = TrackKey { peer: PeerId(1), way: Way::In, path: PathId::ORDINARY, era: 1 << 8 };

    #[derive(Default)]
    struct Receiver {
        chip: Totals,
        track: Track,
        path: Inbound,
        spell: u64,
        /// How much later than the first the next probe was sent.
        later: u32,
    }

    impl Receiver {
        /// `data` packets arrive, and then a probe with this number, all of one age.
        fn round(&mut self, data: u32, number: u32, age: i64) {
            let age = (age + AGE_BIAS) as u32;
            self.chip.packets = self.chip.packets.wrapping_add(data + 1);
            self.chip.sum = self.chip.sum.wrapping_add(age.wrapping_mul(data + 1));
            self.report(abi::RECEIVED_PROBE, number, age);
            self.chip.next = number + 1;
        }

        fn report(&mut self, outcome: u8, number: u32, age: u32) {
            let probe = Probe { outcome, stamp: (u32::MAX - 4).wrapping_add(self.later), number, age };
            let context = Context { peer_now: Timestamp::from_ticks(3 << 32), spell: self.spell, floor: 0 };
            self.track.read_inbound(KEY, (self.chip, Some(probe)), context, &mut self.path);
        }
    }

    #[test]
    fn loss_and_delay_survive_sums_that_wrap_many_times_between_readings() {
        let mut receiver = Receiver::default();
        receiver.round(0, 500, 40_000);
        receiver.round(999_999, 1_100_500, 50_000);
        let path = receiver.path;
        assert_eq!((path.packets, path.data_packets, path.expected), (1_000_001, 999_999, 1_100_001));
        assert_eq!((path.age_sum, path.data_age_sum), (50_000_040_000, 49_999_950_000));
        assert_eq!((path.highest, path.jitter_sum), (KEY.cursor(1_100_500), 10_000_000_000));
        assert_eq!(path.last_probe_timestamp, Some(Timestamp::from_ticks((3 << 32) - 5)));
    }

    #[test]
    fn what_passed_while_the_gate_was_shut_is_no_loss() {
        let mut receiver = Receiver::default();
        receiver.round(0, 1, 0);
        receiver.spell += 1;
        receiver.round(2, 900, 0);
        assert_eq!((receiver.path.packets, receiver.path.expected), (4, 4));
    }

    #[test]
    fn refused_probes_move_the_books_only_when_nothing_else_arrives() {
        let mut receiver = Receiver::default();
        for number in 0..3 {
            receiver.round(0, 1000 + number, 0);
            receiver.later += 1;
            receiver.report(0, 9_000_000 + number, 0);
            assert_eq!(receiver.track.position, 1001 + number);
        }
        for number in 0..STRAYS {
            assert!(!receiver.track.astray);
            receiver.report(abi::DROP_BEHIND_WINDOW, number, 0);
        }
        assert_eq!((receiver.track.position, receiver.track.astray), (STRAYS - 1, true));
        assert_eq!(receiver.path.highest, KEY.cursor(STRAYS - 1));
    }

    #[test]
    fn replayed_probes_move_nothing() {
        let mut receiver = Receiver::default();
        receiver.round(0, 1000, 0);
        (0..2 * STRAYS).for_each(|number| receiver.report(abi::DROP_BEHIND_WINDOW, number, 0));
        assert_eq!((receiver.track.position, receiver.track.astray), (1001, false));
    }

    #[test]
    fn a_straggling_tenure_raises_only_the_cursor_before() {
        let (mut highest, mut before) = (None, None);
        for cursor in [1 << 40 | 5, 2 << 40 | 1, 1 << 40 | 6, 2 << 40] {
            raise(&mut highest, &mut before, Cursor(cursor));
        }
        assert_eq!((highest, before), (Some(Cursor(2 << 40 | 1)), Some(Cursor(1 << 40 | 6))));
    }
}
