//! The destination's half of discovery, which only the active runs: asks peers, and commits each step.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tango_bgp_adapter::discovery::{Observer, Record};
use tango_consensus::state::State;
use tango_proto::peer::{Discovery, RouteReport};
use tango_wire::Tenure;
use tokio::sync::{mpsc, watch};

use super::watchdog::ABANDONED_AFTER;
use super::{Health, Snapshot, documents, messages, snapshot};
use crate::daemon::Wiring;

/// How often the ledger's clock is committed while nothing else is. A failover loses at most this much.
const CLOCK_INTERVAL: Duration = Duration::from_secs(600);
/// Added to the time after which a silent gateway's routes must be gone.
const EXPIRY_MARGIN: Duration = Duration::from_secs(2);
/// Lets the other answers to one poll arrive, so that they share a step.
const GATHER: Duration = Duration::from_millis(20);

pub(super) struct Searcher {
    pub wiring: Wiring,
    pub snapshot: snapshot::Receiver,
    pub health: watch::Receiver<Option<Health>>,
    pub to_peers: mpsc::Sender<(String, Discovery)>,
}

/// What lasts for one spell as active.
struct Spell {
    since: Tenure,
    began: Instant,
    observer: Observer,
    polled: Option<Instant>,
    /// The record's version, and when it was first seen. Time since then is ours to add to the ledger's clock.
    version: (Option<u64>, Instant),
    /// Gateways that announce an old revision: which, and since when.
    behind: BTreeMap<String, (u32, Instant)>,
}

impl Searcher {
    pub(super) async fn run(mut self, mut reports: mpsc::Receiver<(String, RouteReport)>) {
        let mut role = self.wiring.role.clone();
        let mut spell: Option<Spell> = None;
        loop {
            let snapshot = self.snapshot.borrow_and_update().clone();
            let state = self.wiring.cluster.state().borrow().clone();
            let active = role.borrow_and_update().active;
            let since = state.appointment.as_ref().filter(|_| active).map(|appointment| appointment.since);
            spell = since
                .map(|since| spell.filter(|spell| spell.since == since).unwrap_or_else(|| Spell::new(since)));

            let mut pause = CLOCK_INTERVAL;
            if let Some((spell, snapshot)) = spell.as_mut().zip(snapshot.as_deref()) {
                self.observe(spell, snapshot, &state);
                self.step(spell, snapshot).await;
                pause = self.poll(spell, snapshot);
            }
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                Ok(()) = self.snapshot.changed() => {}
                Ok(()) = role.changed() => {}
                Some(first) = reports.recv() => {
                    tokio::time::sleep(GATHER).await;
                    let all = std::iter::once(first).chain(std::iter::from_fn(|| reports.try_recv().ok()));
                    if let Some((spell, snapshot)) = spell.as_mut().zip(snapshot.as_deref()) {
                        spell.hear(snapshot, all);
                    }
                }
            }
        }
    }

    /// Starts an announcement's wait once no gateway can be announcing anything else. The provider would
    /// choose among them, and an old announcement that goes nowhere would pass for the new one's "no route".
    fn observe(&self, spell: &mut Spell, snapshot: &Snapshot, state: &State) {
        let Some(health) = self.health.borrow().clone().filter(|health| !health.down) else {
            return spell.observer.went_dark();
        };
        let revision = snapshot.record.ledger.revision();
        let members = self.wiring.cluster.status().borrow().members.clone();
        let applied = members
            .into_iter()
            .filter_map(|member| Some((documents::applied(state, &member.name)?, member.name)));
        let behind = applied.filter(|(applied, _)| *applied != revision).map(|(applied, name)| {
            let known = spell.behind.get(&name).copied().filter(|(known, _)| *known == applied);
            (name, known.unwrap_or((applied, Instant::now())))
        });
        spell.behind = behind.collect();

        let expiry = health.sessions.hold_time.max(ABANDONED_AFTER) + EXPIRY_MARGIN;
        if health.applied == Some(revision)
            && spell.behind.values().all(|(_, since)| since.elapsed() > expiry)
        {
            spell
                .observer
                .went_out(&snapshot.record.ledger.approved(&snapshot.setup.rules), spell.began.elapsed());
        }
    }

    async fn step(&self, spell: &mut Spell, snapshot: &Snapshot) {
        if spell.version.0 != snapshot.version {
            spell.version = (snapshot.version, Instant::now());
        }
        let (Some(version), elapsed) = (snapshot.version, spell.version.1.elapsed()) else { return };
        let mut setup = snapshot.setup.clone();
        let foreign = self.health.borrow().as_ref().map(|health| health.foreign.clone()).unwrap_or_default();
        setup.rules.pool.retain(|prefix| !foreign.contains(prefix));

        let mut before = snapshot.record.clone();
        before.ledger.advance(elapsed);
        let mut after = before.clone();
        match snapshot.problem {
            None => after.step(&setup, &spell.observer, spell.began.elapsed()),
            Some(_) => after.ledger.follow(&setup.rules),
        }
        if after == before && (elapsed < CLOCK_INTERVAL || !snapshot.record.ledger.has_charges()) {
            return;
        }
        match self.wiring.cluster.propose(documents::replace_record(spell.since, version, &after)).await {
            Ok(()) => self.tell(snapshot, &after),
            Err(error) => tracing::debug!(%error, "discovery's step is not committed"),
        }
    }

    /// The log outlives the ledger's own audit trail, which keeps only the latest entries.
    fn tell(&self, before: &Snapshot, after: &Record) {
        let told = before.record.ledger.audit().back().map_or(0, |entry| entry.serial);
        for entry in after.ledger.audit().iter().filter(|entry| entry.serial > told) {
            self.wiring.events.emit("announcement", None, entry.to_string());
        }
        if after.is_done(&before.setup) && !before.record.is_done(&before.setup) {
            let message =
                format!("discovery is done, with {} standing prefixes", after.addresses_in_use().len());
            self.wiring.events.emit("discovery_done", None, message);
        }
    }

    /// Asks the peers if that is due. Returns the time until it is due again.
    fn poll(&self, spell: &mut Spell, Snapshot { setup, record, .. }: &Snapshot) -> Duration {
        if setup.rules.pool.is_empty() {
            return CLOCK_INTERVAL;
        }
        let interval = setup.poll_interval(record.is_busy());
        if let Some(left) = spell.polled.and_then(|polled| interval.checked_sub(polled.elapsed())) {
            return left;
        }
        let targets = record.targets(setup);
        for peer in setup.peers.keys() {
            for query in messages::queries(spell.since, spell.began.elapsed(), &targets) {
                let _ = self.to_peers.try_send((peer.clone(), query));
            }
        }
        spell.polled = Some(Instant::now());
        interval
    }
}

impl Spell {
    fn new(since: Tenure) -> Self {
        let began = Instant::now();
        Self {
            since,
            began,
            observer: Observer::default(),
            polled: None,
            version: (None, began),
            behind: BTreeMap::new(),
        }
    }

    fn hear(&mut self, snapshot: &Snapshot, reports: impl Iterator<Item = (String, RouteReport)>) {
        let targets = snapshot.record.targets(&snapshot.setup);
        for (peer, report) in reports {
            if let Some(report) = messages::report(report, self.since, self.began.elapsed()) {
                self.observer.hear(&peer, report, &targets);
            }
        }
    }
}
