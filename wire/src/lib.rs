//! The Tango wire format: header, handshake, keys, books and pads.
//!
//! `docs/protocol.md` is the specification. This crate does no IO, reads no clock and draws no random
//! numbers: callers pass in the time and any fresh secrets.

pub mod book;
pub mod circuit;
pub mod control;
mod cursor;
pub mod handshake;
mod header;
mod identity;
mod ids;
mod keys;
mod statement;
pub mod tag;
mod time;
pub mod update;

pub use cursor::{Cursor, Tenure};
pub use header::{HEADER_LEN, Header, HeaderError, Kind, Signing, VERSION};
pub use identity::{Identity, KeyError, PublicKey, Secret};
pub use ids::{ClassId, MAX_CLASSES, MAX_PATHS, PathId, PeerId, SessionId};
pub use keys::{DirectionKeys, SessionKeys};
pub use statement::Statement;
pub use time::{EdgeTime, TICK_NANOS, Timestamp};

/// The UDP port that an edge listens on unless it is told otherwise.
pub const DEFAULT_PORT: u16 = 7400;
