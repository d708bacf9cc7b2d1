//! Keeps this gateway's GoBGP in line with the ledger, and reads its sessions and routes.
//!
//! It compares about once a second, so a restarted gobgpd is repaired by the same code that first fills it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tango_bgp_adapter::gobgp::{self, Attachment, GoBgp, Sessions};
use tango_bgp_adapter::{AsPath, Target};
use tango_consensus::state::State;
use tokio::sync::watch;

use super::documents;
use super::snapshot::{self, Snapshot};
use super::watchdog::{ABANDONED_AFTER, Watchdog};
use crate::daemon::{BgpRoute, Wiring};
use crate::tenancy::{self, Delegated};

const INTERVAL: Duration = Duration::from_secs(1);
/// While something is awaited: a session, or the route to a destination.
const EAGER_INTERVAL: Duration = Duration::from_millis(250);
const EAGER_FOR: Duration = Duration::from_secs(10);
/// Tenures have 24 bits. The active's MED is this less its tenure, so the newest active has the lowest.
const ACTIVE_MED: u32 = 1 << 24;
const STANDBY_MED: u32 = 1 << 25;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub sessions: Sessions,
    /// The edge uses BGP, and this gateway can't take part.
    pub down: bool,
    pub problems: Vec<String>,
    /// The ledger's revision that GoBGP holds.
    pub(super) applied: Option<u32>,
    /// Our prefixes for which GoBGP has someone else's route.
    pub(super) foreign: Vec<IpNet>,
    pub(super) routes: BTreeMap<IpAddr, BgpRoute>,
}

pub(super) fn start(
    wiring: &Wiring,
    gobgp: Option<GoBgp>,
    snapshot: snapshot::Receiver,
    delegated: watch::Receiver<Delegated>,
) -> watch::Receiver<Option<Health>> {
    let (sender, health) = watch::channel(None);
    let speaker = Speaker {
        wiring: wiring.clone(),
        gobgp,
        delegated,
        health: Health::default(),
        in_touch: Instant::now(),
        watchdog: None,
    };
    tokio::spawn(speaker.run(snapshot, sender));
    tokio::spawn(acknowledge(wiring.clone(), health.clone()));
    health
}

struct Speaker {
    wiring: Wiring,
    gobgp: Option<GoBgp>,
    delegated: watch::Receiver<Delegated>,
    health: Health,
    /// When this gateway last had a quorum or was active.
    in_touch: Instant,
    watchdog: Option<Watchdog>,
}

impl Speaker {
    async fn run(mut self, mut snapshots: snapshot::Receiver, sender: watch::Sender<Option<Health>>) {
        let (mut role, mut state) = (self.wiring.role.clone(), self.wiring.cluster.state());
        let mut changed = Instant::now();
        loop {
            let snapshot = snapshots.borrow_and_update().clone();
            let active = role.borrow_and_update().active;
            let destinations = destinations(&state.borrow_and_update());
            let mut complete = true;
            // Constraints on ASes, this edge's or its customers', are only as fresh as its routes.
            let watchful = active && snapshot.as_ref().is_some_and(|held| held.settings.uses_waypoints());
            if let Some(snapshot) = snapshot {
                let endpoints = snapshot.settings.peers.iter().flat_map(|peer| &peer.endpoints);
                let watched: BTreeSet<_> = endpoints.chain(&destinations).copied().collect();
                self.check(&snapshot, active, &watched).await;
                complete = !self.health.down && self.health.routes.len() == watched.len();
                let health = Some(self.health.clone());
                if sender.send_if_modified(|held| std::mem::replace(held, health.clone()) != health) {
                    changed = Instant::now();
                }
            }
            let eager = watchful || (!complete && changed.elapsed() < EAGER_FOR);
            let moved =
                async { state.wait_for(|state| self::destinations(state) != destinations).await.map(drop) };
            tokio::select! {
                () = tokio::time::sleep(if eager { EAGER_INTERVAL } else { INTERVAL }) => {}
                Ok(()) = snapshots.changed() => {}
                Ok(()) = role.changed() => {}
                Ok(()) = self.delegated.changed() => {}
                Ok(()) = moved => {}
            }
        }
    }

    async fn check(&mut self, snapshot: &Snapshot, active: bool, watched: &BTreeSet<IpAddr>) {
        let uses_bgp = snapshot.settings.bgp.is_some() && !self.wiring.config.gateway.witness;
        let before = std::mem::take(&mut self.health.problems);
        self.health.routes.values_mut().for_each(|route| route.missing = true);
        let outcome = match self.gobgp.clone() {
            Some(gobgp) if uses_bgp || snapshot.record.ledger.revision() > 0 => {
                self.synchronise(&gobgp, snapshot, active, watched).await.map_err(|error| error.to_string())
            }
            _ => {
                Err("the edge uses BGP but gateway.gobgp is not set: give it the path of gobgpd's socket"
                    .into())
            }
        };
        if let Err(problem) = outcome {
            (self.health.sessions, self.health.applied) = (Sessions::default(), None);
            self.health.problems.extend(uses_bgp.then_some(problem));
        }
        self.health.routes.retain(|address, _| uses_bgp && watched.contains(address));

        let events = &self.wiring.events;
        for problem in self.health.problems.iter().filter(|problem| !before.contains(problem)) {
            events.emit("bgp_problem", None, problem);
        }
        let down = uses_bgp && self.health.sessions.established == 0;
        match (std::mem::replace(&mut self.health.down, down), down) {
            (false, true) => events.emit("bgp_down", None, "this gateway has no BGP session"),
            (true, false) if uses_bgp => events.emit("bgp_up", None, "this gateway has a BGP session"),
            _ => {}
        }
    }

