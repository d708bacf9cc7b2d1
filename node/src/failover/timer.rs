//! A timer on `CLOCK_BOOTTIME` that fires at its deadline. The runtime's own round up to a millisecond.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tango_consensus::succession::Uptime;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::daemon::boot_nanos;

pub(super) fn now() -> Uptime {
    Uptime(boot_nanos())
}

pub(super) struct Timer {
    timer: TimerFd,
    fired: AsyncFd<OwnedFd>,
}

impl Timer {
    pub(super) fn new() -> anyhow::Result<Self> {
        let timer =
            TimerFd::new(ClockId::CLOCK_BOOTTIME, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
        let descriptor = timer.as_fd().try_clone_to_owned()?;
        // SAFETY: an `OwnedFd` keeps its descriptor open and unchanged until it is dropped.
        let fired = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?;
        Ok(Self { timer, fired })
    }

    /// May return early.
    pub(super) async fn until(&self, deadline: Uptime) {
        // Relative, since libfaketime takes any absolute deadline for a time of day. Zero would disarm it.
        let expiration = Expiration::OneShot((deadline - now()).max(Duration::from_nanos(1)).into());
        match self.timer.set(expiration, TimerSetTimeFlags::empty()) {
            Ok(()) if let Ok(mut guard) = self.fired.readable().await => guard.clear_ready(),
            _ => tokio::time::sleep(deadline - now()).await,
        }
    }
}
