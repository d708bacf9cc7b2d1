//! The gate's deadlines, and the clock that the kernel programs hold them against.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use super::abi;
use super::failure::Doing;
use super::mapped::Mapped;
use crate::{Error, Gate};

/// The kernel programs' `CLOCK_BOOTTIME`, which differs from that of a process in a time namespace.
#[derive(Clone, Copy)]
pub struct KernelClock {
    /// How many nanoseconds this process's clock is ahead.
    pub(super) lead: i64,
}

#[allow(clippy::new_without_default, reason = "it reads the host")]
impl KernelClock {
    pub fn new() -> Self {
        // A kernel without the file has no time namespaces.
        let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
        Self { lead: boottime_offset(&offsets).unwrap_or(0) }
    }

    pub fn now(self) -> Result<u64, Error> {
        let ours = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).doing("read CLOCK_BOOTTIME")?);
        Ok(nanos(ours).wrapping_sub(self.lead.cast_unsigned()))
    }
}

fn boottime_offset(offsets: &str) -> Option<i64> {
    let mut fields = offsets.lines().find_map(|line| line.strip_prefix("boottime"))?.split_whitespace();
    let mut next = || fields.next()?.parse::<i64>().ok();
    next()?.checked_mul(1_000_000_000)?.checked_add(next()?)
}

/// Stops far enough below the top that adding a clock reading doesn't wrap.
pub(super) fn nanos(span: Duration) -> u64 {
    span.as_nanos().min(1 << 62) as u64
}

/// Opening it takes no lock and no system call.
pub(super) struct KernelGate {
    pub(super) edge: Arc<Mapped<abi::Edge>>,
    pub(super) clock: KernelClock,
}

impl Gate for KernelGate {
    fn open(&self, answer: Duration, forward: Duration) -> Result<(), Error> {
        let now = self.clock.now()?;
        let deadline = |span: Duration| if span.is_zero() { 0 } else { now + nanos(span) };
        // What arrived while the gate was shut went to another gateway, or to none, and was not lost on a path.
        if !forward.is_zero() && self.edge.forward_until.load(SeqCst) <= now {
            self.edge.spell.fetch_add(1, SeqCst);
        }
        self.edge.forward_until.store(deadline(forward), SeqCst);
        self.edge.answer_until.store(deadline(answer), SeqCst);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_namespace_may_be_ahead_or_behind() {
        assert_eq!(boottime_offset("monotonic   5   0\nboottime   7200   25\n"), Some(7_200_000_000_025));
        assert_eq!(boottime_offset("boottime  -3  500000000\n"), Some(-2_500_000_000));
        assert_eq!(boottime_offset(""), None);
    }
}
