//! What the operator asks for.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq)]
pub struct Setup {
    pub mode: Mode,
    /// For each destination.
    pub slots: u16,
    /// The slots that each next hop keeps, whatever it is like.
    pub probe_slots: u16,
    /// The most slots that are watched on each next hop.
    pub watched_slots: u16,
    /// In order of priority.
    pub objectives: Vec<Objective>,
    /// The most slots of one destination that move at once.
    pub step_slots: u16,
    pub step_interval: Duration,
    /// How long the first back-off from a next hop lasts.
    pub hold_down: Duration,
    pub upstreams: Vec<Upstream>,
    pub destinations: BTreeMap<IpNet, Terms>,
}

impl Setup {
    /// The probing slots of each of so many next hops.
    pub(crate) fn least(&self, next_hops: usize) -> u16 {
        self.probe_slots.min(self.slots / next_hops.max(1) as u16)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Steer,
    /// Only the probing slots are steered.
    Report,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Objective {
    pub goal: Goal,
    /// A share: see each goal.
    pub tolerance: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    /// Next hops are alike within the tolerance, as a share of the faster one's delay.
    Delay,
    /// Next hops are alike if their loss differs by no more than the tolerance.
    Loss,
    /// The gap between the most and the least used link may be the tolerance wider than it must.
    Balance,
    /// The tolerance, as a share of all slots, may move beyond those that must.
    Moves,
}

/// A link, and the next hops that share it.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub name: String,
    pub next_hops: Vec<IpAddr>,
    /// Bits a second.
    pub capacity: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Terms {
    /// Bits a second. `None` has it measured.
    pub demand: Option<f64>,
    pub limits: Limits,
}

/// They bind all but the probing slots.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub next_hops: Option<usize>,
    pub delay: Option<Duration>,
    pub loss: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    NextHops,
    Delay,
    Loss,
}

/// As the setting is named.
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NextHops => "max_next_hops",
            Self::Delay => "max_delay",
            Self::Loss => "max_loss",
        })
    }
}
