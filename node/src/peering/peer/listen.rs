//! What the peer's packets and the dataplane's readings change.

use std::collections::BTreeMap;

use prost::Message;
use tango_consensus::state::{COLD_START_MARGIN, Record};
use tango_dataplane as dataplane;
use tango_proto::peer as pb;
use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, EdgeTime, Header, Kind, PathId, PublicKey, Tenure, control};

use super::{Body, Peer};
use crate::peering::handshakes::Agreed;
use crate::peering::messages::read_statement;
use crate::peering::profile::Profile;
use crate::peering::{Context, Output, Refusal};

#[derive(Debug, Default)]
pub(super) struct Heard {
    /// When the last fresh message came or, before the first, when this gateway began to listen.
    pub at: EdgeTime,
    pub reachable: bool,
    /// The tenure with which the peer's active became active.
    pub since: u32,
    /// The highest tenure of ours that the peer has committed.
    pub recorded: u32,
    pub profile_digest: Option<u64>,
    /// The lowest index of a route update that this gateway may apply.
    pub update_floor: Option<Cursor>,
    /// The largest size probe on each path, until the peer has been told.
    pub sizes: BTreeMap<PathId, u32>,
    /// The last handshake didn't decrypt.
    pub refused: bool,
    /// The nonces of the last heartbeat, report and profile. An overtaken one is ignored.
    heartbeat: Cursor,
    report: Cursor,
    profile: Cursor,
}

impl Heard {
    pub(super) fn new(now: EdgeTime) -> Self {
        Self { at: now, ..Self::default() }
    }
}

impl Peer {
    pub(crate) fn receive(
        &mut self,
        context: &mut Context<'_>,
        header: &Header,
        body: &[u8],
    ) -> Result<(), Refusal> {
        match header.kind {
            Kind::HandshakeInit => self.handshakes.answer(context, &self.plan, self.standing(), header, body),
            Kind::HandshakeResponse => {
                let agreed = self.handshakes.finish(&self.plan, header, body);
                self.heard.refused |= matches!(agreed, Err(Refusal::HandshakeRefused));
                agreed.map(|agreed| self.adopt(context, agreed))
            }
            Kind::Control => self.receive_control(context, header, body),
            Kind::Data | Kind::Probe | Kind::RouteUpdate => Err(Refusal::Malformed),
        }
    }

    /// The dataplane has verified and applied a route update.
    pub(crate) fn route_update(&mut self, context: &mut Context<'_>, class: ClassId, assignment: Assignment) {
        let from = self.outbound.assignments.get(&class).map_or(PathId::ORDINARY, |held| held.path);
        if !self.outbound.assign(class, assignment) {
            self.said.report.hurry();
        } else if let Some((_, class)) =
            self.plan.classes.get(class.index()).filter(|_| from != assignment.path)
        {
            context.emit(
                "reroute",
                format!("class {} moved from path {from} to {}", class.name, assignment.path),
            );
        }
    }

    /// Closes a window: takes the dataplane's totals, and decides where the peer's classes should be.
    pub(crate) fn measure(
        &mut self,
        context: &mut Context<'_>,
        inbound: &BTreeMap<PathId, dataplane::Inbound>,
        outbound: &BTreeMap<PathId, dataplane::Outbound>,
    ) {
        let mut traffic = self.inbound.read(context.now, &self.clock, inbound);
        for (id, path) in &mut self.outbound.paths {
            let totals = outbound.get(id).copied().unwrap_or_default();
            traffic |= std::mem::replace(&mut path.totals, totals).data_packets != totals.data_packets;
        }
        if traffic {
            self.last_traffic = context.now;
        }
        self.updates.decide(context, &mut self.inbound.scores, &self.profile);
    }

    fn adopt(&mut self, context: &Context<'_>, agreed: Agreed) {
        // An edge without a live session may have been restored or rebuilt, and forgotten tenures it has used.
        if let Some(recorded) = agreed.recorded.filter(|_| self.clock.anchor().is_none()) {
            self.tenure_floor =
                self.tenure_floor.max(recorded.checked_add(COLD_START_MARGIN).unwrap_or(Tenure::MAX));
        }
        self.heard.refused = false;
        self.sessions.add(context, agreed);
    }

