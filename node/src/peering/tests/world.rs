//! Two edges, each a real `Peer` and `State` over a model of a dataplane, joined by links with a delay.
//!
//! Every step checks that no nonce or pad index serves two messages.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tango_consensus::ClusterKey;
use tango_consensus::lease::Lease;
use tango_consensus::state::{Cause, Command, Holder, PeerChange, State};
use tango_dataplane::{Inbound, PeerSetup};
use tango_wire::{
    Cursor, EdgeTime, Header, Identity, Kind, PathId, Secret, SessionKeys, TICK_NANOS, Timestamp, update,
};

use crate::config::Settings;
use crate::daemon::Routing;
use crate::forwarding::PeerView;
use crate::peering::{Context, Output, Peer, Plan, SessionIds};

const COMMIT_TAKES: u64 = 15;

pub(super) fn identity(seed: u8) -> Identity {
    Identity::new(Secret::new([seed; 32]))
}

pub(super) struct Edge {
    pub state: State,
    pub peer: Peer,
    pub quorum: bool,
    pub settings: Value,
    pub identities: Vec<Identity>,
    pub preshared: Option<Secret>,
    pub events: Vec<&'static str>,
    /// Probes that reached this edge and that its dataplane would have refused.
    pub refused: u64,
    pub lease: Lease,
    now: EdgeTime,
    ids: SessionIds,
    proposal: Option<(u64, Command)>,
    inbound: BTreeMap<PathId, Inbound>,
    sent: BTreeMap<PathId, u64>,
}

fn key() -> ClusterKey {
    ClusterKey::new(Secret::new([9; 32]))
}

fn plan(settings: &Value, identities: &[Identity], preshared: Option<Secret>) -> Arc<Plan> {
    let settings: Arc<Settings> = Arc::new(serde_json::from_value(settings.clone()).unwrap());
    Arc::new(Plan::new(settings.clone(), settings.peers[0].clone(), identities, Ok(preshared)))
}

fn appoint(state: &mut State, cold: bool, now: EdgeTime) -> Lease {
    let holder = Holder { gateway: "g".into(), incarnation: rand::random() };
    state.apply(Command::Appoint { after: state.tenure(), holder, cold, cause: Cause::Silence }).unwrap();
    state.apply(Command::AddPeer { name: "peer".into() }).unwrap();
    lease(state, now)
}

fn lease(state: &State, now: EdgeTime) -> Lease {
    let holder = &state.appointment.as_ref().unwrap().holder;
    Lease::granted(state, holder, crate::config::Failover::default().terms(), now).unwrap()
}

impl Edge {
    fn new(ours: u8, theirs: u8) -> Self {
        let settings = json!({
            "edge": {"name": "e", "prefixes": [format!("198.18.{ours}.0/24")], "endpoints": [format!("192.0.2.{ours}")]},
            "peer": [{
                "name": "peer",
                "public_key": identity(theirs).public(),
                "prefixes": [format!("198.18.{theirs}.0/24")],
                "endpoints": [format!("192.0.2.{theirs}")],
                "path": [{"local": format!("192.0.2.{ours}"), "remote": format!("203.0.113.{theirs}")}],
            }],
        });
        let (mut state, identities) = (State::default(), vec![identity(ours)]);
        let now = EdgeTime::COLD_START + Duration::from_secs(3600 * u64::from(ours - 1));
        let lease = appoint(&mut state, true, now);
        Self {
            peer: Peer::new(now, plan(&settings, &identities, None), &state.peers["peer"], &key()),
            quorum: true,
            preshared: None,
            events: Vec::new(),
            refused: 0,
            ids: SessionIds::default(),
            proposal: None,
            inbound: BTreeMap::new(),
            sent: BTreeMap::new(),
            state,
            settings,
            identities,
            lease,
            now,
        }
    }

    /// Applies changes to `settings`, `identities` and `preshared`.
    pub(super) fn replan(&mut self) {
        self.peer.set_plan(plan(&self.settings, &self.identities, self.preshared.clone()));
    }

    /// Another gateway takes over with what was committed, and nothing else.
    pub(super) fn take_over(&mut self, cold: bool) {
        self.now = if cold { EdgeTime::COLD_START } else { self.now };
        self.lease = appoint(&mut self.state, cold, self.now);
        self.reload();
    }

    fn reload(&mut self) {
        let plan = plan(&self.settings, &self.identities, self.preshared.clone());
        self.peer = Peer::new(self.now, plan, &self.state.peers["peer"], &key());
        (self.proposal, self.inbound, self.sent) = Default::default();
    }

    /// Counts one data packet on path 0.
    pub(super) fn receive_data(&mut self) {
        let totals = self.inbound.entry(PathId::ORDINARY).or_default();
        (totals.packets, totals.data_packets) = (totals.packets + 1, totals.data_packets + 1);
    }

