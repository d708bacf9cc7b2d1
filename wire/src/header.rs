//! The 28 bytes that follow the UDP header of every Tango packet.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{ClassId, Cursor, PathId, SessionId, Timestamp};

pub const VERSION: u8 = 1;
pub const HEADER_LEN: usize = 28;
/// Where the tag starts. Everything before it is what tags and ciphers authenticate.
pub(crate) const TAG_AT: usize = 20;
const FLAG_BOOK: u8 = 1;

/// What a packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A user's IPv4 or IPv6 packet.
    Data = 0,
    /// Numbered and signed like data, with nothing to deliver.
    Probe = 1,
    RouteUpdate = 2,
    Control = 3,
    HandshakeInit = 4,
    HandshakeResponse = 5,
}

impl Kind {
    const ALL: [Self; 6] = [
        Self::Data,
        Self::Probe,
        Self::RouteUpdate,
        Self::Control,
        Self::HandshakeInit,
        Self::HandshakeResponse,
    ];
}

/// How data and probes are signed. The stronger mode orders higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signing {
    /// Precomputed signatures of the timestamp and the sequence number.
    Book,
    /// A tag over the header and the whole payload.
    #[default]
    Packet,
}

impl fmt::Display for Signing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Book => "book",
            Self::Packet => "packet",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("{0} bytes are too few for a Tango header of {HEADER_LEN}")]
    Short(usize),
    #[error("wire version {0} is unknown; this release speaks version {VERSION}")]
    Version(u8),
    #[error("packet kind {0} is unknown")]
    Kind(u8),
    #[error("flags {0:#04x} are unknown")]
    Flags(u8),
    #[error("path {0} is out of range")]
    Path(u8),
    #[error("class {0} is out of range")]
    Class(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    /// `Packet` for every kind but data and probes.
    pub signing: Signing,
    pub path: PathId,
    pub class: ClassId,
    pub session: SessionId,
    pub timestamp: Timestamp,
    /// The sequence number, pad index or control nonce, by kind.
    pub cursor: Cursor,
    pub tag: [u8; 8],
}

impl Header {
    /// A header with every other field zero.
    pub fn new(kind: Kind, session: SessionId, cursor: Cursor) -> Self {
        Self {
            kind,
            signing: Signing::Packet,
            path: PathId::ORDINARY,
            class: ClassId::DEFAULT,
            session,
            timestamp: Timestamp::default(),
            cursor,
            tag: [0; 8],
        }
    }

    pub fn encode(&self) -> [u8; HEADER_LEN] {
        let flags = if self.signing == Signing::Book { FLAG_BOOK } else { 0 };
        let session_and_time = u64::from(self.session.get()) << Timestamp::BITS | self.timestamp.ticks();
        let mut bytes = [0; HEADER_LEN];
        bytes[..4].copy_from_slice(&[
            VERSION << 4 | self.kind as u8,
            flags,
            self.path.get(),
            self.class.get(),
        ]);
        bytes[4..12].copy_from_slice(&session_and_time.to_be_bytes());
        bytes[12..TAG_AT].copy_from_slice(&self.cursor.0.to_be_bytes());
        bytes[TAG_AT..].copy_from_slice(&self.tag);
        bytes
    }

    /// Splits a UDP payload into its header and what follows.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), HeaderError> {
        let (bytes, payload) =
            packet.split_first_chunk::<HEADER_LEN>().ok_or(HeaderError::Short(packet.len()))?;
        let [first, flags, path, class, ..] = *bytes;
        if first >> 4 != VERSION {
            return Err(HeaderError::Version(first >> 4));
        }
        let word = |at: usize| std::array::from_fn(|i| bytes[at + i]);
        let session_and_time = u64::from_be_bytes(word(4));
        let header = Self {
            kind: *Kind::ALL.get(usize::from(first & 0xf)).ok_or(HeaderError::Kind(first & 0xf))?,
            signing: match flags {
                0 => Signing::Packet,
                FLAG_BOOK => Signing::Book,
                _ => return Err(HeaderError::Flags(flags)),
            },
            path: PathId::new(path).ok_or(HeaderError::Path(path))?,
            class: ClassId::new(class).ok_or(HeaderError::Class(class))?,
            session: SessionId::from((session_and_time >> Timestamp::BITS) as u32),
            timestamp: Timestamp::from_ticks(session_and_time),
            cursor: Cursor(u64::from_be_bytes(word(12))),
            tag: word(TAG_AT),
        };
        Ok((header, payload))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_bad_field_is_named() {
        let with = |at: usize, value: u8| {
            let mut bytes = Header::new(Kind::Data, 1.into(), Cursor(1)).encode();
            bytes[at] = value;
            Header::parse(&bytes).unwrap_err()
        };
        assert_eq!(with(0, 0x20), HeaderError::Version(2));
        assert_eq!(with(0, 0x16), HeaderError::Kind(6));
        assert_eq!(with(1, 2), HeaderError::Flags(2));
        assert_eq!(with(2, 32), HeaderError::Path(32));
        assert_eq!(with(3, 32), HeaderError::Class(32));
        assert_eq!(Header::parse(&[0x10; 27]), Err(HeaderError::Short(27)));
    }

    proptest! {
        #[test]
        fn a_parsed_header_encodes_to_the_same_bytes(
            kind in 0u8..6, flags in 0u8..2, path in 0u8..32, class in 0u8..32, rest: [u8; 24],
        ) {
            let bytes = [&[0x10 | kind, flags, path, class][..], &rest, b"tail"].concat();
            let (header, payload) = Header::parse(&bytes).unwrap();
            prop_assert_eq!(&header.encode()[..], &bytes[..HEADER_LEN]);
            prop_assert_eq!(payload, b"tail");
        }
    }
}