    fn receive_control(
        &mut self,
        context: &mut Context<'_>,
        header: &Header,
        body: &[u8],
    ) -> Result<(), Refusal> {
        let (now, id) = (context.now, header.session);
        if let Some(agreed) =
            self.handshakes.confirm(id, |keys| control::open(&keys.receive, header, body).is_some())
        {
            self.adopt(context, agreed);
        }
        let session = self.sessions.get(id).ok_or(Refusal::UnknownSession)?;
        let author = session.stored.their_key;
        let starts_over =
            |record: Record| record.author != author && header.cursor.tenure() < record.statement.tenure;
        let message = self.channel.open(now, &session.keys.receive, header, body);
        if !session.anchored
            && !matches!(message, Err(Refusal::Forged))
            && self.record.is_some_and(starts_over)
        {
            self.reborn = true;
            return Ok(());
        }
        let message = message?;
        if let Some(challenged) = message.written_after {
            let jumped = self.clock.answer(now, challenged, message.clock);
            self.sessions.anchor(id, jumped);
        }
        if !self.sessions.get(id).is_some_and(|session| session.anchored)
            || !self.clock.is_recent(now, message.clock)
        {
            self.said.heartbeat.hurry();
            return Err(Refusal::Late);
        }
        self.heard.at = now;
        if !std::mem::replace(&mut self.heard.reachable, true) {
            context.emit("peer_up", "the peer is reachable".into());
        }
        if let Some(body) = message.body {
            self.take(context, author, message.nonce, body);
        }
        Ok(())
    }

    pub(super) fn take(&mut self, context: &mut Context<'_>, author: PublicKey, nonce: Cursor, body: Body) {
        let is_newest = |last: &mut Cursor| std::mem::replace(last, nonce.max(*last)) < nonce;
        // A deposed active may still be talking.
        let current = nonce.tenure().get() >= self.heard.since;
        match body {
            Body::Heartbeat(heartbeat) if is_newest(&mut self.heard.heartbeat) => {
                self.take_heartbeat(context, author, &heartbeat);
            }
            Body::Report(report) if current && is_newest(&mut self.heard.report) => {
                self.outbound.hear(context, &self.plan, &report.paths);
                if self.heard.since != 0 {
                    self.updates.hear(&report.classes, context.lease);
                }
            }
            Body::Profile(profile) if current && is_newest(&mut self.heard.profile) => {
                self.profile = Profile::decode(profile.encode_to_vec());
                self.said.replanned = None;
            }
            Body::SizeProbe(probe) => {
                if let Some(path) = PathId::new(probe.path) {
                    let largest = self.heard.sizes.entry(path).or_default();
                    *largest = probe.size.max(*largest);
                }
            }
            Body::SizesSeen(seen) => {
                for probe in seen.probes {
                    if let Some(path) =
                        PathId::new(probe.path).and_then(|id| self.outbound.paths.get_mut(&id))
                    {
                        path.mtu_search.arrived(probe.size.try_into().unwrap_or(0));
                    }
                }
            }
            Body::Discovery(message) if current => context.outputs.push(Output::Discovery(message)),
            Body::Transit(pb::Transit { body: Some(body) }) if current => {
                context.outputs.push(Output::Transit(nonce, body));
            }
            _ => {}
        }
    }

    fn take_heartbeat(&mut self, context: &mut Context<'_>, author: PublicKey, heartbeat: &pb::Heartbeat) {
        let statement = heartbeat.statement.as_ref().and_then(read_statement);
        if let Some(statement) = statement.filter(|statement| statement.tenure >= self.their_tenure()) {
            self.record = Some(Record { statement, author });
        }
        let since = std::mem::replace(&mut self.heard.since, heartbeat.since);
        if since != heartbeat.since {
            if since != 0 {
                context.emit(
                    "peer_takeover",
                    format!("the peer has a new active, in tenure {}", heartbeat.since),
                );
            }
            self.updates.raise_floor(context.lease);
            self.inbound.pause(context.now);
            self.said.report = Default::default();
        }
        if heartbeat.floor_for == context.since.get() {
            self.heard.update_floor = Some(Cursor(heartbeat.update_floor));
        }
        if heartbeat.sessions.iter().any(|session| !session.ready) {
            self.said.heartbeat.hurry();
        }
        self.heard.recorded = heartbeat.recorded;
        self.heard.profile_digest = Some(heartbeat.profile_digest);
        self.sessions.hear(&heartbeat.sessions, heartbeat.quorum);
        self.inbound.hear(context.now, &heartbeat.paths);
    }
}
