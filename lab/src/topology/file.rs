//! A topology file as it is written.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de};
use tango_wire::Signing;
use toml::{Spanned, Table};

use super::{Dataplane, units};
use crate::Family;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    #[serde(default)]
    pub signing: Signing,
    #[serde(default)]
    pub underlay: Family,
    pub pool: Option<Spanned<u8>>,
    #[serde(default)]
    pub edge: Vec<Edge>,
    #[serde(default)]
    pub link: Vec<Spanned<Link>>,
    #[serde(default, rename = "as")]
    pub transit: Vec<Transit>,
    #[serde(default)]
    pub config: Table,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Edge {
    pub name: Spanned<String>,
    pub asn: Spanned<u32>,
    pub gateways: Option<u8>,
    #[serde(default)]
    pub witnesses: u8,
    pub bgp: Option<bool>,
    pub tango: Option<bool>,
    #[serde(default)]
    pub dataplane: Dataplane,
    #[serde(default)]
    pub config: Table,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Transit {
    pub name: Spanned<String>,
    #[serde(default)]
    pub filter_poison: bool,
    #[serde(default)]
    pub prepend: u8,
    pub communities: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    pub provider: Option<Spanned<String>>,
    pub customer: Option<Spanned<String>>,
    pub peers: Option<Vec<Spanned<String>>>,
    pub delay: Option<Delay>,
    /// From the customer or second peer, where it differs.
    pub reverse_delay: Option<Delay>,
    pub jitter: Option<Delay>,
    pub loss: Option<Loss>,
    pub mtu: Option<Spanned<u16>>,
    #[serde(default)]
    pub parallel: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Delay(pub Duration);

impl<'de> Deserialize<'de> for Delay {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        units::delay(&as_written(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Loss(pub f64);

impl<'de> Deserialize<'de> for Loss {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        units::loss(&as_written(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}

/// A value of any type as text, so that a bare number gets the advice about units.
fn as_written<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}
