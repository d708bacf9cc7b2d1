//! What a lab is made of: edges, transit ASes and the links between them.

mod builtin;
mod file;
#[cfg(test)]
mod tests;
pub(crate) mod text;
pub mod units;
mod validate;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};
use tango_wire::Signing;
use toml::{Table, Value};

pub use builtin::BUILT_IN;

use crate::Family;
use crate::link::Impairment;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Topology {
    pub signing: Signing,
    /// The family of the endpoints and tunnel prefixes.
    pub underlay: Family,
    /// How many tunnel prefixes each edge has.
    pub pool: u8,
    pub edges: Vec<Edge>,
    pub transits: Vec<Transit>,
    pub links: Vec<Link>,
    /// Merged into every gateway's config.
    pub config: Table,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edge {
    pub name: String,
    /// The edge's place in the file, from 1, which decides its addresses.
    pub number: u8,
    pub asn: u32,
    pub gateways: u8,
    pub witnesses: u8,
    /// Without BGP, each provider is an uplink of its own and the paths are static.
    pub bgp: bool,
    /// Without Tango it is nobody's peer, and its gateway is a plain router that announces its LAN.
    pub tango: bool,
    pub dataplane: Dataplane,
    pub providers: Vec<String>,
    /// Merged into this edge's configs, after the topology's.
    pub config: Table,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dataplane {
    #[default]
    Ebpf,
    /// Each gateway drives a Tofino model of its own.
    Tofino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transit {
    pub name: String,
    pub asn: u32,
    pub filter_poison: bool,
    /// How many extra copies of its number it puts in each path.
    pub prepend: u8,
    pub communities: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    /// The provider and then the customer, or two peers.
    pub ends: [String; 2],
    pub peers: bool,
    /// How many earlier links join the same two nodes.
    pub parallel: usize,
    pub mtu: u16,
    /// What happens to the packets that each end sends.
    pub impairments: [Impairment; 2],
}

impl Topology {
    /// Reads a file or, if there is none of that name, a built-in topology.
    pub fn load(path: &Path) -> Result<Self> {
        match path.to_str() {
            Some(name) if !path.is_file() && !name.contains(['/', '.']) => Self::built_in(name),
            _ => Self::parse(&text::read(path)?).with_context(|| path.display().to_string()),
        }
    }

    pub fn built_in(name: &str) -> Result<Self> {
        let (_, text) = BUILT_IN.iter().find(|(known, _)| *known == name).ok_or_else(|| {
            let names: Vec<_> = BUILT_IN.iter().map(|(name, _)| *name).collect();
            anyhow!("{name} is neither a file nor a built-in topology ({})", names.join(", "))
        })?;
        Self::parse(text)
    }

    pub fn parse(text: &str) -> Result<Self> {
        validate::topology(text, toml::from_str(text)?)
    }

    pub fn with_signing(self, signing: Signing) -> Self {
        Self { signing, ..self }
    }

    /// Merges TOML into every gateway's config, as the file's `[config]` does.
    pub fn with_config(mut self, toml: &str) -> Result<Self> {
        merge(&mut self.config, &toml.parse().context("the config override")?);
        Ok(self)
    }

    pub fn edge(&self, name: &str) -> Result<&Edge> {
        self.edges.iter().find(|edge| edge.name == name).ok_or_else(|| anyhow!("there is no edge {name}"))
    }

    pub fn transit(&self, name: &str) -> Option<&Transit> {
        self.transits.iter().find(|transit| transit.name == name)
    }

    /// A gateway's or witness's edge, and its index among [`Edge::members`].
    pub fn member(&self, name: &str) -> Result<(&Edge, u8)> {
        let mut found = self.edges.iter().flat_map(|edge| {
            (0..)
                .zip(edge.members())
                .filter(|(_, member)| member == name)
                .map(move |(index, _)| (edge, index))
        });
        found.next().ok_or_else(|| {
            anyhow!("{name} is not a gateway or witness; those are {}", self.members().join(", "))
        })
    }

    /// Every gateway and witness.
    pub fn members(&self) -> Vec<String> {
        self.edges.iter().flat_map(Edge::members).collect()
    }

    /// The edges that run Tango, each of which is every other's peer.
    pub fn peers(&self) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(|edge| edge.tango)
    }

    /// Fails if there is a Tofino edge, whose links only Tango can bring up.
    pub fn refuse_tofino(&self, what: &str) -> Result<()> {
        match self.edges.iter().find(|edge| edge.dataplane == Dataplane::Tofino) {
            Some(edge) => Err(anyhow!("edge {} runs on the Tofino model, which rules out {what}", edge.name)),
            None => Ok(()),
        }
    }

    /// The members that run Tango.
    pub fn daemons(&self) -> Vec<String> {
        self.peers().flat_map(Edge::members).collect()
    }

    /// The name of the edge or transit AS that has this number.
    pub fn name_of(&self, asn: u32) -> String {
        self.edges.iter().find(|edge| edge.asn == asn).map_or(format!("as{asn}"), |edge| edge.name.clone())
    }

    /// Everything that has a namespace.
    pub fn nodes(&self) -> Vec<String> {
        let of_edge = |edge: &Edge| [vec![edge.host(), edge.switch()], edge.members()].concat();
        self.edges.iter().flat_map(of_edge).chain(self.transits.iter().map(|t| t.name.clone())).collect()
    }

    /// The links between two nodes, each with its index and the end that `from` is.
    pub fn between(&self, from: &str, to: &str) -> Vec<(usize, usize)> {
        let side = |link: &Link| (0..2).find(|&side| link.ends[side] == from && link.ends[1 - side] == to);
        self.links.iter().enumerate().filter_map(|(index, link)| Some((index, side(link)?))).collect()
    }

    pub fn neighbours(&self, name: &str) -> BTreeSet<&str> {
        let touching = self.links.iter().filter(|link| link.ends.iter().any(|end| end == name));
        touching.flat_map(|link| &link.ends).map(String::as_str).filter(|end| *end != name).collect()
    }

    /// The node that holds an end of a link. An edge's links end on its switch.
    pub fn holder(&self, end: &str) -> String {
        self.edge(end).map_or(end.to_owned(), Edge::switch)
    }
}

impl Edge {
    pub fn host(&self) -> String {
        format!("{}-host", self.name)
    }

    /// The node whose bridges are the edge's LAN and WAN segments.
    pub fn switch(&self) -> String {
        format!("{}-switch", self.name)
    }

    /// The gateways, and then the witnesses.
    pub fn members(&self) -> Vec<String> {
        (1..=self.gateways + self.witnesses).map(|number| format!("{}{number}", self.name)).collect()
    }

    /// Whether the member at this index has a Tofino model in front of it.
    pub fn has_chip(&self, index: u8) -> bool {
        self.dataplane == Dataplane::Tofino && index < self.gateways
    }

    pub fn gateway_names(&self) -> Vec<String> {
        self.members().into_iter().take(self.gateways.into()).collect()
    }
}

impl Link {
    /// The interface at one end.
    pub fn interface(&self, side: usize) -> String {
        match self.parallel {
            0 => format!("to-{}", self.ends[1 - side]),
            earlier => format!("to{}-{}", earlier + 1, self.ends[1 - side]),
        }
    }
}

/// Tables merge key by key, a table merges into each table of an array, and anything else replaces.
pub(crate) fn merge(base: &mut Table, extra: &Table) {
    for (key, value) in extra {
        match (base.get_mut(key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Table(new)) => {
                old.iter_mut().filter_map(Value::as_table_mut).for_each(|old| merge(old, new));
            }
            _ => drop(base.insert(key.clone(), value.clone())),
        }
    }
}
