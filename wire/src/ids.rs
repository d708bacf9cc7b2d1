//! Small identifiers, each checked against its range on the way in.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How many paths an edge may have towards one peer.
pub const MAX_PATHS: usize = 32;
/// How many classes an edge may have towards one peer.
pub const MAX_CLASSES: usize = 32;

macro_rules! bounded_id {
    ($(#[$doc:meta])* $name:ident, $limit:expr, $noun:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "u32", into = "u32")]
        pub struct $name(u8);

        impl $name {
            /// `None` if `number` is out of range.
            pub fn new(number: impl TryInto<u8>) -> Option<Self> {
                number.try_into().ok().filter(|&n| usize::from(n) < $limit).map(Self)
            }

            pub fn get(self) -> u8 {
                self.0
            }

            pub fn index(self) -> usize {
                self.0.into()
            }

            /// Every id, in ascending order.
            pub fn all() -> impl Iterator<Item = Self> {
                (0..$limit as u8).map(Self)
            }
        }

        impl TryFrom<u32> for $name {
            type Error = String;

            fn try_from(number: u32) -> Result<Self, String> {
                Self::new(number)
                    .ok_or_else(|| format!("{} {number} is out of range: use 0 to {}", $noun, $limit - 1))
            }
        }

        impl From<$name> for u32 {
            fn from(id: $name) -> u32 {
                id.0.into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

bounded_id!(
    /// A one-way route to a peer, numbered by the edge that sends on it.
    PathId, MAX_PATHS, "path"
);
bounded_id!(
    /// A traffic class, numbered by the edge that sends it.
    ClassId, MAX_CLASSES, "class"
);

impl PathId {
    /// The peer's ordinarily routed endpoint.
    pub const ORDINARY: Self = Self(0);
}

impl ClassId {
    /// The class of all unmatched traffic.
    pub const DEFAULT: Self = Self(0);
}

/// An edge's own number for one pairing. It is never reused and never sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub u32);

/// The 24-bit number by which the receiver of a packet finds its keys. The receiver chooses it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "u32")]
pub struct SessionId(u32);

impl SessionId {
    pub fn get(self) -> u32 {
        self.0
    }
}

/// Keeps the low 24 bits.
impl From<u32> for SessionId {
    fn from(number: u32) -> Self {
        Self(number & 0x00ff_ffff)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:06x}", self.0)
    }
}
