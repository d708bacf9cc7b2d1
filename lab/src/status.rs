//! What `tango status --json` says.

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::Lab;

#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    pub gateway: String,
    pub active: Option<String>,
    pub tenure: u64,
    #[serde(default)]
    pub peers: Vec<Peer>,
    pub discovery: Option<Discovery>,
    /// Every other field.
    #[serde(flatten)]
    pub more: Map<String, Value>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Discovery {
    pub done: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Peer {
    pub name: String,
    pub outbound: Vec<Path>,
    pub classes: Vec<Class>,
    #[serde(flatten)]
    pub more: Map<String, Value>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Path {
    pub id: u8,
    #[serde(default)]
    pub as_path: Vec<u32>,
    pub state: String,
    pub delay_ms: Option<f64>,
    pub loss: Option<f64>,
    #[serde(flatten)]
    pub more: Map<String, Value>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Class {
    pub name: String,
    pub path: Option<u8>,
}

impl Status {
    pub fn peer(&self, name: &str) -> Result<&Peer> {
        let found = self.peers.iter().find(|peer| peer.name == name);
        found.ok_or_else(|| anyhow!("{} has no peer {name}", self.gateway))
    }

    pub fn is_active(&self) -> bool {
        self.active.as_ref() == Some(&self.gateway)
    }
}

impl Peer {
    /// The path that a class rides.
    pub fn path_of(&self, class: &str) -> Result<&Path> {
        let id = self.classes.iter().find(|known| known.name == class).and_then(|class| class.path);
        let path = self.outbound.iter().find(|path| Some(path.id) == id);
        path.ok_or_else(|| anyhow!("class {class} has no path to {}", self.name))
    }
}

impl Path {
    pub fn is_up(&self) -> bool {
        self.state == "up"
    }
}

impl Lab {
    pub fn status(&self, member: &str) -> Result<Status> {
        let json = self.tango(member, &["status", "--json"])?;
        serde_json::from_str(&json).with_context(|| format!("reading {member}'s status"))
    }

    /// The status of the gateway that says it is active; of two, the one with the later tenure.
    pub fn edge_status(&self, edge: &str) -> Result<Status> {
        let gateways = self.topology().edge(edge)?.gateway_names().into_iter();
        let answering =
            gateways.filter(|name| !self.is_frozen(name)).filter_map(|name| self.status(&name).ok());
        let active = answering.filter(Status::is_active).max_by_key(|status| status.tenure);
        active.ok_or_else(|| anyhow!("edge {edge} has no active gateway"))
    }

    pub fn active(&self, edge: &str) -> Result<String> {
        Ok(self.edge_status(edge)?.gateway)
    }

    /// What an edge's active gateway says about one peer.
    pub fn peer_status(&self, edge: &str, peer: &str) -> Result<Peer> {
        self.edge_status(edge)?.peer(peer).cloned()
    }
}
