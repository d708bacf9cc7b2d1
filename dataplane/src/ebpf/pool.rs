//! Indices into an array that packets read without a lock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Far longer than any packet spends in a program.
const GRACE: Duration = Duration::from_millis(20);

/// Hands an index out again only when no packet can still be using it.
pub(super) struct Pool {
    free: Vec<u32>,
    retired: VecDeque<(u32, Instant)>,
}

impl Pool {
    pub(super) fn new(size: usize) -> Self {
        Self { free: (0..size as u32).rev().collect(), retired: VecDeque::new() }
    }

    /// `None` if all are in use. It waits only if all the others were retired a moment ago.
    pub(super) fn take(&mut self) -> Option<u32> {
        self.free.pop().or_else(|| {
            let (index, since) = self.retired.pop_front()?;
            std::thread::sleep(GRACE.saturating_sub(since.elapsed()));
            Some(index)
        })
    }

    pub(super) fn retire(&mut self, index: u32) {
        self.retired.push_back((index, Instant::now()));
    }

    /// Frees one index whose grace is over, for the caller to wipe.
    pub(super) fn reclaim(&mut self) -> Option<u32> {
        let (index, _) = self.retired.pop_front_if(|(_, since)| since.elapsed() >= GRACE)?;
        self.free.push(index);
        Some(index)
    }
}
