//! The `[[peer]]` sections.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
pub use tango_dataplane::NoPath;
use tango_wire::book::Slot;
use tango_wire::{DEFAULT_PORT, PathId, PublicKey, Signing};

use super::settings::default_port;
use super::spelling::{self, Word};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    #[serde(with = "spelling")]
    pub name: String,
    #[serde(with = "spelling")]
    pub public_key: PublicKey,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub alternate_public_key: Option<PublicKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preshared_key_file: Option<PathBuf>,
    #[serde(with = "spelling")]
    pub prefixes: Vec<IpNet>,
    #[serde(with = "spelling")]
    pub endpoints: Vec<IpAddr>,
    #[serde(default = "default_port", with = "spelling")]
    pub port: u16,
    #[serde(default, with = "spelling")]
    pub signing: Signing,
    /// The longest that this edge accepts. A session has the shorter of the two edges'.
    #[serde(default, with = "spelling", skip_serializing_if = "Slot::is_default")]
    pub book_slot: Slot,
    #[serde(default = "default_no_path", with = "spelling")]
    pub no_path: NoPath,
    #[serde(default, with = "spelling")]
    pub extra_ports: u8,
    /// How many circuits to provision from the atlas.
    #[serde(default, with = "spelling", skip_serializing_if = "is_zero")]
    pub auto_circuits: u8,
    /// By class name: the path that overrides the class's objective towards this peer.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pins: BTreeMap<String, PathId>,
    /// Numbered from 1 in this order.
    #[serde(default, rename = "path", skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<StaticPath>,
}

impl Peer {
    /// A peer with every optional setting at its default.
    pub fn new(name: String, public_key: PublicKey, prefixes: Vec<IpNet>, endpoints: Vec<IpAddr>) -> Self {
        Self {
            name,
            public_key,
            alternate_public_key: None,
            preshared_key_file: None,
            prefixes,
            endpoints,
            port: DEFAULT_PORT,
            signing: Signing::default(),
            book_slot: Slot::default(),
            no_path: default_no_path(),
            extra_ports: 0,
            auto_circuits: 0,
            pins: BTreeMap::new(),
            paths: Vec::new(),
        }
    }

    /// Every identity under which the peer is accepted.
    pub fn public_keys(&self) -> impl Iterator<Item = PublicKey> + use<> {
        std::iter::once(self.public_key).chain(self.alternate_public_key)
    }

    /// The source and destination of path 0, given this edge's endpoints. Valid settings have one.
    pub fn ordinary_path(&self, ours: &[IpAddr]) -> Option<(IpAddr, IpAddr)> {
        self.endpoints.iter().find_map(|&remote| {
            ours.iter().find(|local| local.is_ipv4() == remote.is_ipv4()).map(|&local| (local, remote))
        })
    }
}

fn is_zero(count: &u8) -> bool {
    *count == 0
}

fn default_no_path() -> NoPath {
    NoPath::Unreachable
}

impl Word for NoPath {
    const FORM: &'static str = "\"unreachable\" or \"plain\"";

    fn read(text: &str) -> Result<Self, String> {
        let choices = [("unreachable", Self::Unreachable), ("plain", Self::Plain)];
        spelling::choose(text, "a thing to do with no path", &choices)
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(match self {
            Self::Unreachable => "unreachable",
            Self::Plain => "plain",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StaticPath {
    #[serde(with = "spelling")]
    pub local: IpAddr,
    #[serde(with = "spelling")]
    pub remote: IpAddr,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub via: Option<IpAddr>,
}
