//! This edge's own circuits: chooses each leg, orders it, and moves it when it fails.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tango_proto::peer::{Grant, Order, transit::Body};
use tango_wire::circuit::{Label, Ticket};
use tango_wire::{Cursor, EdgeTime, PathId};

use super::atlas::{Atlas, choose};
use super::stored::{Document, Key, Replicated};
use super::{Output, REPEAT, Scene, provision};
use crate::config::{self, fresh_secret};
use crate::peering::{self, Repeater, Service};

const PROVISION_EVERY: Duration = Duration::from_secs(1);
/// By then every waypoint that can be heard has said whether a circuit's probes still reach it.
const DIAGNOSIS_TAKES: Duration = Duration::from_millis(1500);
const MOST_REFUSAL_CHARACTERS: usize = 100;

/// By name.
pub(super) type Circuits = BTreeMap<String, Circuit>;

impl Document for Circuits {
    const NAME: &'static str = "waypoint/circuits";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Circuit {
    pub spec: config::Circuit,
    /// This edge's path to the first waypoint.
    pub first: Option<PathId>,
    /// One for each waypoint.
    pub hops: Vec<Hop>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Hop {
    order: u64,
    key: Key,
    /// The waypoint's path to the next edge, and its ASes.
    pub path: Option<PathId>,
    as_path: Option<Vec<u32>>,
    /// The segment's label, and the path that the waypoint has committed.
    grant: Option<(Label, PathId)>,
}

impl Circuit {
    fn new(scene: &Scene, spec: config::Circuit) -> Self {
        let key = || Key::new(fresh_secret(), &scene.key);
        let hop = |_| Hop { order: rand::random(), key: key(), path: None, as_path: None, grant: None };
        Self { hops: spec.via.iter().map(hop).collect(), spec, first: None }
    }

    /// Every edge on the way, from this one to the peer.
    pub(super) fn route<'a>(&'a self, scene: &'a Scene) -> Vec<&'a String> {
        [&scene.settings.edge.name].into_iter().chain(&self.spec.via).chain([&self.spec.peer]).collect()
    }

    pub(super) fn service(&self, scene: &Scene) -> Option<Service> {
        scene.peers.get(&self.spec.peer)?.survey.circuits.get(&self.spec.name).copied()
    }

    /// Gives each leg the best link that it has. With none up, it stays where it is.
    fn mend(&mut self, scene: &Scene, atlas: &Atlas, outputs: &mut Vec<Output>) -> Option<()> {
        let (spec, plan) = (&self.spec, &scene.peers.get(&self.spec.peer)?.plan);
        let route: Vec<_> = self.route(scene).into_iter().cloned().collect();
        for (leg, ends) in route.windows(2).enumerate() {
            let (links, hop) = (atlas.links(scene, &ends[0], &ends[1]), leg.checked_sub(1));
            let path = if let Some(hop) = hop { &mut self.hops.get_mut(hop)?.path } else { &mut self.first };
            let best = choose(links.unwrap_or_default(), plan, *path, spec.ingress.filter(|_| leg == 0));
            if let Some(best) = best
                && path.replace(best.path).is_some_and(|left| left != best.path)
            {
                let (name, from, to, ingress) = (&spec.name, &ends[0], &ends[1], best.ingress);
                let message =
                    format!("circuit {name}: the leg from {from} to {to} moves to ingress {ingress}");
                outputs.push(Output::Event(spec.peer.clone(), "circuit_moved", message));
            }
            // A new active goes by the committed ASes until it has had the time to hear.
            if let Some(hop) = hop.filter(|_| links.is_some() || atlas.is_complete(scene.now)) {
                let hop = &mut self.hops[hop];
                let taken = links.into_iter().flatten().find(|link| Some(link.path) == hop.path);
                hop.as_path = taken.and_then(|link| link.as_path.clone());
            }
        }
        Some(())
    }

    fn order(&self, scene: &Scene, position: usize) -> Option<Order> {
        let (hop, plan) = (&self.hops[position], &scene.peers.get(&self.spec.peer)?.plan);
        let key_of = |name| Some(scene.peers.get(name)?.plan.peer.public_key.0.into());
        Some(Order {
            id: hop.order,
            key: hop.key.open(&scene.key)?.expose().into(),
            route: self.spec.via.iter().chain([&self.spec.peer]).map(key_of).collect::<Option<_>>()?,
            position: position as u32,
            path: hop.path.unwrap_or(PathId::ORDINARY).into(),
            barred: plan.classes_barred_from(hop.as_path.as_deref()),
        })
    }

