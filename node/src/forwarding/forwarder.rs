//! The forwarding task's loop: packets, timers and requests go to the pairings, and their outputs go out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tango_consensus::faults;
use tango_consensus::lease::Lease;
use tango_consensus::state::{PeerState, State};
use tango_dataplane::{Dataplane, EdgeSetup, Event, PeerSetup};
use tango_wire::{EdgeTime, Header, Identity, Kind, PeerId, Tenure};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::commits::Commits;
use super::handle::{Reply, Request};
use super::schedule::{Schedule, TIMER_SLOP, Turn, tick_within};
use super::waypoints::Driven;
use super::{Channels, View};
use crate::config::{Settings, Steering};
use crate::daemon::{EdgeClock, Routing, Wiring};
use crate::peering::{Context, Output, Peer, Plan, Refusal, SessionIds};

/// How often a standby looks again at what time alone changes, such as an anchor going stale.
const STANDBY_TICK: Duration = Duration::from_secs(1);
/// A tick that took longer was stalled, and its successor is overdue.
const LONGEST_REST: Duration = Duration::from_millis(10);
/// Each message comes once on every path, and the search for something to commit covers every peer.
const EVENTS_AT_ONCE: usize = 32;

pub(super) struct Slot {
    pub peer: Peer,
    pub committed: Arc<PeerState>,
    /// What the dataplane holds: a setup, with the rules of a plan.
    pub installed: Option<(PeerSetup, Arc<Plan>)>,
    /// Whether it may have something new to commit, or have moved a cursor.
    pub touched: bool,
    pub turn: Turn,
}

pub(super) struct Active {
    pub lease: Lease,
    pub since: Tenure,
}

pub(super) struct Forwarder {
    pub wiring: Wiring,
    pub channels: Channels,
    pub dataplane: Box<dyn Dataplane>,
    pub identities: Vec<Identity>,
    pub state: Arc<State>,
    pub settings: Option<Arc<Settings>>,
    pub plans: BTreeMap<String, Arc<Plan>>,
    pub routing: Option<Arc<Routing>>,
    pub clock: Option<EdgeClock>,
    pub edge: Option<EdgeSetup>,
    pub active: Option<Active>,
    /// The highest tenure whose lease this run has taken. It never takes one twice.
    pub spent: Tenure,
    pub slots: BTreeMap<PeerId, Slot>,
    pub session_ids: SessionIds,
    pub commits: Commits,
    pub waypoints: Driven,
    /// The dataplane's last refusal of each thing that it doesn't hold.
    pub faults: BTreeMap<String, String>,
    /// What the dataplane last reported of itself. Unlike a refusal, no reconciling mends it.
    pub trouble: Option<String>,
    counters: BTreeMap<&'static str, u64>,
}

impl Forwarder {
    pub(super) fn new(
        wiring: Wiring,
        dataplane: Box<dyn Dataplane>,
        identities: Vec<Identity>,
        channels: Channels,
    ) -> Self {
        let names = Refusal::ALL.map(Refusal::counter).into_iter().chain(["control_unsent"]);
        Self {
            commits: Commits::new(wiring.cluster.clone(), Handle::current()),
            wiring,
            channels,
            dataplane,
            identities,
            state: Arc::default(),
            settings: None,
            plans: BTreeMap::new(),
            routing: None,
            clock: None,
            edge: None,
            active: None,
            spent: Tenure::NONE,
            slots: BTreeMap::new(),
            session_ids: SessionIds::default(),
            waypoints: Driven::default(),
            faults: BTreeMap::new(),
            trouble: None,
            counters: names.map(|name| (name, 0)).collect(),
        }
    }

    pub(super) async fn run(
        mut self,
        mut events: mpsc::Receiver<Event>,
        mut requests: mpsc::Receiver<(Request, oneshot::Sender<Reply>)>,
        mut stop: oneshot::Receiver<()>,
    ) {
        let Wiring { mut settings, mut role, mut routing, cluster, .. } = self.wiring.clone();
        let mut state = cluster.state();
        let mut last_tick = Instant::now();
        let mut rested = last_tick;
        self.reconcile();
        loop {
            let next_tick = rested.max(last_tick + self.tick_interval());
            tokio::select! {
                biased;
                _ = &mut stop => break,
                Ok(()) = role.changed() => self.reconcile(),
                Ok(()) = state.changed() => self.reconcile(),
                Ok(()) = settings.changed() => self.reconcile(),
                Ok(()) = routing.changed() => self.reconcile(),
                () = sleep_until(next_tick) => {
                    let (began, previous) = (Instant::now(), last_tick);
                    last_tick = if began - next_tick < TIMER_SLOP { next_tick } else { began };
                    self.tick(last_tick - previous);
                    // Ticks outrank messages. With many peers they must still leave them half of the time.
                    rested = Instant::now() + began.elapsed().min(LONGEST_REST);
                }
                () = self.commits.finished() => self.reconcile(),
                Some((request, reply)) = requests.recv() => drop(reply.send(self.answer(request))),
                Some((name, message)) = self.channels.to_peers.recv() => {
                    let id = self.state.peers.get(&name).map(|peer| peer.id);
                    id.and_then(|id| self.with_peer(id, |peer, context| peer.send_discovery(context, message)));
                }
                Some(event) = events.recv() => {
                    let waiting = std::iter::from_fn(|| events.try_recv().ok());
                    std::iter::once(event).chain(waiting).take(EVENTS_AT_ONCE).for_each(|event| self.take(event));
                }
            }
            self.commit();
        }
        // Unloading would send the peers' traffic by the host's ordinary routes, in the clear, during a restart.
        let _ = self.dataplane.gate().open(Duration::ZERO, Duration::ZERO);
        std::mem::forget(self.dataplane);
    }