    pub(super) fn rekey(&mut self) {
        self.peer.rekey(self.now);
    }

    pub(super) fn view(&self) -> PeerView {
        self.peer.view(self.now, &Routing::default())
    }

    pub(super) fn setup(&self) -> PeerSetup {
        self.peer.setup(Some(self.now), &Routing::default())
    }

    pub(super) fn generation(&self) -> Option<u64> {
        self.view().session.map(|session| session.generation)
    }

    fn call(&mut self, act: impl FnOnce(&mut Peer, &mut Context<'_>)) -> Vec<Output> {
        let mut outputs = Vec::new();
        let mut context = Context {
            now: self.now,
            lease: &self.lease,
            since: self.state.appointment.as_ref().unwrap().since,
            quorum: self.quorum,
            committed: &self.state.peers["peer"],
            key: &key(),
            session_ids: &mut self.ids,
            outputs: &mut outputs,
        };
        act(&mut self.peer, &mut context);
        self.peer.poll(&mut context, Some(&[]));
        outputs
    }

    fn commit(&mut self, millis: u64) {
        if let Some((_, command)) = self.proposal.take_if(|&mut (at, _)| at <= millis && self.quorum) {
            let removed = matches!(command, Command::RemovePeer { .. });
            self.state.apply(command).unwrap();
            if self.state.tenure() != self.lease.tenure() {
                (self.lease, self.sent) = (lease(&self.state, self.now), BTreeMap::new());
            }
            if removed {
                self.state.apply(Command::AddPeer { name: "peer".into() }).unwrap();
                self.reload();
            }
        }
        if self.proposal.is_some() || !millis.is_multiple_of(5) {
            return;
        }
        let (committed, after) = (&self.state.peers["peer"], self.state.tenure());
        let mut changes = self.peer.changes(committed);
        if millis.is_multiple_of(1000) {
            changes.extend(self.peer.checkpoint(self.now, &committed.checkpoint).map(PeerChange::Checkpoint));
        }
        let command = if after <= self.peer.tenure_floor() {
            Command::Renew { after, above: self.peer.tenure_floor() }
        } else if self.peer.is_reborn() {
            Command::RemovePeer { id: committed.id }
        } else if changes.is_empty() {
            return;
        } else {
            Command::ChangePeers {
                by: after,
                changes: changes.into_iter().map(|c| (committed.id, c)).collect(),
            }
        };
        self.proposal = Some((millis + COMMIT_TAKES, command));
    }

    fn receive(&mut self, packet: &Packet) -> Vec<Output> {
        let (header, body) = Header::parse(&packet.bytes).unwrap();
        let setup = self.setup();
        let session = setup.sessions.get(&header.session);
        match header.kind {
            Kind::Probe => {
                let lead = session
                    .filter(|held| Some(held.keys.reversed()) == packet.keys)
                    .and_then(|held| held.anchor);
                let age = lead.map(|lead| self.now.shifted(lead).timestamp().ticks_after(header.timestamp));
                match age.filter(|age| age.unsigned_abs() * TICK_NANOS < 1_000_000_000) {
                    Some(age) => count(self.inbound.entry(header.path).or_default(), &header, age),
                    None => self.refused += 1,
                }
                Vec::new()
            }
            Kind::RouteUpdate => {
                let allowed =
                    session.filter(|_| setup.update_floor.is_some_and(|floor| header.cursor >= floor));
                let opened = allowed.and_then(|session| update::open(&session.keys.receive, &header));
                opened.map_or(vec![], |(class, to)| {
                    self.call(|peer, context| peer.route_update(context, class, to))
                })
            }
            _ => self.call(|peer, context| peer.receive(context, &header, body).unwrap_or_default()),
        }
    }

    fn probes(&mut self, is_due: impl Fn(PathId) -> bool) -> Vec<(PathId, Vec<u8>, SessionKeys)> {
        let setup = self.setup();
        let Some(session) = setup.sending.map(|id| &setup.sessions[&id]) else { return Vec::new() };
        let timestamp: Timestamp = self.now.timestamp();
        let probe = |&path: &PathId| {
            let next = self.sent.entry(path).or_default();
            let cursor = self.lease.tenure().at(std::mem::replace(next, *next + 1)).unwrap();
            let header = Header { path, timestamp, ..Header::new(Kind::Probe, session.remote, cursor) };
            (path, header.encode().into(), session.keys.clone())
        };
        setup.paths.keys().filter(|&&path| is_due(path)).map(probe).collect()
    }
}

fn count(totals: &mut Inbound, header: &Header, age: i64) {
    let same_tenure = totals.highest.tenure() == header.cursor.tenure();
    totals.expected += if same_tenure { header.cursor.0.saturating_sub(totals.highest.0) } else { 1 };
    totals.highest = totals.highest.max(header.cursor);
    totals.packets += 1;
    totals.age_sum += age;
    (totals.last_timestamp, totals.last_probe_timestamp) = (header.timestamp, Some(header.timestamp));
}

#[derive(Clone)]
pub(super) struct Packet {
    pub to: usize,
    pub arrives: u64,
    pub bytes: Vec<u8>,
    /// Those that signed a probe.
    keys: Option<SessionKeys>,
}

pub(super) struct World {
    pub edges: [Edge; 2],
    pub millis: u64,
    /// The milliseconds between probes, and between measurements.
    pub tick: u64,
    /// How much later than path 0's the probe of path 1 is sent.
    pub stagger: u64,
    /// By sending edge and path, in milliseconds. `None` is a cut.
    pub delays: [[Option<u64>; 2]; 2],
    /// The largest UDP payload of each path.
    pub carries: [usize; 2],
    pub flying: Vec<Packet>,
    /// Everything ever sent but probes.
    pub captured: Vec<Packet>,
    used: HashMap<(usize, Kind, u32, Cursor), Vec<u8>>,
}

impl World {
    pub(super) fn new() -> Self {
        Self {
            edges: [Edge::new(1, 2), Edge::new(2, 1)],
            millis: 0,
            tick: 10,
            stagger: 0,
            delays: [[Some(30), Some(12)]; 2],
            carries: [1472; 2],
            flying: Vec::new(),
            captured: Vec::new(),
            used: HashMap::new(),
        }
    }

