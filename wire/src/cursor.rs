//! Positions in things that may be used only once.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The number of one spell as an edge's active gateway: 24 bits, and it only grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct Tenure(u32);

impl Tenure {
    /// Before the first tenure. No packet carries it.
    pub const NONE: Self = Self(0);
    pub const MAX: Self = Self(0x00ff_ffff);

    /// `None` if `number` needs more than 24 bits.
    pub fn new(number: u32) -> Option<Self> {
        (number <= Self::MAX.0).then_some(Self(number))
    }

    pub fn get(self) -> u32 {
        self.0
    }

    /// `None` when tenures have run out. They never wrap.
    pub fn checked_add(self, count: u32) -> Option<Self> {
        Self::new(self.0.checked_add(count)?)
    }

    /// The lowest cursor of this tenure.
    pub fn start(self) -> Cursor {
        Cursor(u64::from(self.0) << Cursor::OFFSET_BITS)
    }

    /// `None` if `offset` would spill into the next tenure.
    pub fn at(self, offset: u64) -> Option<Cursor> {
        (offset < Cursor::OFFSETS).then(|| Cursor(self.start().0 | offset))
    }
}

impl TryFrom<u32> for Tenure {
    type Error = String;

    fn try_from(number: u32) -> Result<Self, String> {
        Self::new(number).ok_or_else(|| format!("tenure {number} needs more than 24 bits"))
    }
}

impl fmt::Display for Tenure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A sequence number, pad index or control nonce: a tenure in the high 24 bits and an offset in the low 40.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Cursor(pub u64);

impl Cursor {
    pub const OFFSET_BITS: u32 = 40;
    /// How many offsets a tenure has.
    pub const OFFSETS: u64 = 1 << Self::OFFSET_BITS;

    pub fn tenure(self) -> Tenure {
        Tenure((self.0 >> Self::OFFSET_BITS) as u32)
    }

    pub fn offset(self) -> u64 {
        self.0 & (Self::OFFSETS - 1)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.tenure(), self.offset())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenure_starts_above_every_cursor_of_the_one_before() {
        let last = Tenure(7).at(Cursor::OFFSETS - 1).unwrap();
        assert_eq!(last.0 + 1, Tenure(8).start().0);
        assert_eq!((last.tenure(), last.offset()), (Tenure(7), Cursor::OFFSETS - 1));
    }

    #[test]
    fn nothing_wraps() {
        assert_eq!(Tenure(7).at(Cursor::OFFSETS), None);
        assert_eq!(Tenure::MAX.checked_add(1), None);
        assert_eq!(Tenure(1).checked_add(u32::MAX), None);
    }
}
