//! The eBPF dataplane: tc programs in the kernel, and the maps, links and routes that they work with.
//!
//! `docs/dataplane.md` gives the design.

mod abi;
mod addresses;
mod detours;
mod failure;
mod gate;
mod host;
mod inbounds;
pub mod kit;
mod mapped;
mod notices;
mod object;
mod peers;
mod pool;
mod prefixes;
mod records;
mod requests;
mod rules;
mod segments;
mod sequences;
pub mod trial;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use aya::maps::{MapData, PerCpuArray};
use tango_wire::{PathId, PeerId};
use tokio::sync::mpsc;

use self::addresses::Addresses;
use self::failure::Doing;
use self::gate::{KernelClock, KernelGate, nanos};
use self::host::{Host, Routing};
pub(crate) use self::host::{cpu::LOOKUP_MARK, netlink::split, veth::FAR};
use self::mapped::Mapped;
use self::notices::Notices;
use self::object::Object;
use self::peers::Peers;
use self::prefixes::{Claim, Claimant, Prefixes};
use self::requests::Requests;
use self::segments::Segments;
use crate::waypoint::Waypoint;
use crate::{Dataplane, EdgeSetup, Error, Event, Gate, Grant, Inbound, Outbound, PeerSetup, Route};

pub const MOST_PEERS: usize = abi::MAX_PEERS;
/// For one peer.
pub const MOST_RULES: usize = rules::MOST_RULES;

/// Whether the kernel accepts the programs. It attaches nothing and leaves nothing behind.
pub fn try_loading() -> Result<(), Error> {
    Object::load().map(drop)
}

/// The interfaces of this gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub lan: String,
    pub wan: Vec<String>,
}

/// Dropping it removes the gate and the routes with all else, so give up the floating addresses first. A panic
/// leaves everything in place, as a killed process does.
pub struct Ebpf {
    edge: Arc<Mapped<abi::Edge>>,
    edge_setup: Option<EdgeSetup>,
    clock: KernelClock,
    addresses: Addresses,
    prefixes: Prefixes,
    peers: Peers,
    segments: Segments,
    counters: PerCpuArray<MapData, u64>,
    requests: Requests,
    notices: Notices,
    host: Host,
}

impl Ebpf {
    /// Loads the programs and attaches them in the calling thread's network namespace, in place of any that a
    /// dead run left. That run's gate stays until the first `set_edge`.
    pub fn open(options: Options) -> Result<(Self, mpsc::Receiver<Event>), Error> {
        Self::start(options, None)
    }

    /// As [`Self::open`], for a host whose switch does the tunnelling and is reached by the interface `cpu`.
    /// Packets for peers leave by it, from and to its own Ethernet address. Messages may arrive on it.
    pub(crate) fn open_behind_switch(
        options: Options,
        cpu: &str,
    ) -> Result<(Self, mpsc::Receiver<Event>), Error> {
        Self::start(options, Some(cpu))
    }

    fn start(options: Options, cpu: Option<&str>) -> Result<(Self, mpsc::Receiver<Event>), Error> {
        let mut object = Object::load()?;
        let edge = Arc::new(Mapped::<abi::Edge>::take(&mut object, "edges")?);
        let addresses = Addresses::new(object.take("addresses")?);
        let prefixes = Prefixes::new(object.take("owners")?);
        let peers = Peers::new(&mut object)?;
        let segments = Segments::new(&mut object)?;
        let counters = object.take("counters")?;
        let (notices, events) = Notices::start(object.take("notices")?)?;

        let (host, links) = Host::start(object, options, cpu)?;

        edge.far_ifindex.store(links.far.into(), SeqCst);
        edge.first_wan_ifindex.store(links.first_wan.into(), SeqCst);
        let requests = Requests::open(links.far)?;
        let clock = KernelClock::new();
        Ok((
            Self {
                edge,
                edge_setup: None,
                clock,
                addresses,
                prefixes,
                peers,
                segments,
                counters,
                requests,
                notices,
                host,
            },
            events,
        ))
    }
}

impl Dataplane for Ebpf {
    fn set_edge(&mut self, edge: &EdgeSetup) -> Result<(), Error> {
        let previous = self.edge_setup.take();
        self.edge.port.store(edge.port.to_be().into(), SeqCst);
        self.edge.flowlet_gap.store(nanos(edge.flowlet_gap), SeqCst);
        self.edge.flowlet_limit.store(nanos(edge.flowlet_limit), SeqCst);
        self.addresses.set(&self.edge, edge)?;
        if previous.is_none_or(|old| old.prefixes != edge.prefixes || old.floating != edge.floating) {
            self.host.set_edge(edge.prefixes.clone(), edge.floating.clone())?;
        }
        let claim = Claim { owner: abi::OWNER_EDGE as u32, routing: Routing::Ordinary };
        self.prefixes.claim(Claimant::Edge, &edge.prefixes, claim);
        self.edge_setup = Some(edge.clone());
        self.prefixes.settle(&self.edge, &self.host)
    }

    fn set_peer(&mut self, id: PeerId, peer: &PeerSetup) -> Result<(), Error> {
        let claim = self.peers.set(&self.edge, id, peer)?;
        self.prefixes.claim(Claimant::Peer(id), &peer.prefixes, claim);
        self.prefixes.settle(&self.edge, &self.host)
    }

    fn remove_peer(&mut self, id: PeerId) -> Result<(), Error> {
        self.prefixes.withdraw(Claimant::Peer(id));
        let settled = self.prefixes.settle(&self.edge, &self.host);
        self.peers.remove(&self.edge, id).and(settled)
    }

    fn set_clock(&mut self, offset_nanos: i64) -> Result<(), Error> {
        self.edge.clock_offset.store(offset_nanos.wrapping_add(self.clock.lead).cast_unsigned(), SeqCst);
        self.edge.has_clock.store(1, SeqCst);
        Ok(())
    }

    fn set_grant(&mut self, grant: Grant) -> Result<(), Error> {
        self.peers.grant(&self.edge, grant)
    }

    fn skip_numbers(&mut self, id: PeerId, path: PathId, offset: u64) -> Result<(), Error> {
        self.peers.skip(id, path, offset)
    }

    fn gate(&self) -> Arc<dyn Gate> {
        Arc::new(KernelGate { edge: self.edge.clone(), clock: self.clock })
    }

    fn probe(&mut self, id: PeerId) -> Result<(), Error> {
        let (slot, mut paths) = self.peers.paths(id)?;
        paths.try_for_each(|path| self.requests.probe(&self.edge, slot, path))
    }

    fn send(&mut self, route: &Route, message: &[u8]) -> Result<(), Error> {
        self.requests.message(&self.edge, route, message)
    }

    fn inbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Inbound>, Error> {
        self.peers.inbound(id)
    }

    fn outbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Outbound>, Error> {
        self.peers.outbound(id)
    }

    fn counters(&mut self) -> Result<BTreeMap<&'static str, u64>, Error> {
        let mut counters = BTreeMap::new();
        for (outcome, &name) in (0..).zip(abi::OUTCOME_NAMES) {
            let in_kernel: u64 = self.counters.get(&outcome, 0).doing("read the counters")?.iter().sum();
            let here = if outcome == abi::DROP_DAEMON_BUSY { self.notices.overflow() } else { 0 };
            counters.insert(name, in_kernel + here);
        }
        Ok(counters)
    }

    fn waypoint(&mut self) -> Option<&mut dyn Waypoint> {
        Some(self)
    }
}
