//! The peers in the kernel.
//!
//! A peer has a slot, for its counters, and points from there to a setup record. A change writes a new record
//! and moves the pointer, so a packet sees the old setup or the new and never a mixture.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

use aya::maps::{Array, HashMap, MapData};
use bytemuck::Zeroable;
use tango_wire::{PathId, PeerId, SessionId};

use super::abi;
use super::detours::Circuits;
use super::failure::Doing;
use super::host::Routing;
use super::inbounds::Inbounds;
use super::mapped::Mapped;
use super::object::Object;
use super::pool::Pool;
use super::prefixes::Claim;
use super::records::{self, Serials};
use super::rules::RuleSets;
use super::sequences::Sequences;
use crate::waypoint::Detours;
use crate::{Error, Grant, Inbound, NoPath, Outbound, PeerSetup};

struct Peer {
    slot: u32,
    /// Without its rules, of which the record names a shared copy.
    setup: PeerSetup,
    record: Record,
}

/// A copy of a record in the kernel. It holds keys.
struct Record {
    index: u32,
    contents: Box<abi::Setup>,
}

impl Drop for Record {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(bytemuck::bytes_of_mut(&mut *self.contents));
    }
}

pub(super) struct Peers {
    installed: BTreeMap<PeerId, Peer>,
    live: Mapped<[abi::Peer; abi::MAX_PEERS]>,
    slots: Pool,
    setups: Array<MapData, abi::Setup>,
    records: Pool,
    sessions: HashMap<MapData, u32, u32>,
    session_owners: BTreeMap<SessionId, PeerId>,
    rules: RuleSets,
    circuits: Circuits,
    pub(super) inbounds: Inbounds,
    pub(super) sequences: Sequences,
    key_serials: Serials,
    record_serials: Serials,
}

impl Peers {
    pub(super) fn new(object: &mut Object) -> Result<Self, Error> {
        Ok(Self {
            installed: BTreeMap::new(),
            live: Mapped::take(object, "peers")?,
            slots: Pool::new(abi::MAX_PEERS),
            setups: object.take("setups")?,
            records: Pool::new(abi::MAX_SETUPS),
            sessions: object.take("sessions")?,
            session_owners: BTreeMap::new(),
            rules: RuleSets::new(object.take("rule_pages")?),
            circuits: Circuits(object.take("circuits")?),
            inbounds: Inbounds(object.take("inbounds")?),
            sequences: Sequences::default(),
            key_serials: Serials::default(),
            record_serials: Serials::default(),
        })
    }

    /// Returns the claim to make on the peer's prefixes.
    pub(super) fn set(&mut self, edge: &abi::Edge, id: PeerId, setup: &PeerSetup) -> Result<Claim, Error> {
        self.wipe_retired()?;
        let is_held = |peer: &Peer| {
            self.rules.holds(peer.record.contents.rule_set, &setup.rules)
                && peer.setup == without_rules(setup)
        };
        if !self.installed.get(&id).is_some_and(is_held) {
            let taken = |session| self.session_owners.get(session).is_some_and(|&owner| owner != id);
            if let Some(session) = setup.sessions.keys().find(|&session| taken(session)) {
                return Err(Error(format!("session {session} already belongs to another peer")));
            }
            self.replace(edge, id, setup)?;
        }
        let peer = self.get(id)?;
        let (slot, record) = (peer.slot, &peer.record.contents);
        let plain = setup.no_path == NoPath::Plain;
        let routing = Routing::Peer { mtu: (record.usable != 0).then_some(record.mtu), plain };
        self.list_sessions(edge, id, slot, &setup.sessions.keys().copied().collect())?;
        Ok(Claim { owner: slot, routing })
    }

    fn replace(&mut self, edge: &abi::Edge, id: PeerId, setup: &PeerSetup) -> Result<(), Error> {
        let old = self.installed.get(&id);
        let previous = old.map(|old| (&old.setup, &*old.record.contents));
        let contents = records::setup(id, setup, previous, &mut self.key_serials)?;
        self.circuits.change(
            id,
            old.map_or(&Detours::default(), |old| &old.setup.detours),
            &setup.detours,
        )?;
        let slot = old.map(|old| old.slot).or_else(|| self.slots.take()).ok_or_else(full)?;
        let is_new = old.is_none();
        let record = self.write(contents, setup).inspect_err(|_| {
            if is_new {
                self.slots.retire(slot);
            }
        })?;

        let live = &self.live[slot as usize];
        if is_new {
            reset(live);
            self.sequences.enrol(id, live);
        }
        let prepared = self.installed.get(&id).map(|old| &old.setup.inbound_paths);
        for &path in setup.inbound_paths.iter().filter(|path| prepared.is_none_or(|old| !old.contains(path)))
        {
            self.inbounds.prepare(id, path);
        }
        live.setup.store(u64::from(record.index) + 1, SeqCst);
        let rule_set = record.contents.rule_set;
        if let Some(old) = self.installed.insert(id, Peer { slot, setup: without_rules(setup), record }) {
            self.retire(&old.record);
            if old.record.contents.rule_set != rule_set {
                edge.empty_caches();
            }
        }
        Ok(())
    }

