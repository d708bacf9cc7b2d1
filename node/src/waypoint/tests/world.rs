//! Four edges' waypoint logic and replicated state on virtual time, over paths that the test describes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tango_consensus::ClusterKey;
use tango_consensus::state::{Command, Path, State};
use tango_dataplane::Route;
use tango_dataplane::waypoint::{Meter, Segment};
use tango_proto::admin as api;
use tango_wire::{Cursor, EdgeTime, PathId, PeerId, PublicKey, Secret};

use crate::config::Settings;
use crate::peering::{Circuit, Link, Plan, Survey};
use crate::waypoint::{Neighbour, Output, Scene, Waypoints};

const NAMES: [&str; 4] = ["x", "y", "w", "v"];
const STEP: Duration = Duration::from_millis(20);

fn number(name: &str) -> u8 {
    name.as_bytes()[0]
}

pub(super) fn key_of(name: &str) -> PublicKey {
    PublicKey([number(name); 32])
}

pub(super) struct Edge {
    pub core: Waypoints,
    pub scene: Scene,
    pub state: State,
    pub quorum: bool,
    settings: Value,
}

impl Edge {
    fn new(name: &str) -> Self {
        let site = |name: &str| {
            let (prefixes, endpoints) =
                (format!("10.{}.0.0/16", number(name)), format!("192.0.2.{}", number(name)));
            json!({ "name": name, "prefixes": prefixes, "endpoints": endpoints })
        };
        let peers = NAMES.into_iter().filter(|other| *other != name).map(|other| {
            let mut peer = site(other);
            peer["public_key"] = json!(key_of(other));
            peer
        });
        let settings = json!({ "edge": site(name), "peer": Vec::from_iter(peers) });
        let scene = Scene {
            now: EdgeTime::COLD_START,
            settings: Arc::new(serde_json::from_value(settings.clone()).unwrap()),
            key: ClusterKey::new(Secret::new([number(name); 32])),
            peers: BTreeMap::new(),
        };
        let mut edge =
            Self { core: Waypoints::default(), scene, state: State::default(), quorum: true, settings };
        edge.configure(|_| {});
        edge.take_over();
        edge
    }

    pub(super) fn configure(&mut self, edit: impl FnOnce(&mut Value)) {
        edit(&mut self.settings);
        let settings: Arc<Settings> = Arc::new(serde_json::from_value(self.settings.clone()).unwrap());
        for peer in &settings.peers {
            let plan = Arc::new(Plan::new(settings.clone(), peer.clone(), &[], Ok(None)));
            let survey = self.scene.peers.remove(&peer.name).map(|old| old.survey).unwrap_or_default();
            let id = PeerId(number(&peer.name).into());
            self.scene.peers.insert(peer.name.clone(), Neighbour { id, plan, survey });
        }
        self.scene.settings = settings;
    }

    /// Another gateway takes over with what was committed, and nothing else.
    pub(super) fn take_over(&mut self) {
        self.core = Waypoints::default();
        self.core.follow(self.scene.now, &self.state, false);
    }

    pub(super) fn survey(&mut self, peer: &str) -> &mut Survey {
        &mut self.scene.peers.get_mut(peer).unwrap().survey
    }

    pub(super) fn segments(&self) -> Vec<Segment> {
        self.core.segments(&self.scene).into_values().collect()
    }

    pub(super) fn granted(&self) -> BTreeMap<String, Circuit> {
        self.core.circuits_to(&self.scene, "y")
    }

    pub(super) fn circuits(&self) -> Vec<api::Circuit> {
        self.core.circuits(&self.scene)
    }
}

pub(super) struct World {
    edges: BTreeMap<&'static str, Edge>,
    /// Edges that neither send nor hear.
    pub silent: BTreeSet<&'static str>,
    /// What each segment carries in a step.
    pub load: Meter,
    nonce: u64,
}

impl World {
    /// Edges w and v offer x transit between everyone. Every edge has two paths to each other, of 10 and 12 ms.
    pub(super) fn new() -> Self {
        let edges = NAMES.map(|name| (name, Edge::new(name))).into();
        let mut world = Self { edges, silent: BTreeSet::new(), load: Meter::default(), nonce: 0 };
        for from in NAMES {
            let others = Vec::from_iter(NAMES.into_iter().filter(|to| *to != from));
            for (to, id) in others.iter().flat_map(|to| [(to, 0), (to, 1)]) {
                let destination = SocketAddr::from(([198, 19, number(to), id], 7400));
                let (source, path) =
                    (SocketAddr::from(([192, 0, 2, number(from)], 7400)), PathId::new(id).unwrap());
                let stored =
                    Path { source, destination, via: None, mtu: None, confirmed: true, circuit: None };
                let (delay, survey) =
                    (Duration::from_millis(10 + 2 * u64::from(id)), world.at(from).survey(to));
                let as_path = Some(vec![100 + u32::from(id), number(to).into()]);
                survey.routes.insert(path, (stored, Route { source, destination, next_hop: None }));
                survey.links.push(Link {
                    path,
                    ingress: destination.ip(),
                    up: true,
                    delay: Some(delay),
                    loss: 0.0,
                    as_path,
                });
            }
            if ["w", "v"].contains(&from) {
                let offer =
                    json!([{ "peers": "x", "between": others, "rate": "1Mbit/s", "lifetime": "10s" }]);
                world.at(from).configure(|settings| settings["transit"] = offer);
            }
        }
        world.run(100);
        world
    }

    /// With one circuit from x to y.
    pub(super) fn through(via: &[&str]) -> Self {
        let mut world = Self::new();
        world
            .at("x")
            .configure(|settings| settings["circuit"] = json!([{ "name": "c", "peer": "y", "via": via }]));
        world.run(200);
        world
    }

    pub(super) fn at(&mut self, name: &str) -> &mut Edge {
        self.edges.get_mut(name).unwrap()
    }

    pub(super) fn link(&mut self, from: &str, to: &str, id: usize) -> &mut Link {
        &mut self.at(from).survey(to).links[id]
    }

    pub(super) fn run(&mut self, millis: u128) {
        for name in (0..millis / STEP.as_millis()).flat_map(|_| NAMES) {
            let (load, edge) = (self.load, self.at(name));
            edge.scene.now = edge.scene.now + STEP;
            let meters = edge.segments().iter().map(|segment| (segment.ticket.label, load)).collect();
            let (outputs, writes) = (edge.core.poll(&edge.scene, &meters), edge.core.writes());
            if edge.quorum {
                edge.state.apply(Command::Write { by: None, writes }).unwrap();
                edge.core.follow(edge.scene.now, &edge.state, true);
            }
            for output in outputs {
                if let Output::Send(to, body) = output
                    && !self.silent.contains(name)
                    && !self.silent.contains(&*to)
                {
                    self.nonce += 1;
                    let nonce = Cursor(self.nonce);
                    self.at(&to).core.hear(name.into(), nonce, body);
                }
            }
        }
    }
}
