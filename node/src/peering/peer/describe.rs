//! What a pairing wants of the dataplane and the cluster, and what it shows an operator.

use std::time::Duration;

use tango_consensus::state::{Checkpoint, PeerChange, PeerState};
use tango_dataplane::{PeerSetup, Route};
use tango_wire::{EdgeTime, PathId};

use super::Peer;
use crate::daemon::Routing;
use crate::forwarding::{ClassView, Measurement, OutboundView, PeerView, SessionView};

/// Only probes move an idle peer's positions, and a hundred peers' probes are not worth a write a second.
const IDLE_CHECKPOINT_EVERY: Duration = Duration::from_secs(30);

impl Peer {
    /// `now` is `None` on a standby that doesn't have the edge's clock, where no anchor holds. The rules
    /// are left out: there may be thousands, this is asked for in every window, and the plan has them.
    pub(crate) fn setup(&self, now: Option<EdgeTime>, routing: &Routing) -> PeerSetup {
        PeerSetup {
            prefixes: self.plan.peer.prefixes.clone(),
            rules: Vec::new(),
            paths: self.outbound.setups(routing),
            assignments: self.outbound.assignments.clone(),
            no_path: self.plan.peer.no_path,
            sessions: self.sessions.setups(now.and_then(|now| self.clock.lead(now))),
            sending: self.sessions.sending().map(|(id, _)| id),
            tenure: self.their_tenure(),
            inbound_paths: self.inbound.ids(),
            received_elsewhere: self.received_elsewhere.clone(),
            update_floor: self.heard.update_floor,
            detours: self.outbound.detours(&self.plan),
        }
    }

    pub(crate) fn routes(&self, routing: &Routing) -> impl Iterator<Item = (PathId, Route)> {
        self.outbound.paths.iter().map(|(&id, path)| (id, path.route(routing)))
    }

    /// What it takes to bring `committed` up to date, apart from the checkpoint.
    pub(crate) fn changes(&self, committed: &PeerState) -> Vec<PeerChange> {
        let sessions =
            Some(self.sessions.stored(self.clock.anchor())).filter(|ours| *ours != committed.sessions);
        let paths = Some(self.outbound.stored(&self.plan)).filter(|ours| *ours != committed.paths);
        let held = committed.record.map(|record| record.statement.tenure);
        let record =
            self.record.filter(|ours| Some(*ours) != committed.record && Some(self.their_tenure()) >= held);
        let profile = (self.profile.encoded != committed.profile).then(|| self.profile.encoded.clone());
        let assignments = (self.outbound.assignments.iter())
            .filter(|(class, ours)| {
                committed.assignments.get(class).is_none_or(|held| held.index < ours.index)
            })
            .map(|(&class, &assignment)| PeerChange::Assign(class, assignment));
        let others = [
            sessions.map(PeerChange::Sessions),
            paths.map(PeerChange::Paths),
            record.map(PeerChange::Record),
            profile.map(PeerChange::Profile),
        ];
        assignments.chain(others.into_iter().flatten()).collect()
    }

    /// The positions reached, if they are worth a commit.
    pub(crate) fn checkpoint(&mut self, now: EdgeTime, committed: &Checkpoint) -> Option<Checkpoint> {
        let mut received = self.inbound.received();
        let at_rest = self.is_idle(now) && self.last_traffic < self.checkpointed;
        // The next active learns from the checkpoint which paths the peer has.
        let same_paths = received.keys().eq(committed.received.keys());
        if at_rest && same_paths && now - self.checkpointed < IDLE_CHECKPOINT_EVERY {
            return None;
        }
        self.checkpointed = now;
        for (id, highest) in &mut received {
            *highest = committed.received.get(id).map_or(*highest, |&held| held.max(*highest));
        }
        let reached = Checkpoint {
            sent: self
                .outbound
                .paths
                .iter()
                .filter_map(|(&id, path)| Some((id, path.totals.last?)))
                .collect(),
            received,
            update_index: self.updates.last_index().unwrap_or(committed.update_index),
            control_nonce: self.channel.last_nonce().unwrap_or(committed.control_nonce),
        };
        (reached != *committed).then_some(reached)
    }

    pub(crate) fn view(&self, now: EdgeTime, routing: &Routing) -> PeerView {
        let session = self.sessions.sending().map(|(_, session)| SessionView {
            signing: session.stored.signing,
            book_slot: session.stored.slot,
            generation: session.stored.generation,
            age: now - session.stored.created,
        });
        let kept = self.outbound.paths.iter().filter(|(_, path)| !path.is_on_trial(&self.plan));
        let outbound = kept.map(|(&id, path)| OutboundView {
            id,
            source: path.stored.source,
            destination: path.stored.destination,
            next_hop: path.route(routing).next_hop,
            as_path: match path.stored.circuit {
                Some(_) => path.ases.clone().unwrap_or_default(),
                None => routing
                    .routes
                    .get(&path.stored.destination.ip())
                    .map_or(vec![], |route| route.as_path.clone()),
            },
            via: self.outbound.circuit_of(path).map_or(vec![], |circuit| circuit.via.clone()),
            measurement: Measurement { up: path.is_usable() && session.is_some(), ..path.measurement },
            mtu: path.stored.mtu,
            data_packets: path.totals.data_packets,
            data_bytes: path.totals.data_bytes,
            last_sequence: path.totals.last,
        });
        let classes = self.plan.classes.iter().map(|(id, class)| ClassView {
            id: *id,
            name: class.name.clone(),
            path: session.and(self.outbound.ridden(*id, class)),
            barred: self.outbound.barred(class).filter(|id| self.outbound.paths.contains_key(id)).collect(),
            fanout: self.outbound.fanout(*id, class).paths().into(),
            assigned: self.outbound.assignments.get(id).map(|assignment| assignment.path),
        });
        PeerView {
            name: self.plan.peer.name.clone(),
            session,
            reachable: self.heard.reachable,
            tenure: self.their_tenure(),
            outbound: outbound.collect(),
            inbound: self.inbound.views(&self.clock),
            classes: classes.collect(),
        }
    }

    pub(crate) fn alarm(&self, now: EdgeTime) -> Option<String> {
        let name = &self.plan.peer.name;
        if let Some(fault) = &self.plan.fault {
            Some(format!("no handshake with {name} is possible: {fault}"))
        } else if self.heard.refused {
            Some(format!(
                "handshakes with {name} don't decrypt: give both edges the same pre-shared key, or none"
            ))
        } else if let Some(address) = self.profile.addresses.iter().find(|&&at| self.plan.is_tunnelled(at)) {
            Some(format!(
                "{name} offers a path to {address}, which is in a tunnelled prefix: narrow that prefix"
            ))
        } else {
            (now - self.heard.at > super::SILENCE).then(|| {
                format!(
                    "{name} doesn't answer: check that it runs Tango, has this edge's public key and endpoints, and \
                     can be reached on UDP port {}",
                    self.plan.peer.port
                )
            })
        }
    }
}