    fn write(&mut self, contents: abi::Setup, setup: &PeerSetup) -> Result<Record, Error> {
        let index = self.records.take().ok_or_else(full)?;
        let mut record = Record { index, contents: Box::new(contents) };
        record.contents.serial = self.record_serials.next();
        record.contents.rule_set =
            self.rules.acquire(&setup.rules).inspect_err(|_| self.records.retire(index))?;
        self.setups
            .set(index, record.contents.as_ref(), 0)
            .doing("install a peer")
            .inspect_err(|_| self.retire(&record))?;
        Ok(record)
    }

    fn retire(&mut self, record: &Record) {
        self.records.retire(record.index);
        self.rules.release(record.contents.rule_set);
    }

    /// Clears old keys out of the kernel.
    fn wipe_retired(&mut self) -> Result<(), Error> {
        while let Some(index) = self.records.reclaim() {
            self.setups.set(index, abi::Setup::zeroed(), 0).doing("wipe a peer's old keys")?;
        }
        Ok(())
    }

    fn list_sessions(
        &mut self,
        edge: &abi::Edge,
        id: PeerId,
        slot: u32,
        wanted: &BTreeSet<SessionId>,
    ) -> Result<(), Error> {
        let gone = |session: &SessionId, owner: &mut PeerId| *owner == id && !wanted.contains(session);
        for (session, _) in self.session_owners.extract_if(.., gone) {
            self.sessions.remove(&session.get()).doing(format_args!("remove session {session}"))?;
        }
        for &session in wanted {
            if !self.session_owners.contains_key(&session) {
                self.sessions
                    .insert(session.get(), slot, 0)
                    .doing(format_args!("install session {session}"))?;
                self.session_owners.insert(session, id);
                edge.empty_caches();
            }
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, edge: &abi::Edge, id: PeerId) -> Result<(), Error> {
        let Some(peer) = self.installed.remove(&id) else { return Ok(()) };
        let live = &self.live[peer.slot as usize];
        live.setup.store(0, SeqCst);
        self.sequences.park(id, live);
        self.slots.retire(peer.slot);
        self.retire(&peer.record);
        self.inbounds.forget(id);
        self.circuits.change(id, &peer.setup.detours, &Detours::default())?;
        self.list_sessions(edge, id, peer.slot, &BTreeSet::new())
    }

    pub(super) fn grant(&mut self, edge: &abi::Edge, grant: Grant) -> Result<(), Error> {
        self.sequences.grant(edge, self.installed.values().map(|peer| &self.live[peer.slot as usize]), grant)
    }

    pub(super) fn skip(&self, id: PeerId, path: PathId, offset: u64) -> Result<(), Error> {
        self.sequences.skip(&self.live[self.get(id)?.slot as usize], path, offset);
        Ok(())
    }

    /// The peer's slot and paths.
    pub(super) fn paths(&self, id: PeerId) -> Result<(u32, impl Iterator<Item = PathId>), Error> {
        self.get(id).map(|peer| (peer.slot, peer.setup.paths.keys().copied()))
    }

    pub(super) fn inbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Inbound>, Error> {
        self.wipe_retired()?;
        self.inbounds.read(id, self.live[self.get(id)?.slot as usize].heard.load(SeqCst))
    }

    pub(super) fn outbound(&self, id: PeerId) -> Result<BTreeMap<PathId, Outbound>, Error> {
        let (slot, paths) = self.paths(id)?;
        Ok(paths.map(|path| (path, self.sequences.read(&self.live[slot as usize], path))).collect())
    }

    /// Without its rules.
    pub(super) fn setup(&self, id: PeerId) -> Result<&PeerSetup, Error> {
        self.get(id).map(|peer| &peer.setup)
    }

    fn get(&self, id: PeerId) -> Result<&Peer, Error> {
        self.installed.get(&id).ok_or_else(|| Error(format!("peer {} is not installed", id.0)))
    }
}

fn without_rules(setup: &PeerSetup) -> PeerSetup {
    PeerSetup { rules: Vec::new(), ..setup.clone() }
}

fn reset(peer: &abi::Peer) {
    let classes =
        peer.classes.iter().flat_map(|class| [&class.index, &class.path, &class.riding, &class.moved_at]);
    for word in classes.chain(&peer.limiters).chain([&peer.heard]) {
        word.store(0, SeqCst);
    }
}

fn full() -> Error {
    Error(format!("the dataplane holds at most {} peers", abi::MAX_PEERS))
}
