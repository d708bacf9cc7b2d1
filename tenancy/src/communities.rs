//! The large communities between an edge and its tenants. Each starts with the edge's AS.

use std::collections::BTreeSet;

use tango_bgp_adapter::{Asn, Community, Route};

use crate::Way;

/// From a tenant, with an exit: not to that one. With 0: to none.
const NOT_TO: u32 = 0;
/// From a tenant, with an exit: to that one, and to none that is not named so.
pub(crate) const ONLY_TO: u32 = 1;
/// To a tenant, with the route's exit.
pub(crate) const EXIT: u32 = 1000;
/// To a tenant, with the exit's [`kind`].
pub(crate) const KIND: u32 = 1001;
/// To a tenant, with 0: the prefix is premium.
pub(crate) const PREMIUM: u32 = 1002;

pub(crate) fn kind(way: &Way) -> u32 {
    match way {
        Way::Upstream(_) => 1,
        Way::Path { .. } => 2,
        Way::Borrowed { .. } => 3,
    }
}

/// Takes out every community in the edge's name, so that none is forged or leaks.
pub(crate) fn strip(own: Asn, route: &mut Route) {
    route.communities.retain(|community| !matches!(community, Community::Large(asn, ..) if *asn == own));
}

/// Where a tenant wants a route announced.
pub(crate) struct Wishes {
    only: BTreeSet<u32>,
    not: BTreeSet<u32>,
}

impl Wishes {
    pub(crate) fn of(own: Asn, route: &Route) -> Self {
        let named = |wanted| {
            let exits = route.communities.iter().filter_map(|community| match *community {
                Community::Large(asn, function, exit) if (asn, function) == (own, wanted) => Some(exit),
                _ => None,
            });
            exits.collect()
        };
        Self { only: named(ONLY_TO), not: named(NOT_TO) }
    }

    pub(crate) fn names_exits(&self) -> bool {
        !self.only.is_empty()
    }

    /// A peer's neighbour hears only what is asked for by number, and a path is no BGP neighbour.
    pub(crate) fn include(&self, exit: u8, way: &Way) -> bool {
        let named = self.only.contains(&exit.into());
        let by_default = !self.names_exits() && !self.not.contains(&0) && matches!(way, Way::Upstream(_));
        (named || by_default) && !self.not.contains(&exit.into()) && !matches!(way, Way::Path { .. })
    }
}
