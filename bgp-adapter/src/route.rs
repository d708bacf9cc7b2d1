//! A route's attributes.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{Asn, Community};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Route {
    /// 0 is IGP, 1 EGP and 2 incomplete.
    pub origin: u8,
    /// With prepends and poison.
    pub as_path: Vec<Asn>,
    /// The set that ends an aggregate's path.
    pub as_set: Vec<Asn>,
    pub next_hop: Option<IpAddr>,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub communities: Vec<Community>,
    pub opaque: Vec<Opaque>,
}

/// A transitive attribute that Tango passes on without reading it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Opaque {
    pub code: u8,
    pub value: Vec<u8>,
}

impl Opaque {
    /// The flag of every attribute that is to be passed on.
    pub const TRANSITIVE: u8 = 0x40;
}
