//! What the settings ask for.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use tango_bgp_adapter::Asn;
use tango_bgp_adapter::guard::tenants::Rules;

use crate::Way;
use crate::latency::Tuning;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setup {
    /// It has a grant for each of `tenants`.
    pub rules: Rules,
    pub tenants: BTreeMap<String, Tenant>,
    /// The prefixes behind each peer.
    pub peers: BTreeMap<String, Vec<IpNet>>,
    /// The peers whose neighbours some tenant borrows.
    pub lenders: BTreeMap<String, Leg>,
    pub floating: Vec<IpAddr>,
    /// `None` leaves AS paths as they are.
    pub latency: Option<Tuning>,
    pub premium: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    pub asn: Asn,
    pub seat: Seat,
    /// Empty for all.
    pub upstreams: Vec<IpAddr>,
    /// Names of lenders.
    pub borrows: Vec<String>,
    /// Whether it has addresses that peers accept from this edge.
    pub tunnelled: bool,
    pub bits_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Seat {
    /// A router on the LAN, or on an interface of its own. BGP uses the first address.
    Router { interface: Option<String>, addresses: Vec<IpAddr>, next_hops: Vec<IpNet> },
    /// A peer edge, which passes the routes on to tenants of its own.
    Edge { peer: String, leg: Leg },
}

/// A floating address of this edge, and one of a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leg {
    pub local: IpAddr,
    pub remote: IpAddr,
}

impl Setup {
    pub fn asn(&self) -> Asn {
        self.rules.edge.asn
    }

    /// The highest number that has a next hop in every tenant's ranges.
    pub(crate) fn most_exits(&self) -> u8 {
        self.tenants.values().flat_map(Tenant::ranges).copied().map(capacity).min().unwrap_or(u8::MAX)
    }
}

impl Tenant {
    /// A peer edge is lent only this edge's own neighbours, so nothing crosses the backbone twice.
    pub fn may_use(&self, way: &Way) -> bool {
        let is_router = matches!(self.seat, Seat::Router { .. });
        match way {
            Way::Upstream(address) => self.upstreams.is_empty() || self.upstreams.contains(address),
            Way::Path { .. } => is_router && self.tunnelled,
            Way::Borrowed { peer, .. } => is_router && self.borrows.contains(peer),
        }
    }

    /// At most one of each family. A peer edge goes by path identifiers, and needs none that mean anything.
    pub(crate) fn next_hops(&self, exit: u8) -> Vec<IpAddr> {
        if let Seat::Edge { .. } = self.seat {
            return vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        }
        let nth = |range: &IpNet| match range.network() {
            IpAddr::V4(base) => IpAddr::from(Ipv4Addr::from_bits(base.to_bits() | u32::from(exit))),
            IpAddr::V6(base) => Ipv6Addr::from_bits(base.to_bits() | u128::from(exit)).into(),
        };
        self.ranges().iter().filter(|&&range| exit <= capacity(range)).map(nth).collect()
    }

    fn ranges(&self) -> &[IpNet] {
        match &self.seat {
            Seat::Router { next_hops, .. } => next_hops,
            Seat::Edge { .. } => &[],
        }
    }
}

/// How many exits a range of next hops has room for. Its first and last addresses are not used.
pub fn capacity(range: IpNet) -> u8 {
    let bits = (range.max_prefix_len() - range.prefix_len()).min(9);
    (1_u16 << bits).saturating_sub(2).try_into().unwrap_or(u8::MAX)
}
