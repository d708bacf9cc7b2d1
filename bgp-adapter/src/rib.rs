//! Each neighbour's routes, as a [feed](crate::gobgp::Feed) tells of them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::gobgp::Error;
use crate::{Asn, Route};

/// A prefix, and the identifier by which ADD-PATH tells one neighbour's routes to it apart.
pub type Key = (IpNet, u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// Everything is about to be told again. What has not been by [`News::Listed`] is gone.
    Listing,
    Listed,
    Session {
        neighbour: IpAddr,
        session: Session,
    },
    /// A route that passed GoBGP's import policy, or with `None` its withdrawal.
    Route {
        neighbour: IpAddr,
        key: Key,
        route: Option<Route>,
    },
    /// Nothing more is known until the next listing. The routes are kept meanwhile.
    Lost(Error),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Session {
    /// May be 0 until the session has been up.
    pub asn: Asn,
    pub internal: bool,
    pub established: bool,
}

#[derive(Debug, Default)]
pub struct Rib {
    sessions: BTreeMap<IpAddr, Session>,
    routes: BTreeMap<IpAddr, BTreeMap<Key, Arc<Route>>>,
    /// During a listing, the routes from before it that it has not confirmed.
    stale: BTreeSet<(IpAddr, Key)>,
    shared: Interner,
    listed: bool,
    trouble: Option<Error>,
}

impl Rib {
    /// Calls `changed` for each neighbour and prefix whose routes are no longer what they were.
    pub fn apply(&mut self, news: News, mut changed: impl FnMut(IpAddr, IpNet)) {
        match news {
            News::Listing => {
                let held =
                    self.routes.iter().flat_map(|(&from, table)| table.keys().map(move |&key| (from, key)));
                (self.stale, self.listed) = (held.collect(), false);
                self.sessions.clear();
            }
            News::Listed => {
                for (neighbour, key) in std::mem::take(&mut self.stale) {
                    self.routes.entry(neighbour).or_default().remove(&key);
                    changed(neighbour, key.0);
                }
                (self.listed, self.trouble) = (true, None);
            }
            News::Session { neighbour, session } => drop(self.sessions.insert(neighbour, session)),
            News::Route { neighbour, key, route } => {
                self.stale.remove(&(neighbour, key));
                let table = self.routes.entry(neighbour).or_default();
                if table.get(&key).map(|held| &**held) != route.as_ref() {
                    match route {
                        Some(route) => table.insert(key, self.shared.intern(route)),
                        None => table.remove(&key),
                    };
                    changed(neighbour, key.0);
                }
            }
            News::Lost(error) => (self.listed, self.trouble) = (false, Some(error)),
        }
    }

    /// Whether this is what GoBGP holds now.
    pub fn is_current(&self) -> bool {
        self.listed
    }

    /// Why GoBGP can't be followed.
    pub fn trouble(&self) -> Option<&Error> {
        self.trouble.as_ref()
    }

    pub fn neighbours(&self) -> &BTreeMap<IpAddr, Session> {
        &self.sessions
    }

    /// Of several by ADD-PATH, the one with the lowest identifier.
    pub fn get(&self, neighbour: IpAddr, prefix: IpNet) -> Option<&Arc<Route>> {
        self.routes.get(&neighbour)?.range((prefix, 0)..=(prefix, u32::MAX)).next().map(|(_, route)| route)
    }

    pub fn longest_match(&self, neighbour: IpAddr, address: IpAddr) -> Option<(IpNet, &Arc<Route>)> {
        std::iter::successors(Some(IpNet::from(address)), IpNet::supernet)
            .find_map(|prefix| Some((prefix, self.get(neighbour, prefix)?)))
    }

    /// In order. A prefix with several routes comes several times.
    pub fn prefixes(&self, neighbour: IpAddr) -> impl Iterator<Item = IpNet> {
        self.routes.get(&neighbour).into_iter().flat_map(|table| table.keys().map(|key| key.0))
    }

    pub fn count(&self, neighbour: IpAddr) -> usize {
        self.routes.get(&neighbour).map_or(0, BTreeMap::len)
    }
}

/// Keeps one copy of each set of attributes. A full table has several prefixes to each.
#[derive(Debug, Default)]
pub struct Interner {
    routes: HashSet<Arc<Route>>,
    in_use: usize,
}

impl Interner {
    const SLACK: usize = 1024;

    pub fn intern(&mut self, mut route: Route) -> Arc<Route> {
        if let Some(held) = self.routes.get(&route) {
            return held.clone();
        }
        if self.routes.len() >= 2 * self.in_use + Self::SLACK {
            self.routes.retain(|held| Arc::strong_count(held) > 1);
            self.in_use = self.routes.len();
        }
        route.as_path.shrink_to_fit();
        route.communities.shrink_to_fit();
        let route = Arc::new(route);
        self.routes.insert(route.clone());
        route
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FROM: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));

    fn told(prefix: &str, asn: Option<Asn>) -> News {
        let route = asn.map(|asn| Route { as_path: vec![asn], ..Route::default() });
        News::Route { neighbour: FROM, key: (prefix.parse().unwrap(), 0), route }
    }

    fn changes(rib: &mut Rib, news: impl IntoIterator<Item = News>) -> Vec<String> {
        let mut changed = Vec::new();
        news.into_iter().for_each(|news| rib.apply(news, |_, prefix| changed.push(prefix.to_string())));
        changed
    }

    #[test]
    fn a_new_listing_changes_only_what_differs() {
        let mut rib = Rib::default();
        changes(&mut rib, ["198.18.0.0/15", "198.18.1.0/24", "198.18.2.0/24"].map(|net| told(net, Some(1))));
        let again =
            [News::Listing, told("198.18.0.0/15", Some(1)), told("198.18.1.0/24", Some(2)), News::Listed];
        assert_eq!(changes(&mut rib, again), ["198.18.1.0/24", "198.18.2.0/24"]);
        let found =
            |address: &str| rib.longest_match(FROM, address.parse().unwrap()).map(|hit| hit.0.prefix_len());
        assert_eq!(["198.18.1.1", "198.18.2.1", "192.0.2.1"].map(found), [Some(24), Some(15), None]);
    }

    #[test]
    fn attributes_that_no_route_has_are_let_go() {
        let mut rib = Rib::default();
        changes(&mut rib, (0..10_000).map(|asn| told("198.18.0.0/15", Some(asn))));
        assert!(rib.shared.routes.len() < 2 * Interner::SLACK);
    }
}
