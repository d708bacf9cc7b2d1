//! What waypoints ask of a pairing.

use std::collections::BTreeMap;

use tango_proto::peer as pb;
use tango_wire::{EdgeTime, PathId};

use super::{Body, Peer};
use crate::daemon::Routing;
use crate::peering::{Circuit, Context, Survey};

impl Peer {
    pub(crate) fn survey(&self, routing: &Routing) -> Survey {
        self.outbound.survey(&self.plan, routing)
    }

    /// Makes each of `circuits` a path, and checks all paths against the classes' constraints.
    pub(crate) fn set_circuits(
        &mut self,
        now: EdgeTime,
        routing: &Routing,
        circuits: BTreeMap<String, Circuit>,
    ) {
        let others = !self.outbound.circuits.keys().eq(circuits.keys());
        let orphaned = |name: &String| !circuits.contains_key(name);
        let orphans =
            self.outbound.paths.values().any(|path| path.stored.circuit.as_ref().is_some_and(orphaned));
        self.outbound.circuits = circuits;
        if others || orphans {
            self.outbound.replan(now, &self.plan, &self.profile.addresses);
        }
        self.outbound.retrace(routing);
    }

    pub(crate) fn is_circuit(&self, path: PathId) -> bool {
        self.outbound.paths.get(&path).is_some_and(|path| path.stored.circuit.is_some())
    }

    pub(crate) fn send_transit(&mut self, context: &mut Context<'_>, body: pb::transit::Body) {
        self.send(context, Body::Transit(pb::Transit { body: Some(body) }));
    }

    /// Keeps up the pace of probes, since the paths are legs of a circuit that carries traffic.
    pub(crate) fn wake(&mut self, now: EdgeTime) {
        self.last_traffic = now;
    }
}
