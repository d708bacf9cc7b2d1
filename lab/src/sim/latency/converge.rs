//! BGP for one prefix, message by message. Each takes its link's latency, and none is held back.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use tango_tenancy::latency::{ceiling, floor};

use super::network::{Kind, Network, Session};

/// Every one but the first gives all routes the same local preference. All export by Gao-Rexford rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mechanism {
    Plain,
    Neutral,
    Prepending(Duration),
    MinimumLatency,
}

#[derive(Clone, Copy, Debug)]
struct Route {
    /// Who gave it to the AS that holds it.
    from: Kind,
    /// The AS path's length, or the latency where that is what counts.
    length: u64,
    micros: u64,
    /// The router that sent it, and the route that that one held, in the list of all routes.
    sender: u32,
    before: Option<u32>,
    /// Breaks ties between equal latencies, so that a link of no length still makes a route worse.
    hops: u32,
}

#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// From each router that has a route, other than the origin.
    pub micros: Vec<u64>,
    pub external_messages: u64,
    pub internal_messages: u64,
}

struct Simulation<'a> {
    network: &'a Network,
    mechanism: Mechanism,
    routes: Vec<Route>,
    /// By router and session: the route heard, and whether one has been sent.
    heard: Vec<Vec<(Option<u32>, bool)>>,
    /// By router: its route, and the session that it came by.
    best: Vec<Option<(u32, Option<u32>)>>,
    in_flight: BinaryHeap<Reverse<Message>>,
    outcome: Outcome,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Message {
    arrival: u64,
    serial: u64,
    to: u32,
    session: u32,
    /// The sender's.
    route: Option<u32>,
}

pub(super) fn converge(network: &Network, origin: u32, mechanism: Mechanism) -> Outcome {
    let mut simulation = Simulation {
        network,
        mechanism,
        routes: vec![Route {
            from: Kind::Customer,
            length: 0,
            micros: 0,
            sender: origin,
            before: None,
            hops: 0,
        }],
        heard: network.sessions.iter().map(|sessions| vec![(None, false); sessions.len()]).collect(),
        best: vec![None; network.asns.len()],
        in_flight: BinaryHeap::new(),
        outcome: Outcome::default(),
    };
    simulation.adopt(origin, Some((0, None)), 0);
    while let Some(Reverse(message)) = simulation.in_flight.pop() {
        if message.to != origin {
            simulation.receive(&message);
        }
    }
    let held = simulation.best.iter().flatten().filter(|(_, session)| session.is_some());
    Outcome {
        micros: held.map(|&(route, _)| simulation.routes[route as usize].micros).collect(),
        ..simulation.outcome
    }
}

impl Simulation<'_> {
    fn receive(&mut self, &Message { arrival, to, session, route, .. }: &Message) {
        let (router, link) = (to as usize, self.network.sessions[to as usize][session as usize]);
        let heard = route.and_then(|route| self.extend(route, to, link));
        self.heard[router][session as usize].0 = heard;
        let chosen = match self.best[router] {
            Some((_, by)) if by == Some(session) => {
                let all =
                    self.heard[router].iter().zip(0..).filter_map(|(heard, by)| Some((heard.0?, Some(by))));
                all.min_by_key(|&held| self.rank(router, held))
            }
            best => best
                .into_iter()
                .chain(heard.map(|route| (route, Some(session))))
                .min_by_key(|&held| self.rank(router, held)),
        };
        if chosen != self.best[router] {
            self.adopt(to, chosen, arrival);
        }
    }

    /// The route as `router` holds it, unless it has been through that AS before.
    fn extend(&mut self, before: u32, router: u32, link: Session) -> Option<u32> {
        let (sent, asns) = (self.routes[before as usize], &self.network.asns);
        let is_internal = link.kind == Kind::Internal;
        let mut earlier =
            std::iter::successors(Some(sent), |route| Some(self.routes[route.before? as usize]));
        if !is_internal && earlier.any(|route| asns[route.sender as usize] == asns[router as usize]) {
            return None;
        }
        let latency = Duration::from_micros(link.micros.into());
        let added = match self.mechanism {
            Mechanism::Plain | Mechanism::Neutral => (!is_internal).into(),
            Mechanism::Prepending(quantum) if is_internal => floor(latency, quantum),
            Mechanism::Prepending(quantum) => ceiling(latency, quantum),
            Mechanism::MinimumLatency => link.micros,
        };
        self.routes.push(Route {
            from: if is_internal { sent.from } else { link.kind },
            length: sent.length + u64::from(added),
            micros: sent.micros + u64::from(link.micros),
            sender: link.to,
            before: Some(before),
            hops: sent.hops + u32::from(!is_internal && self.mechanism == Mechanism::MinimumLatency),
        });
        Some(self.routes.len() as u32 - 1)
    }

    /// BGP's order: local preference, length, eBGP before iBGP, the nearest exit, and the lowest neighbour.
    fn rank(&self, router: usize, (route, by): (u32, Option<u32>)) -> impl Ord + use<> {
        let Route { from, length, hops, sender, .. } = self.routes[route as usize];
        let link = by.map(|by| self.network.sessions[router][by as usize]);
        let inside = link.filter(|link| link.kind == Kind::Internal).map(|link| link.micros);
        (
            (self.mechanism == Mechanism::Plain).then_some(from),
            length,
            hops,
            inside,
            self.network.asns[sender as usize],
            by,
        )
    }

    fn adopt(&mut self, router: u32, chosen: Option<(u32, Option<u32>)>, now: u64) {
        let (router, sessions) = (router as usize, &self.network.sessions[router as usize]);
        self.best[router] = chosen;
        for (link, place) in sessions.iter().zip(0..) {
            let allowed = |&(route, by): &(u32, Option<u32>)| match link.kind {
                _ if by == Some(place) => false,
                Kind::Internal => by.is_none_or(|by| sessions[by as usize].kind != Kind::Internal),
                kind => kind == Kind::Customer || self.routes[route as usize].from == Kind::Customer,
            };
            let route = chosen.filter(allowed).map(|(route, _)| route);
            if std::mem::replace(&mut self.heard[router][place as usize].1, route.is_some())
                || route.is_some()
            {
                let Outcome { external_messages: external, internal_messages: internal, .. } =
                    &mut self.outcome;
                let (arrival, serial) = (now + u64::from(link.micros), *external + *internal);
                *(if link.kind == Kind::Internal { internal } else { external }) += 1;
                self.in_flight.push(Reverse(Message {
                    arrival,
                    serial,
                    to: link.to,
                    session: link.back,
                    route,
                }));
            }
        }
    }
}
