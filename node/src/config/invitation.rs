//! What one edge tells another in order to be its peer, as a short line that survives mail and chat.
//!
//! It holds nothing secret and isn't signed: whoever accepts one must know who sent it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ipnet::IpNet;
use prost::Message;
use tango_wire::PublicKey;

use super::{Edge, Peer};

const PREFIX: &str = "tango1:";
const MOST_CHARACTERS: usize = 16 * 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invitation {
    pub name: String,
    pub public_key: PublicKey,
    pub prefixes: Vec<IpNet>,
    pub endpoints: Vec<IpAddr>,
    pub port: u16,
}

/// The text is [`PREFIX`], then this and its CRC-32 in URL-safe base64.
#[derive(Message)]
struct Packed {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes, tag = "2")]
    public_key: Vec<u8>,
    /// An address, then a length.
    #[prost(bytes, repeated, tag = "3")]
    prefixes: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "4")]
    endpoints: Vec<Vec<u8>>,
    #[prost(uint32, tag = "5")]
    port: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvitationError {
    #[error(
        "this is not an invitation, which starts with {PREFIX:?}: run `tango peer invite` at the other edge"
    )]
    Foreign,
    #[error("the invitation was cut short or changed on its way: copy the whole of it again")]
    Damaged,
    #[error("the invitation is over the limit of {MOST_CHARACTERS} characters")]
    TooLong,
}

impl Invitation {
    pub fn new(edge: &Edge, public_key: PublicKey) -> Self {
        let Edge { name, prefixes, endpoints, port, .. } = edge.clone();
        Self { name, public_key, prefixes, endpoints, port }
    }

    pub fn into_peer(self) -> Peer {
        Peer { port: self.port, ..Peer::new(self.name, self.public_key, self.prefixes, self.endpoints) }
    }

    fn unpack(text: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (body, sum) = bytes.split_last_chunk()?;
        let packed = Packed::decode(body).ok().filter(|_| crc32fast::hash(body).to_be_bytes() == *sum)?;
        let prefix = |bytes: &Vec<u8>| {
            let (&length, octets) = bytes.split_last()?;
            IpNet::new(address(octets)?, length).ok()
        };
        Some(Self {
            prefixes: packed.prefixes.iter().map(prefix).collect::<Option<_>>()?,
            endpoints: packed.endpoints.iter().map(|octets| address(octets)).collect::<Option<_>>()?,
            public_key: PublicKey(packed.public_key.try_into().ok()?),
            port: packed.port.try_into().ok()?,
            name: packed.name,
        })
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn address(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets).map(IpAddr::from).or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let packed = Packed {
            name: self.name.clone(),
            public_key: self.public_key.0.into(),
            prefixes: self
                .prefixes
                .iter()
                .map(|net| [octets(net.addr()), vec![net.prefix_len()]].concat())
                .collect(),
            endpoints: self.endpoints.iter().copied().map(octets).collect(),
            port: self.port.into(),
        };
        let mut bytes = packed.encode_to_vec();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Invitation {
    type Err = InvitationError;

    fn from_str(text: &str) -> Result<Self, InvitationError> {
        if text.len() > MOST_CHARACTERS {
            return Err(InvitationError::TooLong);
        }
        // Mail wraps a long line, and a reply puts a mark before each piece.
        let joined: String =
            text.chars().filter(|&c| !c.is_whitespace() && !">\"'`\u{feff}".contains(c)).collect();
        Self::unpack(joined.strip_prefix(PREFIX).ok_or(InvitationError::Foreign)?)
            .ok_or(InvitationError::Damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    fn invitation() -> Invitation {
        let settings = Settings::from_toml(include_str!("../../example.toml")).unwrap();
        Invitation::new(&settings.edge, PublicKey([7; 32]))
    }

    #[test]
    fn it_survives_being_wrapped_and_quoted() {
        let text = invitation().to_string();
        assert!(text.len() < 160, "{text}");
        let (first, second) = text.split_at(72);
        assert_eq!(format!("> {first}\r\n> {second}\r\n").parse(), Ok(invitation()));
    }

    #[test]
    fn every_cut_and_every_changed_character_is_refused() {
        let text = invitation().to_string();
        for at in 0..text.len() {
            assert!(text[..at].parse::<Invitation>().is_err(), "cut at {at}");
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert!(
                format!("{}{other}{}", &text[..at], &text[at + 1..]).parse::<Invitation>().is_err(),
                "changed at {at}"
            );
        }
    }
}
