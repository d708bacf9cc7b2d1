//! The `[passive]` section: steering of traffic to destinations that don't run Tango.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use tango_passive::candidates::Eligible;
use tango_passive::kernel::{Caps, Memory};
use tango_passive::{Goal, Limits, Mode, Objective, Setup, Terms};

use super::spelling::{self, Word};
use super::{Rate, Settings};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Passive {
    #[serde(with = "spelling")]
    pub mode: Mode,
    #[serde(with = "spelling")]
    pub routes: Eligible,
    #[serde(with = "spelling")]
    pub objectives: Vec<Goal>,
    #[serde(with = "spelling")]
    pub delay_tolerance: f64,
    #[serde(with = "spelling")]
    pub loss_tolerance: f64,
    #[serde(with = "spelling")]
    pub balance_tolerance: f64,
    #[serde(with = "spelling")]
    pub moves_tolerance: f64,
    #[serde(with = "spelling")]
    pub slots: u16,
    #[serde(with = "spelling")]
    pub probe_share: f64,
    #[serde(with = "spelling")]
    pub monitor_share: f64,
    #[serde(with = "spelling")]
    pub step_share: f64,
    #[serde(with = "spelling")]
    pub step_interval: Duration,
    #[serde(with = "spelling")]
    pub hold_down: Duration,
    #[serde(with = "spelling")]
    pub delay_memory_kib: u32,
    #[serde(with = "spelling")]
    pub loss_memory_kib: u32,
    #[serde(with = "spelling")]
    pub reset_interval: Duration,
    #[serde(with = "spelling")]
    pub flows_per_source: u32,
    #[serde(with = "spelling")]
    pub losses_per_source: u32,
    #[serde(rename = "upstream", skip_serializing_if = "Vec::is_empty")]
    pub upstreams: Vec<Upstream>,
    #[serde(rename = "destination", skip_serializing_if = "Vec::is_empty")]
    pub destinations: Vec<Destination>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    #[serde(with = "spelling")]
    pub name: String,
    #[serde(with = "spelling")]
    pub next_hops: Vec<IpAddr>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub capacity: Option<Rate>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    #[serde(with = "spelling")]
    pub prefix: IpNet,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub demand: Option<Rate>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub max_delay: Option<Duration>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub max_loss: Option<f64>,
    #[serde(default, with = "spelling", skip_serializing_if = "Option::is_none")]
    pub max_next_hops: Option<u8>,
}

impl Default for Passive {
    fn default() -> Self {
        Self {
            mode: Mode::Steer,
            routes: Eligible::Equal,
            objectives: vec![Goal::Loss, Goal::Delay, Goal::Moves],
            delay_tolerance: 0.1,
            loss_tolerance: 0.002,
            balance_tolerance: 0.05,
            moves_tolerance: 0.0,
            slots: 200,
            probe_share: 0.05,
            monitor_share: 1.0,
            step_share: 0.1,
            step_interval: Duration::from_millis(100),
            hold_down: Duration::from_secs(30),
            delay_memory_kib: 256,
            loss_memory_kib: 1024,
            reset_interval: Duration::from_secs(5),
            flows_per_source: 512,
            losses_per_source: 1024,
            upstreams: Vec::new(),
            destinations: Vec::new(),
        }
    }
}

impl Passive {
    pub fn setup(&self) -> Setup {
        let objective = |goal| {
            let tolerance = match goal {
                Goal::Delay => self.delay_tolerance,
                Goal::Loss => self.loss_tolerance,
                Goal::Balance => self.balance_tolerance,
                Goal::Moves => self.moves_tolerance,
            };
            Objective { goal, tolerance }
        };
        // Without this last word, plans that are equally good would take turns.
        let last = (self.objectives.last() != Some(&Goal::Moves)).then_some(Goal::Moves);
        let upstream = |Upstream { name, next_hops, capacity }| tango_passive::Upstream {
            name,
            next_hops,
            capacity: capacity.map(|rate| rate.0 as f64),
        };
        let terms = |listed: &Destination| {
            let next_hops = listed.max_next_hops.map(Into::into);
            let limits = Limits { next_hops, delay: listed.max_delay, loss: listed.max_loss };
            (listed.prefix, Terms { demand: listed.demand.map(|rate| rate.0 as f64), limits })
        };
        Setup {
            mode: self.mode,
            slots: self.slots,
            probe_slots: self.slots_in(self.probe_share),
            watched_slots: self.slots_in(self.monitor_share),
            objectives: self.objectives.iter().copied().chain(last).map(objective).collect(),
            step_slots: self.slots_in(self.step_share),
            step_interval: self.step_interval,
            hold_down: self.hold_down,
            upstreams: self.upstreams.iter().cloned().map(upstream).collect(),
            destinations: self.destinations.iter().map(terms).collect(),
        }
    }

    /// Any share but none is at least one slot.
    pub fn slots_in(&self, share: f64) -> u16 {
        ((share * f64::from(self.slots)).round() as u16).max(u16::from(share > 0.0))
    }

    pub fn memory(&self) -> Memory {
        Memory { delay: self.delay_memory_kib << 10, loss: self.loss_memory_kib << 10 }
    }

    pub fn caps(&self) -> Caps {
        Caps { flows: self.flows_per_source, losses: self.losses_per_source }
    }
}

impl Settings {
    /// What passive steering leaves alone, even within a destination.
    pub fn unsteered(&self) -> Vec<IpNet> {
        let peers = self.peers.iter().flat_map(|peer| &peer.prefixes);
        self.edge.prefixes.iter().chain(&self.edge.floating).chain(peers).map(IpNet::trunc).collect()
    }
}

/// Makes a [`Word`] of an enum whose variants have these names.
macro_rules! named {
    ($type:ty, $what:literal, $form:literal, [$($name:literal => $variant:ident),*]) => {
        impl Word for $type {
            const FORM: &'static str = $form;

            fn read(text: &str) -> Result<Self, String> {
                spelling::choose(text, $what, &[$(($name, Self::$variant)),*])
            }

            fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_str(match self { $(Self::$variant => $name),* })
            }
        }
    };
}

named!(Mode, "a mode", "\"steer\" or \"report\"", ["steer" => Steer, "report" => Report]);
named!(
    Eligible,
    "a choice of routes",
    "\"equal\", \"local-pref\" or \"any\"",
    ["equal" => Equal, "local-pref" => LocalPreference, "any" => Any]
);
named!(
    Goal,
    "an objective",
    "\"loss\", \"delay\", \"balance\" or \"moves\"",
    ["loss" => Loss, "delay" => Delay, "balance" => Balance, "moves" => Moves]
);
