//! Timers, and everything that this edge sends to the peer.

use std::net::IpAddr;
use std::time::Duration;

use prost::Message;
use tango_proto::peer as pb;
use tango_wire::circuit::PASS_LEN;
use tango_wire::{EdgeTime, PathId, Statement, Tenure};

use super::{Body, Peer, SILENCE};
use crate::peering::messages::{write_measurement, write_statement};
use crate::peering::repeater::Repeater;
use crate::peering::{Context, Output, profile};

const HEARTBEAT_EVERY: Duration = Duration::from_millis(500);
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// Both, to an idle peer. Three in a row must be lost on every path before it counts as silent.
const IDLE_EVERY: Duration = Duration::from_millis(900);
const REPLAN_EVERY: Duration = Duration::from_millis(500);
const MTU_CHECK_EVERY: Duration = Duration::from_secs(5);
const IDLE_MTU_CHECK_EVERY: Duration = Duration::from_secs(60);

/// A report without its measurements: which paths are up, and where the classes are.
type Gist = (Vec<(PathId, bool)>, Vec<pb::ClassReport>);

#[derive(Debug, Default)]
pub(super) struct Said {
    /// Compares heartbeats without their positions.
    pub heartbeat: Repeater<pb::Heartbeat>,
    pub report: Repeater<Gist>,
    pub replanned: Option<EdgeTime>,
    profile: Repeater<u64>,
    statement: Option<Statement>,
}

impl Peer {
    /// Does whatever is due. `offer` is our tunnel addresses for this peer, once they are known.
    pub(crate) fn poll(&mut self, context: &mut Context<'_>, offer: Option<&[IpAddr]>) {
        let now = context.now;
        if self.said.replanned.is_none_or(|at| now - at >= REPLAN_EVERY) {
            self.said.replanned = Some(now);
            self.outbound.replan(now, &self.plan, &self.profile.addresses);
        }
        if now - self.heard.at > SILENCE {
            self.outbound.all_down();
            if std::mem::take(&mut self.heard.reachable) {
                context.emit("peer_down", format!("the peer has been silent on every path for {SILENCE:?}"));
            }
        }
        self.sessions.settle(context, &self.plan, self.heard.recorded > self.tenure_floor.get());
        if self.wants_session(now) {
            self.handshakes.pursue(context, &self.plan, self.standing());
        } else {
            self.handshakes.abandon();
        }
        if context.lease.tenure() <= self.tenure_floor || self.reborn {
            return;
        }
        if let Some((_, session)) = self.sessions.sending() {
            self.updates.send(context, session.sender());
        }
        self.send_heartbeat(context);
        if self.can_send() {
            self.send_report(context);
            self.send_profile(context, offer);
            self.send_sizes(context);
        }
    }

    pub(crate) fn send_discovery(&mut self, context: &mut Context<'_>, message: pb::Discovery) {
        self.send(context, Body::Discovery(message));
    }

    fn wants_session(&self, now: EdgeTime) -> bool {
        let Some(newest) = self.sessions.newest() else { return true };
        let session = &newest.stored;
        // One edge's timer runs a little longer, so that the two rarely cross.
        let lasts = self.plan.settings.failover.rekey_after;
        let lasts = if session.our_key < session.their_key { lasts } else { lasts + lasts / 8 };
        let due = now - session.created > lasts || Some(session.created) <= self.rekey_asked;
        newest.anchored && (due || session.terms != self.plan.terms || now - self.heard.at > SILENCE)
    }

    pub(super) fn send(&mut self, context: &mut Context<'_>, body: Body) {
        let sending = self.sessions.sending();
        let packet = sending.and_then(|(_, session)| self.channel.seal(context, session.sender(), body, 0));
        context.outputs.extend(packet.map(Output::OnAllPaths));
    }

