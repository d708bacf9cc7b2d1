//! GoBGP's routes to the destinations. Of a full table, only those that cover one are kept.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use tango_bgp_adapter::gobgp::{Feed, GoBgp};
use tango_bgp_adapter::rib::{News, Rib, Session};
use tango_passive::candidates::{self, Eligible, Route};

const DEFAULT_LOCAL_PREFERENCE: u32 = 100;

pub(super) struct Routes {
    gobgp: GoBgp,
    feed: Feed,
    rib: Rib,
    covering: BTreeSet<IpNet>,
}

impl Routes {
    pub(super) fn new(gobgp: GoBgp) -> Self {
        Self { feed: gobgp.feed(), gobgp, rib: Rib::default(), covering: BTreeSet::new() }
    }

    pub(super) fn follow(&mut self, destinations: &BTreeSet<IpNet>) {
        let covering: BTreeSet<_> = destinations.iter().copied().flat_map(outwards).collect();
        if !covering.is_subset(&self.covering) {
            // The routes to a new destination were not kept, so the table is listed again.
            self.feed = self.gobgp.feed();
            self.rib.apply(News::Listing, |_, _| {});
        }
        self.covering = covering;
    }

    /// Returns when some destination's routes may have changed. Cancelling it loses nothing.
    pub(super) async fn changed(&mut self) {
        let mut changed = false;
        while !changed {
            for news in self.feed.next().await {
                match &news {
                    News::Route { key: (prefix, _), .. } if !self.covering.contains(prefix) => continue,
                    News::Listed | News::Session { .. } => changed = true,
                    _ => {}
                }
                self.rib.apply(news, |_, _| changed = true);
            }
        }
    }

    /// `None` while GoBGP's table is not known, when the last answer should stand.
    pub(super) fn next_hops(&self, destination: IpNet, eligible: Eligible) -> Option<Vec<IpAddr>> {
        let through = |(&neighbour, session): (&IpAddr, &Session)| {
            let (prefix, route) =
                outwards(destination).find_map(|wider| Some((wider, self.rib.get(neighbour, wider)?)))?;
            Some(Route {
                next_hop: route
                    .next_hop
                    .filter(|next_hop| next_hop.is_ipv4() == destination.addr().is_ipv4())?,
                prefix_length: prefix.prefix_len(),
                local_preference: route.local_pref.unwrap_or(DEFAULT_LOCAL_PREFERENCE),
                as_path_length: route.as_path.len() + usize::from(!route.as_set.is_empty()),
                origin: route.origin.into(),
                med: route.med.unwrap_or(0),
                neighbour_as: route.as_path.first().copied().unwrap_or(session.asn),
            })
        };
        let routes =
            self.rib.neighbours().iter().filter(|(_, session)| session.established).filter_map(through);
        self.rib.is_current().then(|| candidates::next_hops(routes.collect(), eligible))
    }
}

fn outwards(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(prefix), IpNet::supernet)
}
