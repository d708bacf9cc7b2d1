//! The edge clock, and the 40 bits of it that a packet carries.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A timestamp's unit. A power of two, since a switch can shift and can't divide.
pub const TICK_NANOS: u64 = 1024;

/// A reading of an edge's clock, in nanoseconds.
///
/// The clock is monotonic and unrelated to the time of day. An edge's gateways share it, so it runs on
/// through a failover. It starts again only when the whole edge starts cold, along with fresh keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EdgeTime(pub u64);

impl EdgeTime {
    /// The reading at a cold start: ten seconds before timestamps wrap, so that every run meets the wrap.
    pub const COLD_START: Self = Self(Timestamp::MODULUS * TICK_NANOS - 10_000_000_000);

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_ticks(self.0 / TICK_NANOS)
    }

    /// The reading of a clock that is `nanos` ahead of this one.
    pub fn shifted(self, nanos: i64) -> Self {
        Self(self.0.wrapping_add_signed(nanos))
    }

    /// How many nanoseconds this reading is ahead of `other`.
    pub fn ahead_of(self, other: Self) -> i64 {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

impl Add<Duration> for EdgeTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

/// Zero if `earlier` is in fact later.
impl Sub for EdgeTime {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The low 40 bits of an edge's clock in ticks. It wraps every 13 days; a lease is far shorter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    pub const BITS: u32 = 40;
    const MODULUS: u64 = 1 << Self::BITS;

    /// Keeps the low 40 bits.
    pub fn from_ticks(ticks: u64) -> Self {
        Self(ticks % Self::MODULUS)
    }

    pub fn ticks(self) -> u64 {
        self.0
    }

    /// How many ticks this is after `other`, the shorter way round the wrap.
    pub fn ticks_after(self, other: Self) -> i64 {
        let unused = u64::BITS - Self::BITS;
        (self.0.wrapping_sub(other.0) << unused).cast_signed() >> unused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn differences_hold_across_the_wrap() {
        let before = EdgeTime::COLD_START.timestamp();
        let after = (EdgeTime::COLD_START + Duration::from_nanos(20_000_000 * TICK_NANOS)).timestamp();
        assert!(after.ticks() < before.ticks());
        assert_eq!(after.ticks_after(before), 20_000_000);
        assert_eq!(before.ticks_after(after), -20_000_000);
    }
}
