//! What one tenant has yet to be told. No IO.
//!
//! It holds which routes have changed, never the routes or what was sent. So a route that changes a hundred
//! times before a slow router takes it is sent once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use tango_bgp_adapter::Route;
use tango_bgp_adapter::rib::Key;

use super::tables::{Look, Tables};
use crate::speaker::{Terms, end_of_rib, write_updates};

const BATCH: usize = 2048;
/// In place of an exit, for a router that takes one route for each prefix.
const BEST: u8 = 0;

pub(super) struct Outbox {
    terms: Terms,
    looks: BTreeMap<u8, Look>,
    premium: Vec<IpNet>,
    due: BTreeSet<(u8, IpNet)>,
    /// Whether End-of-RIB has been sent.
    complete: bool,
}

impl Outbox {
    pub(super) fn new(terms: Terms) -> Self {
        Self { terms, looks: BTreeMap::new(), premium: Vec::new(), due: BTreeSet::new(), complete: false }
    }

    /// Makes these the exits that the tenant sees, and marks the routes that this changes.
    pub(super) fn show(&mut self, tables: &Tables, looks: BTreeMap<u8, Look>, premium: &[IpNet]) {
        if self.looks == looks && self.premium == premium {
            return;
        }
        let before = std::mem::replace(&mut self.looks, looks.clone());
        let was_premium = std::mem::replace(&mut self.premium, premium.into());
        let stays = |(exit, look): (&u8, &Look)| looks.get(exit).is_some_and(|now| now.is_like(look));
        for (exit, look) in before.iter().filter(|&held| !stays(held)) {
            tables.prefixes(&look.way).into_iter().for_each(|prefix| self.mark(*exit, prefix));
        }
        for (exit, look) in
            looks.iter().filter(|(exit, look)| before.get(exit) != Some(look) || was_premium != premium)
        {
            let earlier = before.get(exit).filter(|earlier| earlier.is_like(look));
            let differs = |&prefix: &IpNet| {
                earlier.is_none_or(|earlier| earlier.copies(prefix) != look.copies(prefix))
                    || covers(&was_premium, prefix) != covers(premium, prefix)
            };
            tables
                .prefixes(&look.way)
                .into_iter()
                .filter(differs)
                .for_each(|prefix| self.mark(*exit, prefix));
        }
    }

    pub(super) fn refresh(&mut self, tables: &Tables) {
        let looks = std::mem::take(&mut self.looks);
        self.show(tables, looks, &self.premium.clone());
    }

    pub(super) fn touch(&mut self, exit: u8, prefix: IpNet) {
        if self.looks.contains_key(&exit) {
            self.mark(exit, prefix);
        }
    }

    fn mark(&mut self, exit: u8, prefix: IpNet) {
        let is_ipv4 = prefix.addr().is_ipv4();
        if self.terms.carries(is_ipv4) {
            self.due.insert((if self.terms.takes_paths(is_ipv4) { exit } else { BEST }, prefix));
        }
    }

    /// The next messages, and how many of them are routes'.
    pub(super) fn next(&mut self, tables: &Tables) -> Option<(Vec<u8>, u64)> {
        if self.due.is_empty() {
            let families = [true, false].into_iter().filter(|&is_ipv4| self.terms.carries(is_ipv4));
            return (!std::mem::replace(&mut self.complete, true))
                .then(|| (families.flat_map(end_of_rib).collect(), 0));
        }
        // Prefixes with the same attributes share a message.
        let mut groups = BTreeMap::<_, (Option<Route>, Vec<Key>)>::new();
        for (id, prefix) in std::iter::from_fn(|| self.due.pop_first()).take(BATCH) {
            let (premium, exits) =
                (covers(&self.premium, prefix), if id == BEST { 1..=u8::MAX } else { id..=id });
            let offered = self.looks.range(exits).filter_map(|(&exit, look)| {
                tables
                    .get(&look.way, prefix)
                    .filter(|route| look.offers(prefix, route))
                    .map(|route| (exit, look, route))
            });
            let chosen = offered.min_by_key(|(_, look, route)| look.rank(prefix, route, premium));
            let group = (
                prefix.addr().is_ipv4(),
                chosen.map(|(exit, look, route)| (exit, Arc::as_ptr(route), premium, look.copies(prefix))),
            );
            let dressed =
                || (chosen.map(|(exit, look, route)| look.dress(exit, prefix, route, premium)), Vec::new());
            groups.entry(group).or_insert_with(dressed).1.push((prefix, id.into()));
        }
        let mut out = Vec::new();
        let counts = groups.into_iter().map(|((is_ipv4, _), (route, keys))| {
            write_updates(&mut out, route.as_ref(), &keys, self.terms.takes_paths(is_ipv4))
        });
        let count = counts.sum();
        Some((out, count))
    }
}

fn covers(ranges: &[IpNet], prefix: IpNet) -> bool {
    ranges.iter().any(|range| range.contains(&prefix))
}

#[cfg(test)]
mod tests {
    use tango_bgp_adapter::rib::News;

    use super::*;
    use crate::Way;
    use crate::steward::tests::{OWN, parsed};

    #[test]
    fn a_new_latency_to_a_peer_changes_only_the_routes_to_that_peer() {
        let (mut tables, neighbour) = (Tables::default(), parsed("192.0.2.1"));
        let prefixes =
            ["198.18.0.0/15", "198.18.2.0/23", "198.18.3.0/24", "198.18.4.0/24"].map(parsed::<IpNet>);
        for prefix in prefixes {
            let route = Some(Route { as_path: vec![64601], ..Route::default() });
            tables.upstreams.apply(News::Route { neighbour, key: (prefix, 0), route }, |_, _| {});
        }
        let look = |copies| Look {
            way: Way::Upstream(neighbour),
            next_hops: vec![parsed("198.18.1.129")],
            own: OWN,
            copies: 1,
            measured: [(prefixes[1], copies)].into(),
            origin: None,
            internal: false,
        };
        assert_eq!(prefixes.map(|prefix| look(3).copies(prefix)), [1, 3, 3, 1]);

        let mut outbox = Outbox::new(Terms::everything(65001));
        outbox.show(&tables, [(1, look(3))].into(), &[]);
        assert_eq!(outbox.next(&tables).unwrap().1, 2, "a message for each AS path");
        outbox.show(&tables, [(1, look(5))].into(), &[]);
        assert_eq!(outbox.due, [(1, prefixes[1]), (1, prefixes[2])].into());
    }
}
