//! Routers, and the latencies between them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tango_bgp_adapter::Asn;

use crate::Topology;
use crate::sim::{Graph, Link};

/// Light in fibre, over the Earth's radius, at the paper's 0.5 ms for each 100 km.
const MICROS_PER_RADIAN: f64 = 6371.0 * 5.0;
const CITIES: usize = 60;
const MOST_ROUTERS: usize = 8;

/// What the other end of a session is. Less is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Customer,
    Peer,
    Provider,
    Internal,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Session {
    pub to: u32,
    /// Its place among the other end's sessions.
    pub back: u32,
    pub kind: Kind,
    pub micros: u32,
}

#[derive(Debug, Default)]
pub(super) struct Network {
    /// By router.
    pub asns: Vec<Asn>,
    pub sessions: Vec<Vec<Session>>,
}

impl Network {
    /// One router for each AS, and the delays of the file.
    pub(super) fn of_topology(topology: &Topology) -> Result<Self> {
        let asn = |name: &str| {
            topology
                .transit(name)
                .map_or_else(|| topology.edge(name).map(|edge| edge.asn), |transit| Ok(transit.asn))
        };
        let link = |link: &crate::topology::Link| {
            let (a, b) = (asn(&link.ends[0])?, asn(&link.ends[1])?);
            let kind =
                if link.peers { Link::Peering(a, b) } else { Link::Transit { provider: a, customer: b } };
            Ok((kind, (link.impairments[0].delay + link.impairments[1].delay) / 2))
        };
        Ok(Self::of_links(&topology.links.iter().map(link).collect::<Result<Vec<_>>>()?))
    }

    /// One router for each AS. `latencies` has a line `AS|AS|MILLISECONDS` for each link of the graph.
    pub(super) fn with_latencies(graph: &Graph, latencies: &str) -> Result<Self> {
        let mut known = BTreeMap::new();
        let lines = latencies.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
            let read = || {
                let [a, b, ms] = *line.split('|').map(str::trim).collect::<Vec<_>>() else { return None };
                let (a, b, ms): (Asn, Asn, f64) = (a.parse().ok()?, b.parse().ok()?, ms.parse().ok()?);
                (0.0..=10_000.0)
                    .contains(&ms)
                    .then(|| ((a.min(b), a.max(b)), Duration::from_secs_f64(ms / 1e3)))
            };
            let Some((ends, latency)) = read() else {
                bail!("line {number} is not AS|AS|MILLISECONDS, with at most 10000")
            };
            known.insert(ends, latency);
        }
        let measured = links(graph).map(|link| {
            let [a, b] = link.ends();
            Ok((
                link,
                *known.get(&(a.min(b), a.max(b))).with_context(|| format!("it lacks the link {a}|{b}"))?,
            ))
        });
        Ok(Self::of_links(&measured.collect::<Result<Vec<_>>>()?))
    }

    /// Invents a geography. An AS has more routers the more neighbours it has, each in a random city, and all
    /// in a full mesh. One with a single router sits in a city of its first provider. Neighbours meet in every
    /// city that they share, or else where they are nearest.
    pub(super) fn synthetic(graph: &Graph, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut city =
            || (random.random_range(-0.6_f64..0.85).asin(), random.random_range(0.0..std::f64::consts::TAU));
        let cities: Vec<_> = (0..CITIES).map(|_| city()).collect();
        let between = |a: usize, b: usize| {
            let ((north_a, east_a), (north_b, east_b)) = (cities[a], cities[b]);
            let cosine =
                north_a.sin() * north_b.sin() + north_a.cos() * north_b.cos() * (east_a - east_b).cos();
            (cosine.clamp(-1.0, 1.0).acos() * MICROS_PER_RADIAN) as u32
        };
        let degree =
            |at: usize| graph.providers[at].len() + graph.customers[at].len() + graph.peers[at].len();
        let mut order: Vec<_> = (0..graph.asns.len()).collect();
        order.sort_by_key(|&at| std::cmp::Reverse(degree(at)));
        let (mut network, mut routers) = (Self::default(), vec![Vec::<(u32, usize)>::new(); order.len()]);
        for at in order {
            let count = (degree(at).max(1).ilog2() as usize).saturating_sub(1).clamp(1, MOST_ROUTERS);
            let home = graph.providers[at]
                .first()
                .map(|&provider| &routers[provider])
                .filter(|near| count == 1 && !near.is_empty());
            let places = match home {
                Some(near) => vec![near[random.random_range(0..near.len())].1],
                None => rand::seq::index::sample(&mut random, CITIES, count).into_vec(),
            };
            for place in places {
                let router = network.add_router(graph.asns[at]);
                routers[at].iter().for_each(|&(other, there)| {
                    network.join([router, other], [Kind::Internal; 2], between(place, there))
                });
                routers[at].push((router, place));
            }
        }
        for link in links(graph) {
            let [Some(a), Some(b)] = link.ends().map(|asn| graph.index(asn)) else { continue };
            let pairs = routers[a]
                .iter()
                .flat_map(|&(a, here)| routers[b].iter().map(move |&(b, there)| (a, b, here, there)));
            let pairs: Vec<_> = pairs.map(|(a, b, here, there)| (between(here, there), [a, b])).collect();
            let nearest = pairs.iter().map(|pair| pair.0).min();
            pairs
                .into_iter()
                .filter(|pair| Some(pair.0) == nearest)
                .for_each(|(micros, ends)| network.join(ends, kinds(link), micros));
        }
        network
    }

    fn of_links(links: &[(Link, Duration)]) -> Self {
        let (mut network, mut routers) = (Self::default(), BTreeMap::new());
        for &(link, latency) in links {
            let ends = link.ends().map(|asn| *routers.entry(asn).or_insert_with(|| network.add_router(asn)));
            network.join(ends, kinds(link), latency.as_micros().try_into().unwrap_or(u32::MAX));
        }
        network
    }

    fn add_router(&mut self, asn: Asn) -> u32 {
        self.asns.push(asn);
        self.sessions.push(Vec::new());
        self.asns.len() as u32 - 1
    }

    /// `kinds` says what each end's neighbour is to it.
    fn join(&mut self, ends: [u32; 2], kinds: [Kind; 2], micros: u32) {
        let places = ends.map(|end| self.sessions[end as usize].len() as u32);
        for side in 0..2 {
            self.sessions[ends[side] as usize].push(Session {
                to: ends[1 - side],
                back: places[1 - side],
                kind: kinds[side],
                micros,
            });
        }
    }
}

fn kinds(link: Link) -> [Kind; 2] {
    if let Link::Transit { .. } = link { [Kind::Customer, Kind::Provider] } else { [Kind::Peer; 2] }
}

fn links(graph: &Graph) -> impl Iterator<Item = Link> {
    graph.asns.iter().enumerate().flat_map(move |(at, &asn)| {
        let customers = graph.customers[at]
            .iter()
            .map(move |&other| Link::Transit { provider: asn, customer: graph.asns[other] });
        customers.chain(
            graph.peers[at]
                .iter()
                .filter(move |&&other| other > at)
                .map(move |&other| Link::Peering(asn, graph.asns[other])),
        )
    })
}
