//! One machine: its clock, a daemon around the production succession, and a model of the packet path.

use std::collections::BTreeMap;
use std::sync::Arc;

use tango_consensus::lease::{Dispenser, Lease, Terms};
use tango_consensus::state::{
    Anchor, COLD_START_MARGIN, Checkpoint, Command, Holder, PeerChange, Sealed, Session, State,
};
use tango_consensus::succession::{Action, EdgeClock, Message, Role, Standing, Succession, Uptime};
use tango_wire::{EdgeTime, Identity, PathId, Secret, SessionId, Signing, Tenure};

use super::history::{Packet, Series};
use super::log::Entry;
use super::{Bug, Nanos};

/// The other edge.
#[derive(Default)]
pub(super) struct Peer {
    /// The highest tenure that ours has stated to it.
    record: Tenure,
    keys_agreed: u64,
}

#[derive(Default)]
pub(super) struct PacketPath {
    /// With its place among all grants.
    lease: Option<(Lease, u64)>,
    numbers: Dispenser,
    key: Option<u64>,
    clock: Option<EdgeClock>,
    pub(super) answer_until: Uptime,
    pub(super) forward_until: Uptime,
}

pub(super) struct Daemon {
    pub(super) succession: Succession,
    pub(super) holder: Holder,
    pub(super) applied: Entry,
    standing: Standing,
    nonces: Dispenser,
    /// The era, and the tenure that its first handshake showed that the edge must pass.
    floor: Option<(Tenure, Tenure)>,
    /// What arrived while it was frozen. `None` is a rival's announcement.
    pub(super) backlog: Vec<Option<Message>>,
}

pub(super) struct Machine {
    /// Its uptime at the start of the run, which is negative after a reboot.
    pub(super) boot: i64,
    pub(super) drift_ppm: i64,
    pub(super) daemon: Option<Daemon>,
    pub(super) frozen: bool,
    pub(super) path: PacketPath,
    /// What a restarted daemon reads from its disk.
    pub(super) stored: Entry,
    /// When the daemon asked to be polled.
    pub(super) alarm: Nanos,
    pub(super) terms: Terms,
    pub(super) bug: Option<Bug>,
}

fn key_of(state: &State) -> Option<u64> {
    state.peers.values().next()?.sessions.values().next().map(|session| session.generation)
}

fn change_peer(state: &State, change: PeerChange) -> Option<Command> {
    Some(Command::ChangePeers {
        by: state.tenure(),
        changes: vec![(state.peers.values().next()?.id, change)],
    })
}

fn session(key: u64) -> PeerChange {
    static IDENTITY: std::sync::LazyLock<tango_wire::PublicKey> =
        std::sync::LazyLock::new(|| Identity::new(Secret::new([1; 32])).public());
    let session = Session {
        remote: SessionId::default(),
        generation: key,
        initiated_here: true,
        our_key: *IDENTITY,
        their_key: *IDENTITY,
        signing: Signing::Packet,
        slot: Default::default(),
        secrets: Sealed(Vec::new()),
        created: EdgeTime::COLD_START,
        anchor: Anchor { lead: 0, confirmed: EdgeTime::COLD_START },
        sending: true,
        terms: 0,
    };
    PeerChange::Sessions(BTreeMap::from([(SessionId::default(), session)]))
}

impl Machine {
    pub(super) fn uptime(&self, now: Nanos) -> Uptime {
        let now = now.cast_signed();
        Uptime((self.boot + now + now * self.drift_ppm / 1_000_000).cast_unsigned())
    }

    pub(super) fn awake(&self) -> bool {
        self.daemon.is_some() && !self.frozen
    }

    pub(super) fn answers(&self, now: Nanos) -> bool {
        self.is_before(now, self.path.answer_until)
    }

    pub(super) fn forwards(&self, now: Nanos) -> bool {
        self.is_before(now, self.path.forward_until)
    }

    fn is_before(&self, now: Nanos, deadline: Uptime) -> bool {
        let stuck = self.bug == Some(Bug::GateStaysOpen) && !self.awake() && deadline.0 > 0;
        stuck || self.uptime(now).0 < deadline.0
    }

    pub(super) fn start(&mut self, now: Nanos, mut succession: Succession, holder: Holder) {
        succession.set_state(self.uptime(now), Arc::clone(&self.stored.state));
        (self.path, self.frozen) = (PacketPath::default(), false);
        self.daemon = Some(Daemon {
            succession,
            holder,
            applied: self.stored.clone(),
            standing: Standing::Adrift,
            nonces: Dispenser::default(),
            floor: None,
            backlog: Vec::new(),
        });
    }

    /// Returns whether any of it was news.
    pub(super) fn learn(&mut self, now: Nanos, standing: Standing, entry: Option<Entry>) -> bool {
        let now = self.uptime(now);
        let Some(daemon) = &mut self.daemon else { return false };
        let entry = entry.filter(|entry| !Arc::ptr_eq(&entry.state, &daemon.applied.state));
        if entry.is_none() && standing == daemon.standing {
            return false;
        }
        daemon.standing = standing;
        daemon.succession.set_standing(now, standing);
        if let Some(entry) = entry {
            daemon.succession.set_state(now, Arc::clone(&entry.state));
            self.stored = std::mem::replace(&mut daemon.applied, entry);
        }
        true
    }