    async fn synchronise(
        &mut self,
        gobgp: &GoBgp,
        snapshot: &Snapshot,
        active: bool,
        watched: &BTreeSet<IpAddr>,
    ) -> Result<(), gobgp::Error> {
        self.announce(gobgp, snapshot, active).await?;
        self.health.sessions = gobgp.sessions().await?;
        let targets: Vec<_> = watched.iter().copied().map(Target::Address).collect();
        // A route that goes missing is kept: traffic needs its next hop while gobgpd restarts, and it is the
        // probes that say whether a path works.
        for (&address, learned) in watched.iter().zip(gobgp.look_up(&targets).await?) {
            if let Some(learned) = learned {
                let as_path = AsPath::stripped(&learned.sighting.as_path).hops().to_vec();
                self.health
                    .routes
                    .insert(address, BgpRoute { as_path, next_hop: learned.next_hop, missing: false });
            }
        }
        Ok(())
    }

    async fn announce(
        &mut self,
        gobgp: &GoBgp,
        snapshot: &Snapshot,
        active: bool,
    ) -> Result<(), gobgp::Error> {
        let status = self.wiring.cluster.status().borrow().clone();
        let state = self.wiring.cluster.state().borrow().clone();
        let clustered = status.members.len() > 1;
        if active || status.quorum || !clustered {
            self.in_touch = Instant::now();
        }
        let ledger = &snapshot.record.ledger;
        let mut approved = ledger.approved(&snapshot.setup.rules);
        let Delegated { version, approved: mut tenants, neighbours } = self.delegated.borrow().clone();
        self.tend_watchdog(
            clustered,
            approved.routes().keys().chain(tenants.routes().keys()).copied().collect(),
        )
        .await;

        // A gateway that is cut off can't become active, and its announcements would go out of date.
        let stranded = self.in_touch.elapsed() > ABANDONED_AFTER;
        if stranded {
            approved = approved.withdrawn();
            tenants = Arc::new(Arc::unwrap_or_clone(tenants).withdrawn());
        } else if !status.caught_up || snapshot.version != Some(state.version(documents::RECORD)) {
            return Ok(());
        }
        let since = state.appointment.as_ref().map(|appointment| appointment.since);
        let attachment = Attachment {
            next_hops: snapshot.settings.bgp.iter().flat_map(|bgp| bgp.next_hops.clone()).collect(),
            med: since.filter(|_| active).map_or(STANDBY_MED, |since| ACTIVE_MED.saturating_sub(since.get())),
        };
        let done = gobgp.reconcile(&approved, &attachment).await?;
        if !done.announced.is_empty() || !done.withdrawn.is_empty() {
            tracing::debug!(announced = ?done.announced, withdrawn = ?done.withdrawn, "updated GoBGP");
        }
        let mut foreign = done.foreign.clone();
        if stranded || version == state.version(tenancy::RECORD) {
            // Whatever becomes of tenants' routes, this gateway's sessions still count.
            match gobgp.delegate(&tenants, &neighbours, &attachment).await {
                Ok(delegated) => {
                    self.health.problems.extend(delegated.refused.iter().map(ToString::to_string));
                    foreign.extend(delegated.foreign);
                }
                Err(error) => self.health.problems.push(error.to_string()),
            }
        }
        self.health.problems.extend(foreign.iter().map(|prefix| {
            format!("gobgpd has a route for {prefix} that isn't Tango's, so Tango leaves the prefix alone: remove one of the two")
        }));
        (self.health.applied, self.health.foreign) = ((!stranded).then(|| ledger.revision()), done.foreign);
        Ok(())
    }

    /// A lone gateway has no watchdog: nobody else would announce, so withdrawing could only make a restart
    /// visible to the whole Internet.
    async fn tend_watchdog(&mut self, clustered: bool, prefixes: Vec<IpNet>) {
        if clustered && self.watchdog.is_none() {
            let started = Watchdog::start(&self.wiring.config.gateway);
            let problem =
                |error| format!("cannot start the process that withdraws a dead daemon's routes: {error}");
            self.watchdog = started.map_err(|error| self.health.problems.push(problem(error))).ok();
        }
        if let Some(watchdog) = &mut self.watchdog
            && watchdog.feed(if clustered { &prefixes } else { &[] }).await.is_err()
        {
            self.watchdog = None;
        }
    }
}

fn destinations(state: &State) -> BTreeSet<IpAddr> {
    state.peers.values().flat_map(|peer| peer.paths.values()).map(|path| path.destination.ip()).collect()
}

/// Tells the cluster what this gateway announces, so that the active knows when a trial is really out.
async fn acknowledge(wiring: Wiring, mut health: watch::Receiver<Option<Health>>) {
    let (cluster, gateway) = (&wiring.cluster, &wiring.holder.gateway);
    loop {
        let applied = health.borrow_and_update().as_ref().and_then(|health| health.applied);
        let news = applied.filter(|_| applied != documents::applied(&cluster.state().borrow(), gateway));
        if let Some(revision) = news
            && cluster.propose(documents::acknowledge(gateway, revision)).await.is_err()
        {
            tokio::time::sleep(EAGER_INTERVAL).await;
        } else if health.changed().await.is_err() {
            return;
        }
    }
}
