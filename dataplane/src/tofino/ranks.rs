//! Which pads the chip holds for a peer, and 27-bit stand-ins for indices that keep their order.

use std::ops::Range;

use tango_wire::Cursor;
use tango_wire::update::Assignment;

use crate::PeerSetup;

/// An update further ahead is left to the host.
const PADS_AHEAD: u64 = 16;
const HIGHEST_RANK: u64 = (1 << 27) - 2;

/// The indices whose pads the chip has ever held. They only move up.
#[derive(Debug, Default)]
pub(super) struct Ranks {
    held: Vec<Range<u64>>,
}

impl Ranks {
    /// Moves on to the indices that the peer's next updates will have, and returns them.
    pub(super) fn advance(&mut self, peer: &PeerSetup) -> Range<u64> {
        let Some(floor) = peer.update_floor else { return 0..0 };
        let assigned = peer.assignments.values().map(|assignment| assignment.index.0.saturating_add(1));
        let reached = self.held.last().map_or(0, |last| last.end - PADS_AHEAD);
        let start = assigned.chain([floor.0, peer.tenure.start().0, reached]).max().unwrap_or(0);
        let Some(end) =
            start.checked_add(PADS_AHEAD).filter(|&end| self.rank(end) + 2 * PADS_AHEAD < HIGHEST_RANK)
        else {
            return 0..0;
        };
        match self.held.last_mut() {
            Some(last) if start <= last.end => last.end = end,
            _ => self.held.push(start..end),
        }
        start..end
    }

    /// Odd for an index with a pad. Those without share the even number between, and only the driver writes them,
    /// in order.
    fn rank(&self, index: u64) -> u64 {
        let below: u64 = self.held.iter().map(|held| index.clamp(held.start, held.end) - held.start).sum();
        2 * below + u64::from(self.held.iter().any(|held| held.contains(&index)))
    }

    /// What an update of this index puts in a class's register, before its path is added.
    pub(super) fn base(&self, index: Cursor) -> u32 {
        (self.rank(index.0) as u32) << 5
    }

    pub(super) fn choice(&self, assignment: Assignment) -> u32 {
        self.base(assignment.index) | u32::from(assignment.path.get())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_keep_the_order_of_indices_and_tell_apart_those_with_pads() {
        let ranks = Ranks { held: vec![10..30, 100..116] };
        let all: Vec<_> = (0..200).map(|index| ranks.rank(index)).collect();
        assert!(all.is_sorted());
        for (index, rank) in (0..).zip(&all) {
            let has_pad = ranks.held.iter().any(|held| held.contains(&index));
            assert_eq!(all.iter().filter(|other| *other == rank).count() == 1, has_pad, "{index}");
        }
    }
}