    pub(super) fn poll(&mut self, now: Nanos) -> Vec<Action> {
        let now = self.uptime(now);
        let Some(daemon) = &mut self.daemon else { return Vec::new() };
        let mut actions = daemon.succession.poll(now);
        if self.take_lease(now).is_some()
            && let Some(daemon) = &mut self.daemon
        {
            actions.extend(daemon.succession.poll(now));
        }
        actions
    }

    /// `Some` if the packet path has a new lease.
    fn take_lease(&mut self, now: Uptime) -> Option<()> {
        let daemon = self.daemon.as_mut().filter(|daemon| daemon.holds())?;
        let (state, path) = (&daemon.applied.state, &mut self.path);
        let mut clock = daemon.succession.clock()?;
        if self.bug == Some(Bug::OwnClock) {
            clock.offset_nanos = 0;
        }
        (path.clock, path.key) = (Some(clock), key_of(state));
        if path.lease.is_some_and(|(_, grant)| grant >= daemon.applied.grant) {
            return None;
        }
        let mut lease = Lease::granted(state, &daemon.holder, self.terms, clock.at(now))?;
        if self.bug == Some(Bug::ResumeFromCheckpoint)
            && path.lease.is_none()
            && let Some(&reached) = state.peers.values().next()?.checkpoint.sent.values().next()
        {
            let mut old = State::clone(state);
            old.appointment.as_mut()?.tenure = reached.tenure();
            lease = Lease::granted(&old, &daemon.holder, self.terms, clock.at(now))?;
            while path.numbers.take(&lease).is_some_and(|cursor| cursor < reached) {}
        }
        path.lease = Some((lease, daemon.applied.grant));
        daemon.succession.set_prepared(state.tenure());
        Some(())
    }

    pub(super) fn send(&mut self, now: Nanos, series: Series) -> Option<Packet> {
        let (lease, grant) = self.path.lease.filter(|_| self.forwards(now))?;
        let stamp = Some(self.path.clock?.at(self.uptime(now))).filter(|stamp| *stamp < lease.until())?;
        let key = self.path.key?;
        let dispenser = match series {
            Series::Sequence => &mut self.path.numbers,
            Series::Nonce => {
                &mut self.daemon.as_mut().filter(|daemon| !self.frozen && daemon.holds())?.nonces
            }
        };
        Some(Packet { key, series, cursor: dispenser.take(&lease)?, stamp, grant })
    }

    /// The active's own work: handshakes, takeover notices, renewals and checkpoints.
    pub(super) fn tend(&mut self, now: Nanos, peer: Option<&mut Peer>, checkpoint: bool) -> Option<Command> {
        let now = self.uptime(now);
        let daemon = self.daemon.as_mut().filter(|daemon| !self.frozen && daemon.holds())?;
        let (state, path) = (Arc::clone(&daemon.applied.state), &mut self.path);
        let (after, clock) = (state.tenure(), path.clock?);
        if path.key.is_none() {
            let peer = peer?;
            let (_, floor) = match daemon.floor.filter(|(era, _)| *era == clock.era) {
                Some(known) => known,
                None if peer.record == Tenure::NONE => *daemon.floor.insert((clock.era, Tenure::NONE)),
                None => *daemon.floor.insert((clock.era, peer.record.checked_add(COLD_START_MARGIN)?)),
            };
            if after <= floor && self.bug != Some(Bug::IgnoreRecord) {
                return Some(Command::Renew { after, above: floor });
            }
            // The peer records the raised tenure first: a second restore would otherwise be raised to it again.
            peer.record = peer.record.max(after);
            peer.keys_agreed += 1;
            return change_peer(&state, session(peer.keys_agreed));
        }
        if let Some(peer) = peer {
            peer.record = peer.record.max(after);
        }
        let (lease, grant) = path.lease?;
        if lease.needs_renewal(clock.at(now), path.numbers.last().into_iter().chain(daemon.nonces.last())) {
            let renew = Command::Renew { after, above: Tenure::NONE };
            if self.bug == Some(Bug::LeaseBeforeCommit) && lease.tenure() == after {
                let mut hoped = State::clone(&state);
                hoped.apply(renew.clone()).ok()?;
                path.lease =
                    Some((Lease::granted(&hoped, &daemon.holder, self.terms, clock.at(now))?, grant + 1));
            }
            return Some(renew);
        }
        let sent = BTreeMap::from([(PathId::new(0)?, path.numbers.last().filter(|_| checkpoint)?)]);
        change_peer(&state, PeerChange::Checkpoint(Checkpoint { sent, ..Checkpoint::default() }))
    }
}

impl Daemon {
    fn holds(&self) -> bool {
        matches!(self.succession.role(), Role::Preparing | Role::Active)
    }

    pub(super) fn hear(&mut self, now: Uptime, message: Option<&Message>) {
        match message {
            Some(message) => self.succession.hear(now, message),
            None => _ = self.succession.hear_rival(now),
        }
    }
}