    fn steering(&self) -> Steering {
        self.settings.as_ref().map(|settings| settings.steering).unwrap_or_default()
    }

    fn tick_interval(&self) -> Duration {
        let Some(now) = self.now().filter(|_| self.active.is_some()) else { return STANDBY_TICK };
        let steering = self.steering();
        // Idle peers are spread over the ticks, so one alone needs few of them.
        let calm = self.slots.len() <= 1 && self.slots.values().all(|slot| slot.peer.is_idle(now));
        tick_within(if calm {
            steering.idle_probe_interval
        } else {
            steering.probe_interval.min(steering.window)
        })
    }

    pub(super) fn now(&self) -> Option<EdgeTime> {
        self.clock.map(EdgeClock::now)
    }

    fn tick(&mut self, elapsed: Duration) {
        self.check_dataplane();
        if self.active.is_none() || !self.faults.is_empty() {
            self.reconcile();
        }
        let Some(now) = self.now().filter(|_| self.active.is_some()) else { return };
        let loads = self.slots.values().map(|slot| (slot.peer.path_count(), slot.peer.is_idle(now)));
        let mut schedule = Schedule::new(&self.steering(), now, elapsed, loads);
        let take = |(&id, slot): (&PeerId, &mut Slot)| {
            let due = schedule.take(&mut slot.turn, slot.peer.is_idle(now));
            (due.probe || due.poll).then(|| (id, due, slot.peer.can_send()))
        };
        for (id, due, can_send) in self.slots.iter_mut().filter_map(take).collect::<Vec<_>>() {
            if due.probe && can_send {
                let outcome = self.dataplane.probe(id);
                *self.counters.entry("control_unsent").or_default() += u64::from(outcome.is_err());
            }
            if due.measure {
                // A reading fails only for a peer that the dataplane has refused, which is an alarm already.
                let inbound = self.dataplane.inbound(id).unwrap_or_default();
                let outbound = self.dataplane.outbound(id).unwrap_or_default();
                self.with_peer(id, |peer, context| peer.measure(context, &inbound, &outbound));
            } else if due.poll {
                self.with_peer(id, |_, _| {});
            }
        }
        self.tend_waypoints(now);
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::RouteUpdate { peer, class, assignment } => {
                faults::crash_point("before-update-commit");
                self.with_peer(peer, |peer, context| peer.route_update(context, class, assignment));
            }
            Event::Message(packet) if self.active.is_some() => {
                if let Err(refusal) = self.receive(&packet) {
                    *self.counters.entry(refusal.counter()).or_default() += 1;
                }
            }
            Event::Message(_) => {}
        }
    }

    fn receive(&mut self, packet: &[u8]) -> Result<(), Refusal> {
        let (header, body) = Header::parse(packet).map_err(|_| Refusal::Malformed)?;
        let id = if header.kind == Kind::HandshakeInit {
            let hinted = self.slots.iter().find(|(_, slot)| slot.peer.is_hinted(header.cursor));
            *hinted.ok_or(Refusal::HandshakeJunk)?.0
        } else {
            *self.session_ids.0.get(&header.session).ok_or(Refusal::UnknownSession)?
        };
        let (outcome, outputs) = self
            .call(id, |peer, context| peer.receive(context, &header, body))
            .ok_or(Refusal::UnknownSession)?;
        // Most packets are copies from the other paths, and junk must stay cheap.
        if matches!(outcome, Ok(()) | Err(Refusal::Late)) {
            self.follow_up(id, outputs);
        }
        outcome
    }

    /// Runs `act` on a pairing, and then whatever that makes due. `None` unless this gateway is active.
    pub(super) fn with_peer(
        &mut self,
        id: PeerId,
        act: impl FnOnce(&mut Peer, &mut Context<'_>),
    ) -> Option<()> {
        let ((), outputs) = self.call(id, act)?;
        self.follow_up(id, outputs)
    }

    fn call<T>(
        &mut self,
        id: PeerId,
        act: impl FnOnce(&mut Peer, &mut Context<'_>) -> T,
    ) -> Option<(T, Vec<Output>)> {
        let (now, active, slot) = (self.now()?, self.active.as_ref()?, self.slots.get_mut(&id)?);
        let mut outputs = Vec::new();
        let mut context = Context {
            now,
            lease: &active.lease,
            since: active.since,
            quorum: self.commits.has_quorum(),
            committed: &slot.committed,
            key: &self.wiring.key,
            session_ids: &mut self.session_ids,
            outputs: &mut outputs,
        };
        Some((act(&mut slot.peer, &mut context), outputs))
    }

    /// The dataplane is brought up to date first, since a heartbeat tells the peer what it is ready for.
    fn follow_up(&mut self, id: PeerId, mut outputs: Vec<Output>) -> Option<()> {
        let known = self.routing.clone();
        let ((), due) = self.call(id, |peer, context| {
            let offer = known
                .as_ref()
                .map(|known| known.offers.get(&peer.plan().peer.name).map_or(&[][..], Vec::as_slice));
            peer.poll(context, offer);
        })?;
        outputs.extend(due);
        self.install(id);
        let (routing, slot) = (known.unwrap_or_default(), self.slots.get_mut(&id)?);
        slot.touched = true;
        let name = &slot.peer.plan().peer.name;
        for output in outputs {
            let (only, packet) = match output {
                Output::OnAllPaths(packet) => (None, packet),
                Output::OnPath(path, packet) => (Some(path), packet),
                Output::Discovery(message) => {
                    // Discovery repeats what it has to say, so a full queue loses nothing for good.
                    let _ = self.channels.from_peers.try_send((name.clone(), message));
                    continue;
                }
                Output::Transit(nonce, message) => {
                    self.waypoints.core.hear(name.clone(), nonce, message);
                    continue;
                }
                Output::Event { kind, message } => {
                    self.wiring.events.emit(kind, Some(name), message);
                    continue;
                }
            };
            for (path, route) in
                slot.peer.routes(&routing).filter(|&(path, _)| only.is_none_or(|only| only == path))
            {
                let sent = match self.dataplane.waypoint().filter(|_| slot.peer.is_circuit(path)) {
                    Some(kernel) => kernel.send_through(id, path, &packet),
                    None => self.dataplane.send(&route, &packet),
                };
                // A size probe is meant to fail when it is too big.
                let failed = sent.is_err() && only.is_none();
                *self.counters.entry("control_unsent").or_default() += u64::from(failed);
            }
            if faults::BUILT_IN
                && Header::parse(&packet).is_ok_and(|(sent, _)| sent.kind == Kind::RouteUpdate)
            {
                faults::crash_point("after-update-sent");
            }
        }
        Some(())
    }

    fn answer(&mut self, request: Request) -> Reply {
        let atlas = matches!(request, Request::Atlas).then(|| self.atlas());
        if let Request::Rekey { peer } = request {
            let id = self.state.peers.get(&peer).ok_or(format!("there is no peer named {peer:?}"))?.id;
            self.with_peer(id, |peer, context| peer.rekey(context.now))
                .ok_or("a failover is under way: try again")?;
        }
        let mut view = View { atlas, ..self.view() };
        self.describe_waypoints(&mut view);
        let passive = self.channels.passive.borrow().clone();
        view.alarms.extend(passive.iter().flat_map(|passive| passive.problems.clone()));
        view.passive = passive.filter(|passive| view.live && !passive.mode.is_empty());
        Ok(view)
    }

    fn view(&mut self) -> View {
        self.check_dataplane();
        let (now, routing) = (self.now().unwrap_or_default(), self.routing.clone().unwrap_or_default());
        let peers = || self.slots.values().map(|slot| &slot.peer);
        let lease_used =
            self.active.as_ref().map(|active| active.lease.used(now, peers().flat_map(Peer::cursors)));
        let mut alarms: Vec<_> = self.faults.iter().map(|(what, error)| format!("{what}: {error}")).collect();
        alarms.extend(self.trouble.clone());
        alarms.extend(peers().filter(|_| self.active.is_some()).filter_map(|peer| peer.alarm(now)));
        alarms.extend(lease_used.filter(|&used| used > 0.75).map(|used| {
            format!(
                "{:.0}% of the lease is gone, and no traffic is sent past its end: restore the quorum",
                used * 100.0
            )
        }));
        let mut views: Vec<_> = peers().map(|peer| peer.view(now, &routing)).collect();
        views.sort_by(|a, b| a.name.cmp(&b.name));
        let counters = self.dataplane.counters().unwrap_or_default().into_iter().chain(self.counters.clone());
        View {
            live: self.active.is_some(),
            peers: views,
            lease_used: lease_used.unwrap_or(0.0),
            counters: counters.map(|(name, count)| (name.into(), count)).collect(),
            alarms,
            ..View::default()
        }
    }
}
