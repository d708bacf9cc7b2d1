//! The routes that one announcement leaves behind.
//!
//! Each AS prefers customers to peers to providers, then the shorter path, then the lower neighbour. It passes
//! a customer's route to everyone, and any other to its customers only.

use tango_bgp_adapter::search::{Suppression, Suppressions};
use tango_bgp_adapter::{AsPath, Asn};

use super::Graph;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum From {
    Origin,
    Customer,
    Peer,
    Provider,
}

/// Less is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Route {
    from: From,
    length: u32,
    via: usize,
}

pub(super) struct Routes<'a> {
    graph: &'a Graph,
    set: Vec<Suppression>,
    best: Vec<Option<Route>>,
}

impl<'a> Routes<'a> {
    /// A lowered preference has no effect here: with it, BGP's outcome depends on the order of messages.
    pub(super) fn propagate(graph: &'a Graph, origin: usize, set: &Suppressions) -> Self {
        let mut routes = Self { graph, set: set.iter().collect(), best: vec![None; graph.asns.len()] };
        routes.best[origin] = Some(Route { from: From::Origin, length: 0, via: origin });
        let mut by_length = vec![vec![origin]];
        routes.spread(&mut by_length, From::Customer, &graph.providers);

        // A copy, so that an AS that has just heard from a peer doesn't pass that on to another.
        for sender in by_length.concat() {
            routes.offer(sender, From::Peer, &graph.peers[sender], &mut by_length);
        }
        routes.spread(&mut by_length, From::Provider, &graph.customers);
        routes
    }

    /// Passes routes along one kind of link, shortest first, so that an AS's first offer has its final length.
    fn spread(&mut self, by_length: &mut Vec<Vec<usize>>, from: From, links: &[Vec<usize>]) {
        let mut length = 0;
        while let Some(senders) = by_length.get(length).cloned() {
            for sender in senders {
                self.offer(sender, from, &links[sender], by_length);
            }
            length += 1;
        }
    }

    fn offer(&mut self, sender: usize, from: From, receivers: &[usize], by_length: &mut Vec<Vec<usize>>) {
        let Some(held) = self.best[sender] else { return };
        let route = Route { from, length: held.length + 1, via: sender };
        for &receiver in receivers {
            let present = self.best[receiver];
            if present.is_some_and(|present| present <= route) || self.is_suppressed(sender, receiver, from) {
                continue;
            }
            self.best[receiver] = Some(route);
            if present.is_none() {
                let length = route.length as usize;
                by_length.resize(by_length.len().max(length + 1), Vec::new());
                by_length[length].push(receiver);
            }
        }
    }

    fn is_suppressed(&self, sender: usize, receiver: usize, from: From) -> bool {
        let (sender, receiver) = (self.graph.asns[sender], self.graph.asns[receiver]);
        self.set.iter().any(|suppression| match *suppression {
            Suppression::Poison(asn) => asn == receiver,
            Suppression::NotTo { by, to } => (by, to) == (sender, receiver),
            Suppression::NotToPeers(asn) => asn == sender && from == From::Peer,
            Suppression::LowerPreference(_) => false,
        })
    }

    pub(super) fn path_from(&self, source: usize) -> Option<AsPath> {
        let mut hops: Vec<Asn> = Vec::new();
        let mut route = self.best[source]?;
        while route.from != From::Origin {
            hops.push(self.graph.asns[route.via]);
            route = self.best[route.via]?;
        }
        Some(AsPath::stripped(&hops))
    }

    /// How many ASes have a route.
    pub(super) fn reach(&self) -> usize {
        self.best.iter().flatten().count()
    }
}
