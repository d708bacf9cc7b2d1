//! Every exit's routes, and the form in which a tenant gets them. No IO.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;
use tango_bgp_adapter::rib::Rib;
use tango_bgp_adapter::{Asn, Community, Route};

use crate::{Way, communities};

const NEUTRAL: u32 = 100;
const NO_EXPORT: Community = Community::Standard(0xffff, 0xff01);
const NO_ADVERTISE: Community = Community::Standard(0xffff, 0xff02);

#[derive(Default)]
pub(super) struct Tables {
    pub upstreams: Rib,
    /// By lender. Each neighbour that it lends is under its [`alias`].
    pub borrowed: BTreeMap<String, Rib>,
    /// By peer: its prefixes, sorted, and the one route that they share.
    pub peers: BTreeMap<String, (Vec<IpNet>, Arc<Route>)>,
}

pub(super) fn alias(exit: u8) -> IpAddr {
    Ipv4Addr::from_bits(exit.into()).into()
}

impl Tables {
    pub(super) fn get(&self, way: &Way, prefix: IpNet) -> Option<&Arc<Route>> {
        match way {
            Way::Upstream(neighbour) => self.upstreams.get(*neighbour, prefix),
            Way::Borrowed { peer, exit } => self.borrowed.get(peer)?.get(alias(*exit), prefix),
            Way::Path { peer, .. } => self
                .peers
                .get(peer)
                .filter(|(prefixes, _)| prefixes.binary_search(&prefix).is_ok())
                .map(|(_, route)| route),
        }
    }

    pub(super) fn prefixes(&self, way: &Way) -> Vec<IpNet> {
        match way {
            Way::Upstream(neighbour) => self.upstreams.prefixes(*neighbour).collect(),
            Way::Borrowed { peer, exit } => {
                self.borrowed.get(peer).into_iter().flat_map(|rib| rib.prefixes(alias(*exit))).collect()
            }
            Way::Path { peer, .. } => {
                self.peers.get(peer).map(|(prefixes, _)| prefixes.clone()).unwrap_or_default()
            }
        }
    }

    pub(super) fn count(&self, way: &Way) -> usize {
        match way {
            Way::Upstream(neighbour) => self.upstreams.count(*neighbour),
            Way::Borrowed { peer, exit } => self.borrowed.get(peer).map_or(0, |rib| rib.count(alias(*exit))),
            Way::Path { peer, .. } => self.peers.get(peer).map_or(0, |(prefixes, _)| prefixes.len()),
        }
    }
}

/// How one exit appears to one tenant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Look {
    pub way: Way,
    pub next_hops: Vec<IpAddr>,
    pub own: Asn,
    pub copies: u8,
    /// In place of `copies`, for routes within these prefixes, which don't overlap.
    pub measured: BTreeMap<IpNet, u8>,
    /// The AS that ends a path's routes, which have none of their own.
    pub origin: Option<Asn>,
    /// The tenant is in the edge's AS.
    pub internal: bool,
}

impl Look {
    pub(super) fn offers(&self, prefix: IpNet, route: &Route) -> bool {
        let kept_in =
            |community: &Community| *community == NO_ADVERTISE || (*community == NO_EXPORT && !self.internal);
        self.next_hop(prefix).is_some() && !route.communities.iter().any(kept_in)
    }

    /// Whether they differ at most in what is measured, which changes only some routes.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let Self { way, next_hops, own, copies, measured: _, origin, internal } = self;
        (way, next_hops, own, copies, origin, internal)
            == (&other.way, &other.next_hops, &other.own, &other.copies, &other.origin, &other.internal)
    }

    pub(super) fn copies(&self, prefix: IpNet) -> u8 {
        let nearest = self.measured.range(..=prefix).next_back();
        nearest.filter(|(range, _)| range.contains(&prefix)).map_or(self.copies, |(_, &copies)| copies)
    }

    /// Less is better, by BGP's first two steps.
    pub(super) fn rank(
        &self,
        prefix: IpNet,
        route: &Route,
        premium: bool,
    ) -> (std::cmp::Reverse<u32>, usize) {
        let hops = usize::from(self.copies(prefix))
            + route.as_path.len()
            + route.as_set.len().min(1)
            + self.origin.iter().len();
        (std::cmp::Reverse(preference(route, premium)), hops)
    }

    pub(super) fn dress(&self, exit: u8, prefix: IpNet, route: &Route, premium: bool) -> Route {
        let mut dressed = Route {
            as_path: [&vec![self.own; self.copies(prefix).into()], &route.as_path, self.origin.as_slice()]
                .concat(),
            next_hop: self.next_hop(prefix),
            med: route.med.filter(|_| self.internal),
            local_pref: self.internal.then(|| preference(route, premium)),
            ..route.clone()
        };
        communities::strip(self.own, &mut dressed);
        let tags = [(communities::EXIT, exit.into()), (communities::KIND, communities::kind(&self.way))];
        let tags = tags.into_iter().chain(premium.then_some((communities::PREMIUM, 0)));
        dressed.communities.extend(tags.map(|(function, value)| Community::Large(self.own, function, value)));
        dressed
    }

    fn next_hop(&self, prefix: IpNet) -> Option<IpAddr> {
        self.next_hops.iter().copied().find(|hop| hop.is_ipv4() == prefix.addr().is_ipv4())
    }
}

fn preference(route: &Route, premium: bool) -> u32 {
    route.local_pref.filter(|_| !premium).unwrap_or(NEUTRAL)
}