    fn granted(&self, scene: &Scene) -> Option<peering::Circuit> {
        let ticket = |hop: &Hop| Some(Ticket { label: hop.grant?.0, key: hop.key.open(&scene.key)?.clone() });
        // While a leg is moving, packets may take either link.
        let ases = |hop: &Hop| hop.as_path.clone().filter(|_| hop.grant.map(|(_, path)| path) == hop.path);
        Some(peering::Circuit {
            first: scene.peers.get(self.spec.via.first()?)?.survey.routes.get(&self.first?)?.0.clone(),
            via: self.spec.via.clone(),
            tickets: self.hops.iter().map(ticket).collect::<Option<_>>()?,
            beyond: self.hops.iter().map(ases).collect::<Option<Vec<_>>>().map(|legs| legs.concat()),
        })
    }
}

/// What only the active knows of a segment.
#[derive(Default)]
struct News {
    /// Compares the path and the classes barred from it.
    ordered: Repeater<(u32, u32)>,
    answer: Option<(Cursor, EdgeTime, Grant)>,
}

/// What only the active knows of a circuit.
#[derive(Default)]
pub(super) struct Watch {
    data_packets: u64,
    down_since: Option<EdgeTime>,
    pub refused: bool,
    pub problem: Option<String>,
}

#[derive(Default)]
pub(super) struct Holder {
    pub circuits: Replicated<Circuits>,
    pub watches: BTreeMap<String, Watch>,
    /// By order.
    news: BTreeMap<u64, News>,
    provisioned: EdgeTime,
}

impl Holder {
    pub(super) fn start_over(&mut self, now: EdgeTime) {
        self.circuits.revert();
        (self.watches, self.news, self.provisioned) = (BTreeMap::new(), BTreeMap::new(), now);
    }

    pub(super) fn take_grant(
        &mut self,
        now: EdgeTime,
        waypoint: String,
        nonce: Cursor,
        grant: Grant,
        outputs: &mut Vec<Output>,
    ) {
        let mut hops =
            self.circuits.live.values_mut().flat_map(|held| held.spec.via.iter().zip(&mut held.hops));
        let Some((_, hop)) = hops.find(|(name, hop)| **name == waypoint && hop.order == grant.id) else {
            // So a release needs no memory, and a waypoint that misses one asks again.
            outputs
                .extend(grant.refusal.is_none().then_some(Output::Send(waypoint, Body::Release(grant.id))));
            return;
        };
        let answer = &mut self.news.entry(grant.id).or_default().answer;
        if answer.as_ref().is_none_or(|&(last, heard, _)| last < nonce || now - heard > DIAGNOSIS_TAKES) {
            let path = PathId::new(grant.path).filter(|_| grant.refusal.is_none());
            hop.grant = path.map(|path| (grant.label.into(), path));
            *answer = Some((nonce, now, grant));
        }
    }

    pub(super) fn poll(&mut self, scene: &Scene, atlas: &Atlas, outputs: &mut Vec<Output>) {
        self.muster(scene, atlas, outputs);
        let (mut news, mut watches) = (std::mem::take(&mut self.news), std::mem::take(&mut self.watches));
        for (name, circuit) in &mut self.circuits.live {
            circuit.mend(scene, atlas, outputs);
            for (position, (waypoint, hop)) in circuit.spec.via.iter().zip(&circuit.hops).enumerate() {
                let news = self.news.entry(hop.order).or_insert(news.remove(&hop.order).unwrap_or_default());
                let is_due =
                    |order: &Order| news.ordered.is_due(scene.now, (order.path, order.barred), REPEAT);
                let order = circuit.order(scene, position).filter(is_due);
                outputs.extend(order.map(|order| Output::Send(waypoint.clone(), Body::Order(order))));
            }
            let mut watch = watches.remove(name).unwrap_or_default();
            watch.update(scene, circuit, &self.news, outputs);
            self.watches.insert(name.clone(), watch);
        }
    }

