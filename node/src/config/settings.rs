//! The sections that every member of an edge shares.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tango_consensus::lease::Terms;
use tango_consensus::state::State;
use tango_dataplane::Rule;
use tango_wire::{ClassId, DEFAULT_PORT};

use super::{Bgp, Circuit, Class, Discovery, Latency, Objective, Passive, Peer, Tenant, Transit, spelling};

/// Its JSON has the keys and spellings of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub edge: Edge,
    #[serde(default)]
    pub failover: Failover,
    #[serde(default)]
    pub steering: Steering,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bgp: Option<Bgp>,
    #[serde(default)]
    pub discovery: Discovery,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passive: Option<Passive>,
    #[serde(default, rename = "peer", skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<Peer>,
    /// As written. Use [`Self::classes_for`], which adds the default class and applies pins.
    #[serde(default, rename = "class", skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<Class>,
    #[serde(default, rename = "tenant", skip_serializing_if = "Vec::is_empty")]
    pub tenants: Vec<Tenant>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency: Option<Latency>,
    #[serde(default, rename = "transit", skip_serializing_if = "Vec::is_empty")]
    pub transits: Vec<Transit>,
    #[serde(default, rename = "circuit", skip_serializing_if = "Vec::is_empty")]
    pub circuits: Vec<Circuit>,
}

impl Settings {
    /// The name of the replicated document.
    pub const DOCUMENT: &str = "settings";

    /// `None` until a member has proposed its file's.
    pub fn committed(state: &State) -> Result<Option<Self>, serde_json::Error> {
        state.documents.get(Self::DOCUMENT).map(|document| Self::deserialize(&*document.value)).transpose()
    }

    /// The shared sections as a file would have them, with every default.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).unwrap_or_else(|error| format!("# These settings have no TOML form: {error}\n"))
    }

    pub fn peer(&self, name: &str) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.name == name)
    }

    /// The classes sent towards a peer, with its pins applied: the default as 0, then the rest in order.
    pub fn classes_for(&self, peer: &str) -> Vec<(ClassId, Class)> {
        let (defaults, others): (Vec<_>, Vec<_>) =
            self.classes.iter().filter(|class| class.applies_to(peer)).cloned().partition(Class::is_default);
        let default = defaults.into_iter().next().unwrap_or_default();
        let pins = self.peer(peer).map(|peer| &peer.pins);
        let pinned = |class: Class| match pins.and_then(|pins| pins.get(&class.name)) {
            Some(&path) => Class { objective: Objective::Pinned(path), ..class },
            None => class,
        };
        ClassId::all().zip(std::iter::once(default).chain(others).map(pinned)).collect()
    }

    /// The rules that classify traffic towards a peer, in the order in which they are tried.
    pub fn rules_for(&self, peer: &str) -> Vec<Rule> {
        let classes = self.classes_for(peer);
        classes.iter().flat_map(|(id, class)| class.matches.iter().map(|entry| entry.rule(*id))).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edge {
    #[serde(with = "spelling")]
    pub name: String,
    #[serde(with = "spelling")]
    pub prefixes: Vec<IpNet>,
    #[serde(with = "spelling")]
    pub endpoints: Vec<IpAddr>,
    #[serde(default = "default_port", with = "spelling")]
    pub port: u16,
    /// Addresses with their subnets' lengths.
    #[serde(default, with = "spelling")]
    pub floating: Vec<IpNet>,
}

pub(super) fn default_port() -> u16 {
    DEFAULT_PORT
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Failover {
    #[serde(with = "spelling")]
    pub hello_interval: Duration,
    #[serde(with = "spelling")]
    pub missed_hellos: u32,
    #[serde(with = "spelling", skip_serializing_if = "Option::is_none")]
    pub failback_after: Option<Duration>,
    #[serde(with = "spelling")]
    pub lease_numbers: u64,
    #[serde(with = "spelling")]
    pub lease_duration: Duration,
    #[serde(with = "spelling")]
    pub rekey_after: Duration,
}

impl Failover {
    pub fn terms(&self) -> Terms {
        Terms { numbers: self.lease_numbers, duration: self.lease_duration }
    }
}

impl Default for Failover {
    fn default() -> Self {
        Self {
            hello_interval: Duration::from_millis(50),
            missed_hellos: 3,
            failback_after: None,
            lease_numbers: Terms::MOST_NUMBERS,
            lease_duration: Terms::LONGEST,
            rekey_after: Duration::from_secs(3600),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Steering {
    #[serde(with = "spelling")]
    pub probe_interval: Duration,
    #[serde(with = "spelling")]
    pub idle_after: Duration,
    #[serde(with = "spelling")]
    pub idle_probe_interval: Duration,
    /// Probes a second, over all busy peers.
    #[serde(with = "spelling")]
    pub probe_budget: u32,
    #[serde(with = "spelling")]
    pub window: Duration,
    #[serde(with = "spelling")]
    pub better_windows: u32,
    #[serde(with = "spelling")]
    pub delay_margin: Duration,
    #[serde(with = "spelling")]
    pub jitter_margin: Duration,
    /// From 0 to 1.
    #[serde(with = "spelling")]
    pub loss_margin: f64,
    #[serde(with = "spelling")]
    pub missed_probes: u32,
    #[serde(with = "spelling")]
    pub hold_down: Duration,
    #[serde(with = "spelling")]
    pub flowlet_gap: Duration,
    #[serde(with = "spelling")]
    pub flowlet_limit: Duration,
}

impl Default for Steering {
    fn default() -> Self {
        Self {
            probe_interval: Duration::from_millis(10),
            idle_after: Duration::from_secs(30),
            idle_probe_interval: Duration::from_millis(100),
            probe_budget: 20_000,
            window: Duration::from_millis(10),
            better_windows: 10,
            delay_margin: Duration::from_millis(2),
            jitter_margin: Duration::from_millis(1),
            loss_margin: 0.005,
            missed_probes: 3,
            hold_down: Duration::from_secs(2),
            flowlet_gap: Duration::from_millis(20),
            flowlet_limit: Duration::from_millis(30),
        }
    }
}
