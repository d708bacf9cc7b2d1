//! Joins waypoints to the pairings, the dataplane and the cluster. An edge that has none does nothing here.

use std::time::Duration;

use tango_consensus::state::Command;
use tango_dataplane::Error;
use tango_proto::admin as api;
use tango_wire::{Cursor, EdgeTime};

use super::View;
use super::forwarder::Forwarder;
use super::schedule::TIMER_SLOP;
use crate::waypoint::{Neighbour, Output, Scene, Waypoints};

const POLL_EVERY: Duration = Duration::from_millis(20);
const UNSUPPORTED: &str =
    "it has no circuits, transit, constraints, spreading or duplication: remove them from the settings";

#[derive(Default)]
pub(super) struct Driven {
    pub core: Waypoints,
    /// Whether the settings ask for anything.
    pub configured: bool,
    /// The furthest that passes and twins have got in the lease.
    pub last_serial: Option<Cursor>,
    /// Whether the pairings or the dataplane may still hold anything.
    installed: bool,
    polled: EdgeTime,
}

impl Driven {
    fn is_on(&self) -> bool {
        self.configured || self.core.has_work()
    }
}

impl Forwarder {
    fn scene(&self) -> Option<Scene> {
        let routing = self.routing.clone().unwrap_or_default();
        let peers = self.slots.iter().map(|(&id, slot)| {
            let (plan, survey) = (slot.peer.plan().clone(), slot.peer.survey(&routing));
            (plan.peer.name.clone(), Neighbour { id, plan, survey })
        });
        let (now, key) = (self.now().unwrap_or_default(), self.wiring.key.clone());
        Some(Scene { now, settings: self.settings.clone()?, key, peers: peers.collect() })
    }

    /// Standbys hold circuits and segments too, so a takeover has nothing to install.
    pub(super) fn reconcile_waypoints(&mut self) {
        self.waypoints.core.follow(self.now().unwrap_or_default(), &self.state, self.active.is_some());
        if (self.waypoints.is_on() || self.waypoints.installed)
            && let Some(scene) = self.scene()
        {
            self.install_waypoints(&scene);
        }
    }

    pub(super) fn tend_waypoints(&mut self, now: EdgeTime) -> Option<()> {
        let waited = now.ahead_of(self.waypoints.polled).unsigned_abs();
        if !self.waypoints.is_on() || Duration::from_nanos(waited) + TIMER_SLOP < POLL_EVERY {
            return None;
        }
        self.waypoints.polled = now;
        self.waypoints.last_serial = self.dataplane.waypoint().and_then(|kernel| kernel.last_serial());
        let (scene, meters) = (self.scene()?, self.dataplane.waypoint().map(|kernel| kernel.take_meters()));
        let outputs = self.waypoints.core.poll(&scene, &meters.unwrap_or_default());
        // A class is off a leg before the order to move that leg goes out.
        self.install_waypoints(&scene);
        let id_of = |name: &String| scene.peers.get(name).map(|peer| peer.id);
        for output in outputs {
            match output {
                Output::Send(to, body) => {
                    id_of(&to)
                        .and_then(|id| self.with_peer(id, |peer, context| peer.send_transit(context, body)));
                }
                Output::Event(peer, kind, message) => self.wiring.events.emit(kind, Some(&peer), message),
                Output::Wake(peer) => {
                    if let Some(slot) = id_of(&peer).and_then(|id| self.slots.get_mut(&id)) {
                        slot.peer.wake(now);
                    }
                }
            }
        }
        Some(())
    }

    fn install_waypoints(&mut self, scene: &Scene) {
        self.waypoints.installed = self.waypoints.is_on();
        let routing = self.routing.clone().unwrap_or_default();
        for (name, Neighbour { id, plan, survey }) in &scene.peers {
            let circuits = self.waypoints.core.circuits_to(scene, name);
            let concerned = !circuits.is_empty() || !survey.circuits.is_empty() || plan.has_carriages();
            if let Some(slot) = self.slots.get_mut(id).filter(|_| concerned) {
                slot.peer.set_circuits(scene.now, &routing, circuits);
                self.install(*id);
            }
        }
        let segments = self.waypoints.core.segments(scene);
        let outcome = match self.dataplane.waypoint() {
            Some(kernel) => kernel.set_segments(&segments),
            None if self.waypoints.configured => Err(Error(UNSUPPORTED.into())),
            None => Ok(()),
        };
        self.note("the dataplane refuses this edge's waypoints", outcome);
    }

    pub(super) fn waypoint_writes(&self) -> Option<Command> {
        let (by, writes) = (self.active.as_ref()?.lease.tenure(), self.waypoints.core.writes());
        (!writes.is_empty()).then_some(Command::Write { by: Some(by), writes })
    }

    pub(super) fn describe_waypoints(&self, view: &mut View) {
        let has_news = self.waypoints.is_on() || self.waypoints.core.has_usage();
        let Some(scene) = has_news.then(|| self.scene()).flatten() else { return };
        (view.circuits, view.transit) =
            (self.waypoints.core.circuits(&scene), self.waypoints.core.transit(&scene));
        for circuit in view.circuits.iter().filter(|circuit| circuit.state == "refused" && !circuit.automatic)
        {
            let (name, problem) = (&circuit.name, circuit.problem());
            view.alarms.push(format!("circuit {name}: {problem}: see `tango atlas`, or release it"));
        }
        for peer in view.peers.iter().filter(|peer| peer.outbound.iter().any(|path| path.measurement.up)) {
            let closed = peer.classes.iter().filter(|class| view.live && class.path.is_none());
            view.alarms.extend(closed.map(|class| {
                let (class, peer) = (&class.name, &peer.name);
                format!(
                    "class {class} to {peer} is dropped, as its constraints bar every path: see `tango atlas`"
                )
            }));
        }
    }

    pub(super) fn atlas(&self) -> api::Atlas {
        self.scene().map(|scene| self.waypoints.core.atlas(&scene)).unwrap_or_default()
    }
}