    /// Starts and ends circuits until they are those of the settings, and the best that the atlas has.
    fn muster(&mut self, scene: &Scene, atlas: &Atlas, outputs: &mut Vec<Output>) {
        let (live, mut wanted) = (&mut self.circuits.live, scene.settings.circuits.clone());
        if scene.now - self.provisioned >= PROVISION_EVERY {
            self.provisioned = scene.now;
            wanted.extend(provision::automatic(scene, atlas, live));
        } else {
            let specs = live.values().map(|held| &held.spec);
            wanted.extend(specs.filter(|spec| spec.name.starts_with(config::Circuit::AUTOMATIC)).cloned());
        }
        let mut tell = |config::Circuit { name, peer, via, .. }: &config::Circuit, what| {
            let message = format!("{what} circuit {name} through {}", via.join(", "));
            outputs.push(Output::Event(peer.clone(), "circuit", message));
        };
        let mut old = std::mem::take(live);
        for spec in wanted {
            let is_same = |held: &Circuit| {
                let opens = held.hops.iter().all(|hop| hop.key.open(&scene.key).is_some());
                opens && held.spec.peer == spec.peer && held.spec.via == spec.via
            };
            let kept = old.get(&spec.name).is_some_and(is_same).then(|| old.remove(&spec.name)).flatten();
            let circuit = match kept {
                Some(held) => Circuit { spec, ..held },
                None => {
                    tell(&spec, "reserving");
                    Circuit::new(scene, spec)
                }
            };
            live.insert(circuit.spec.name.clone(), circuit);
        }
        old.values().for_each(|held| tell(&held.spec, "releasing"));
    }

    pub(super) fn granted(&self, scene: &Scene, peer: &str) -> BTreeMap<String, peering::Circuit> {
        let to_peer = self.circuits.live.iter().filter(|(_, held)| held.spec.peer == peer);
        to_peer.filter_map(|(name, held)| Some((name.clone(), held.granted(scene)?))).collect()
    }
}

impl Watch {
    fn update(
        &mut self,
        scene: &Scene,
        circuit: &Circuit,
        news: &BTreeMap<u64, News>,
        outputs: &mut Vec<Output>,
    ) {
        let (now, service, spec) = (scene.now, circuit.service(scene), &circuit.spec);
        let data_packets = service.map_or(0, |service| service.data_packets);
        if std::mem::replace(&mut self.data_packets, data_packets) < data_packets {
            outputs.extend(spec.via.first().cloned().map(Output::Wake));
        }
        self.down_since = service.is_none_or(|service| !service.up).then(|| self.down_since.unwrap_or(now));

        let answer = |hop: &Hop| {
            let (_, heard, grant) = news.get(&hop.order)?.answer.as_ref()?;
            Some(grant).filter(|grant| grant.refusal.is_some() || now - *heard < DIAGNOSIS_TAKES)
        };
        let refusal = spec.via.iter().zip(&circuit.hops).find_map(|(waypoint, hop)| {
            let cause = answer(hop)?.refusal.as_ref()?.chars().filter(|c| !c.is_control());
            Some(format!("{waypoint} refuses it: {}", String::from_iter(cause.take(MOST_REFUSAL_CHARACTERS))))
        });
        let failure = || {
            self.down_since.filter(|&since| now - since >= DIAGNOSIS_TAKES)?;
            if let Some(silent) = circuit.hops.iter().position(|hop| hop.grant.is_none()) {
                return Some(format!("{} has not answered", spec.via[silent]));
            }
            let reached =
                circuit.hops.iter().rposition(|hop| answer(hop).is_some_and(|grant| grant.arriving));
            let (route, leg) = (circuit.route(scene), reached.map_or(0, |hop| hop + 1));
            Some(format!("its probes are lost between {} and {}", route[leg], route[leg + 1]))
        };
        let stray = || {
            let (ingress, first) = (spec.ingress.filter(|_| self.down_since.is_none())?, spec.via.first()?);
            let known = scene.peers.get(first)?.survey.links.iter().any(|link| link.ingress == ingress);
            (!known).then(|| format!("{first} has no ingress {ingress}, so another is in use"))
        };
        let (refused, problem) = (refusal.is_some(), refusal.or_else(failure).or_else(stray));
        if let Some(problem) = problem.as_ref().filter(|_| problem != self.problem) {
            let message = format!("circuit {}: {problem}", spec.name);
            outputs.push(Output::Event(spec.peer.clone(), "circuit_fault", message));
        }
        (self.refused, self.problem) = (refused, problem);
    }
}
