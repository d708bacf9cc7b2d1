//! One machine's time, and the deadlines measured in it.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Nanoseconds on one machine's `CLOCK_BOOTTIME`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Uptime(pub u64);

impl Add<Duration> for Uptime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = span.as_secs().saturating_mul(1_000_000_000).saturating_add(span.subsec_nanos() as u64);
        Self(self.0.saturating_add(nanos))
    }
}

/// Zero if `earlier` is in fact later.
impl Sub for Uptime {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The edge's `[failover]` settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub hello_interval: Duration,
    pub missed_hellos: u32,
    pub failback_after: Option<Duration>,
}

impl Timing {
    /// Nobody can replace a lone gateway, so a short deadline could only cost it packets.
    pub(super) const LONE: Self =
        Self { hello_interval: Duration::from_millis(500), missed_hellos: 10, failback_after: None };

    /// How long a member may be silent before it counts as dead.
    pub fn patience(&self) -> Duration {
        self.hello_interval.saturating_mul(self.missed_hellos)
    }
}

impl Default for Timing {
    fn default() -> Self {
        Self { hello_interval: Duration::from_millis(50), missed_hellos: 3, failback_after: None }
    }
}

/// Tells whether deadlines have come and remembers the earliest that hasn't, so that none is overslept.
pub(super) struct Alarm {
    pub(super) now: Uptime,
    pub(super) next: Uptime,
}

impl Alarm {
    pub(super) fn new(now: Uptime) -> Self {
        Self { now, next: Uptime(u64::MAX) }
    }

    pub(super) fn due(&mut self, deadline: Uptime) -> bool {
        if deadline.0 <= self.now.0 {
            return true;
        }
        self.set(deadline);
        false
    }

    pub(super) fn set(&mut self, deadline: Uptime) {
        if deadline.0 < self.next.0 {
            self.next = deadline;
        }
    }
}
