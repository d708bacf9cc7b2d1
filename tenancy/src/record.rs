//! What an edge's gateways must agree on. It is a stored format: a new field needs a default.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tango_bgp_adapter::Asn;
use tango_bgp_adapter::guard::tenants::Ledger;

use crate::Setup;
use crate::latency::{Crossing, Level};

pub type Mac = [u8; 6];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The part of each exit's MAC address that is drawn once, so that edges can share a segment.
    pub mac_seed: [u8; 3],
    /// By number, from 1. One that goes away keeps its number until no other is free.
    pub exits: BTreeMap<u8, Exit>,
    /// By the name of a path, of a peer for the best path to it, or of a peer and an upstream's AS.
    pub(crate) levels: BTreeMap<String, Level>,
    pub ledger: Ledger,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exit {
    pub way: Way,
    /// The neighbour's, or for a path the peer's, if BGP has told it.
    pub asn: Option<Asn>,
    /// It leads through a peer that has this edge's AS.
    pub internal: bool,
    pub up: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    Upstream(IpAddr),
    Path {
        peer: String,
        path: u8,
    },
    /// One of a peer's upstreams, by the peer's number for it.
    Borrowed {
        peer: String,
        exit: u8,
    },
}

impl Way {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Upstream(_) => "upstream",
            Self::Path { .. } => "path",
            Self::Borrowed { .. } => "borrowed",
        }
    }

    /// The key of the level that its latency is.
    pub(crate) fn level(&self) -> Option<String> {
        match self {
            Self::Upstream(_) => None,
            Self::Path { peer, path } => Some(path_level(peer, Some(*path))),
            Self::Borrowed { peer, .. } => Some(path_level(peer, None)),
        }
    }
}

pub(crate) fn path_level(peer: &str, path: Option<u8>) -> String {
    format!("{peer}/{}", path.map_or("best".into(), |path| path.to_string()))
}

pub(crate) fn upstream_level(peer: &str, upstream: Asn) -> String {
    format!("{peer}/AS{upstream}")
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Upstream(address) => address.fmt(f),
            Self::Path { peer, path: number } | Self::Borrowed { peer, exit: number } => {
                write!(f, "{peer}/{number}")
            }
        }
    }
}

impl Record {
    pub fn mac(&self, exit: u8) -> Mac {
        let [a, b, c] = self.mac_seed;
        [0x02, 0x74, a, b, c, exit]
    }

    /// The address of each exit that is an upstream.
    pub fn neighbours(&self) -> BTreeMap<u8, IpAddr> {
        let address = |(&number, exit): (&u8, &Exit)| match exit.way {
            Way::Upstream(address) => Some((number, address)),
            _ => None,
        };
        self.exits.iter().filter_map(address).collect()
    }

    pub fn latency(&self, exit: &Exit) -> Option<Duration> {
        Some(self.levels.get(&exit.way.level()?)?.latency)
    }

    /// How many times the edge's AS leads the exit's routes, for a tenant in that AS or in another.
    pub fn copies(&self, setup: &Setup, exit: &Exit, to_internal: bool) -> u8 {
        let crossing = Crossing { from_internal: exit.internal, to_internal };
        match setup.latency.filter(|_| exit.way.level().is_some()) {
            Some(tuning) => tuning.copies(self.latency(exit), crossing),
            None => (!to_internal).into(),
        }
    }

    /// The same for an upstream's routes to peers, which are the only ones of its routes that are measured.
    pub(crate) fn copies_to_peers(
        &self,
        setup: &Setup,
        exit: &Exit,
        to_internal: bool,
    ) -> BTreeMap<IpNet, u8> {
        let (Some(tuning), Way::Upstream(_), Some(asn)) = (setup.latency, &exit.way, exit.asn) else {
            return BTreeMap::new();
        };
        let of_peer = |(peer, prefixes): (&String, &Vec<IpNet>)| {
            let latency = self.levels.get(&upstream_level(peer, asn)).map(|level| level.latency);
            let copies = tuning.copies(latency, Crossing { from_internal: false, to_internal });
            prefixes.clone().into_iter().map(move |prefix| (prefix, copies))
        };
        setup.peers.iter().flat_map(of_peer).collect()
    }

    /// Adds time that the caller measured on a monotonic clock.
    pub fn advance(&mut self, elapsed: Duration) {
        self.ledger.advance(elapsed);
        self.levels.values_mut().for_each(|level| level.budget.expire(self.ledger.clock()));
    }

    /// Whether any budget is waiting for the clock.
    pub fn has_charges(&self) -> bool {
        self.ledger.has_charges() || self.levels.values().any(|level| level.budget.spent() > 0)
    }
}
