//! Numbers for the chip's few seats, tracks and volumes.

use std::collections::VecDeque;

/// Counts the driver's writes to the switch's tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Edition(pub u64);

/// A number is given out again only once the tables no longer lead to it, and as late as possible.
#[derive(Debug)]
pub(super) struct Pool {
    free: VecDeque<(u8, Edition)>,
}

impl Pool {
    pub(super) fn new(size: usize) -> Self {
        Self { free: (0..=u8::MAX).take(size).map(|id| (id, Edition::default())).collect() }
    }

    /// `written` is the last edition that the switch took whole.
    pub(super) fn take(&mut self, written: Edition) -> Option<u8> {
        self.free.pop_front_if(|(_, unused_from)| *unused_from <= written).map(|(id, _)| id)
    }

    pub(super) fn give_back(&mut self, id: u8, unused_from: Edition) {
        self.free.push_back((id, unused_from));
    }
}