    pub(super) fn settled() -> Self {
        let mut world = Self::new();
        world.run(3500);
        world.edges.iter_mut().for_each(|edge| edge.events.clear());
        world
    }

    pub(super) fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            self.millis += 1;
            for edge in &mut self.edges {
                edge.now = edge.now + Duration::from_millis(1);
                edge.commit(self.millis);
            }
            for packet in
                self.flying.extract_if(.., |packet| packet.arrives <= self.millis).collect::<Vec<_>>()
            {
                let outputs = self.edges[packet.to].receive(&packet);
                self.send(packet.to, outputs);
            }
            let phase = self.millis % self.tick;
            for from in (0..2).filter(|_| phase == 0 || phase == self.stagger).collect::<Vec<_>>() {
                let stagger = self.stagger;
                for (path, bytes, keys) in
                    self.edges[from].probes(|path| u64::from(path.get()) * stagger == phase)
                {
                    self.launch(from, path.index(), bytes, Some(keys));
                }
                if phase != 0 {
                    continue;
                }
                let inbound = self.edges[from].inbound.clone();
                let outputs =
                    self.edges[from].call(|peer, context| peer.measure(context, &inbound, &BTreeMap::new()));
                self.send(from, outputs);
            }
        }
    }

    fn send(&mut self, from: usize, outputs: Vec<Output>) {
        for output in outputs {
            let (paths, bytes) = match output {
                Output::OnAllPaths(bytes) => (0..2, bytes),
                Output::OnPath(path, bytes) => (path.index()..path.index() + 1, bytes),
                Output::Event { kind, .. } => {
                    self.edges[from].events.push(kind);
                    continue;
                }
                Output::Discovery(_) | Output::Transit(..) => continue,
            };
            let (header, _) = Header::parse(&bytes).unwrap();
            if matches!(header.kind, Kind::Control | Kind::RouteUpdate) {
                let first = self.used.entry((from, header.kind, header.session.get(), header.cursor));
                assert_eq!(
                    *first.or_insert(bytes.clone()),
                    bytes,
                    "{:?} {} was reused",
                    header.kind,
                    header.cursor
                );
            }
            self.captured.push(Packet { to: 1 - from, arrives: 0, bytes: bytes.clone(), keys: None });
            paths.for_each(|path| self.launch(from, path, bytes.clone(), None));
        }
    }

    fn launch(&mut self, from: usize, path: usize, bytes: Vec<u8>, keys: Option<SessionKeys>) {
        if let Some(delay) = self.delays[from][path].filter(|_| bytes.len() <= self.carries[path]) {
            self.flying.push(Packet { to: 1 - from, arrives: self.millis + delay, bytes, keys });
        }
    }

    /// The path of each edge's default class.
    pub(super) fn riding(&self) -> [Option<u8>; 2] {
        self.edges.each_ref().map(|edge| edge.view().classes[0].path.map(PathId::get))
    }

    pub(super) fn refused(&self) -> [u64; 2] {
        self.edges.each_ref().map(|edge| edge.refused)
    }
}