    /// It goes in every session, which both confirms a new one and reaches a peer that has only an old one.
    fn send_heartbeat(&mut self, context: &mut Context<'_>) {
        let (now, tenure, committed) = (context.now, context.lease.tenure(), context.committed);
        if self.said.statement.is_none_or(|statement| statement.tenure != tenure) {
            self.said.statement =
                self.plan.identities.first().map(|identity| Statement::new(identity, tenure));
        }
        let paths = self.outbound.positions();
        let standing = pb::Heartbeat {
            statement: self.said.statement.map(write_statement),
            since: context.since.get(),
            recorded: committed.record.map_or(Tenure::NONE, |record| record.statement.tenure).get(),
            quorum: context.quorum,
            sessions: self.sessions.listing(committed, self.clock.lead(now).is_some()),
            profile_digest: profile::digest(&committed.profile),
            update_floor: self.updates.floor.0,
            floor_for: self.heard.since,
            paths: paths.iter().map(|path| pb::Position { last: 0, before: 0, ..*path }).collect(),
        };
        let every = if self.is_idle(now) { IDLE_EVERY } else { HEARTBEAT_EVERY };
        if self.said.heartbeat.is_due(now, standing.clone(), every) {
            let body = Body::Heartbeat(pb::Heartbeat { paths, ..standing });
            for (_, session) in self.sessions.iter() {
                let packet = self.channel.seal(context, session.sender(), body.clone(), 0);
                context.outputs.extend(packet.map(Output::OnAllPaths));
            }
        }
    }

    fn send_report(&mut self, context: &mut Context<'_>) {
        // The sender would move its classes to whichever path happened to be heard first.
        if self.inbound.scores.is_returning() {
            return;
        }
        let classes = self.outbound.class_reports(context.committed);
        let gist = (self.inbound.scores.states().collect(), classes.clone());
        let every = if self.is_idle(context.now) { IDLE_EVERY } else { REPORT_EVERY };
        if self.said.report.is_due(context.now, gist, every) {
            let views = self.inbound.views(&self.clock);
            let paths = views.iter().map(|view| write_measurement(view.id, view.measurement)).collect();
            self.send(context, Body::Report(pb::Report { paths, classes }));
        }
    }

    fn send_profile(&mut self, context: &mut Context<'_>, offer: Option<&[IpAddr]>) {
        let Some((offer, theirs)) = offer.zip(self.heard.profile_digest) else { return };
        let ours = profile::ours(&self.plan, &self.outbound, offer);
        let digest = profile::digest(&ours.encode_to_vec());
        if digest != theirs && self.said.profile.is_due(context.now, digest, IDLE_EVERY) {
            self.send(context, Body::Profile(ours));
        }
    }

    fn send_sizes(&mut self, context: &mut Context<'_>) {
        if !self.heard.sizes.is_empty() {
            let sizes = std::mem::take(&mut self.heard.sizes).into_iter();
            let probes = sizes.map(|(path, size)| pb::SizeProbe { path: path.into(), size }).collect();
            self.send(context, Body::SizesSeen(pb::SizesSeen { probes }));
        }
        let every = if self.is_idle(context.now) { IDLE_MTU_CHECK_EVERY } else { MTU_CHECK_EVERY };
        let Some((_, session)) = self.sessions.sending() else { return };
        for (&id, path) in self.outbound.paths.iter_mut().filter(|(_, path)| path.is_usable()) {
            let circuit = path.stored.circuit.as_ref().and_then(|name| self.outbound.circuits.get(name));
            let passes = circuit.map_or(0, |circuit| circuit.tickets.len() * PASS_LEN);
            let headers = passes + if path.stored.source.is_ipv4() { 20 + 8 } else { 40 + 8 };
            for size in path.mtu_search.poll(context.now, &mut path.stored.mtu, every) {
                let body = Body::SizeProbe(pb::SizeProbe { path: id.into(), size: size.into() });
                let packet = self.channel.seal(context, session.sender(), body, usize::from(size) - headers);
                context.outputs.extend(packet.map(|packet| Output::OnPath(id, packet)));
            }
        }
    }
}
