//! The least of `docs/protocol.md` that keeps a real daemon's pairing live.
//!
//! It answers handshakes, signs probes in `packet` mode, and sends heartbeats, reports and a profile, with a
//! copy for each path. It calls a path up once a message has come on it. It measures nothing and forwards nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use prost::Message;
use sha2::{Digest, Sha256};
use tango_proto::peer::{self as pb, control::Body};
use tango_wire::handshake::Pairing;
use tango_wire::update::{self, Assignment};
use tango_wire::{
    ClassId, Cursor, EdgeTime, Header, Identity, Kind, PathId, PublicKey, Secret, SessionId, SessionKeys,
    Statement, Tenure, control, tag,
};

use super::CLASSES;
use super::crowd::PATHS;

const SPEAK_EVERY: Duration = Duration::from_millis(900);
const ANSWER_AGAIN_AFTER: Duration = Duration::from_millis(200);

pub(super) struct Extra {
    pairing: Pairing,
    id: SessionId,
    statement: Statement,
    /// The tag of the first message last answered, the answer, and when it was sent.
    answer: Option<([u8; 8], Vec<u8>, EdgeTime)>,
    session: Option<(SessionId, SessionKeys)>,
    nonce: Cursor,
    sequence: Cursor,
    spoke: EdgeTime,
    /// The highest nonce received, and when.
    newest: (Cursor, EdgeTime),
    heartbeat: pb::Heartbeat,
    profile_digest: u64,
    paths: BTreeSet<u8>,
    sizes: BTreeMap<u32, u32>,
    classes: BTreeMap<ClassId, Assignment>,
}

fn digest(profile: &pb::Profile) -> u64 {
    Sha256::digest(profile.encode_to_vec()).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl Extra {
    pub(super) fn new(number: u8, gateway: PublicKey) -> Self {
        let (identity, tenure) =
            (Identity::new(Secret::new(rand::random())), Tenure::new(1).unwrap_or_default());
        Self {
            statement: Statement::new(&identity, tenure),
            pairing: Pairing::new(identity, gateway, None),
            id: SessionId::from(u32::from(number) + 1),
            answer: None,
            session: None,
            nonce: tenure.start(),
            sequence: tenure.start(),
            spoke: EdgeTime::default(),
            newest: Default::default(),
            heartbeat: pb::Heartbeat::default(),
            profile_digest: 0,
            paths: BTreeSet::new(),
            sizes: BTreeMap::new(),
            classes: BTreeMap::new(),
        }
    }

    pub(super) fn number_of(session: SessionId) -> usize {
        (session.get() as usize).wrapping_sub(1)
    }

    pub(super) fn public_key(&self) -> PublicKey {
        self.pairing.identity().public()
    }

    pub(super) fn is_hinted(&self, hint: Cursor) -> bool {
        self.pairing.hint() == hint
    }

    /// Returns the answer to a handshake. Everything else is answered in turn.
    pub(super) fn receive(
        &mut self,
        now: EdgeTime,
        path: u8,
        header: &Header,
        body: &[u8],
    ) -> Option<Vec<u8>> {
        if header.kind == Kind::HandshakeInit {
            return self.answer(now, header, body);
        }
        let keys = &self.session.as_ref()?.1.receive;
        self.paths.insert(path);
        match header.kind {
            Kind::RouteUpdate => self.classes.extend(update::open(keys, header)),
            Kind::Control if header.cursor > self.newest.0 => {
                let message = pb::Control::decode(&control::open(keys, header, body)?[..]).ok()?;
                self.newest = (header.cursor, now);
                match message.body? {
                    Body::Heartbeat(heartbeat) => self.heartbeat = heartbeat,
                    Body::Profile(profile) => self.profile_digest = digest(&profile),
                    Body::SizeProbe(pb::SizeProbe { path, size }) => {
                        self.sizes.entry(path).and_modify(|most| *most = size.max(*most)).or_insert(size);
                    }
                    _ => {}
                }
            }
            _ => {}
        }
        None
    }

    fn answer(&mut self, now: EdgeTime, header: &Header, body: &[u8]) -> Option<Vec<u8>> {
        if let Some((_, packet, sent)) = self.answer.as_mut().filter(|(to, ..)| *to == header.tag) {
            return (now - *sent > ANSWER_AGAIN_AFTER).then(|| packet.clone()).inspect(|_| *sent = now);
        }
        let (acceptance, theirs) = self.pairing.accept(Secret::new(rand::random()), header, body).ok()?;
        let theirs = pb::Handshake::decode(&theirs[..]).ok()?;
        let ours =
            pb::Handshake { session: self.id.get(), generation: theirs.generation, ..Default::default() };
        let (keys, packet) = acceptance.respond(theirs.session.into(), &ours.encode_to_vec()).ok()?;
        self.session = Some((theirs.session.into(), keys));
        self.answer = Some((header.tag, packet.clone(), now));
        Some(packet)
    }

    /// A round of probes, and the messages that are due.
    pub(super) fn take_turn(&mut self, now: EdgeTime) -> Vec<Vec<u8>> {
        let bodies = self.due(now);
        let Some((remote, keys)) = self.session.as_ref().filter(|_| self.newest.0.0 > 0) else {
            return Vec::new();
        };
        self.sequence.0 += 1;
        let probe = |path| {
            let header = Header {
                path,
                timestamp: now.timestamp(),
                ..Header::new(Kind::Probe, *remote, self.sequence)
            };
            Header { tag: tag::compute(&keys.send.tag, &header, &[]), ..header }.encode().to_vec()
        };
        let mut packets: Vec<_> = PathId::all().take(PATHS.into()).map(probe).collect();
        for body in bodies {
            self.nonce.0 += 1;
            let (echo, held) = (self.newest.0.0, (now - self.newest.1).as_nanos() as u64);
            let message = pb::Control { clock: now.0, echo, held, body: Some(body), padding: Vec::new() };
            packets.extend(vec![
                control::seal(&keys.send, *remote, self.nonce, &message.encode_to_vec());
                PATHS.into()
            ]);
        }
        packets
    }

    fn due(&mut self, now: EdgeTime) -> Vec<Body> {
        let mut bodies = Vec::new();
        let sizes = std::mem::take(&mut self.sizes).into_iter();
        let probes: Vec<_> = sizes.map(|(path, size)| pb::SizeProbe { path, size }).collect();
        if !probes.is_empty() {
            bodies.push(Body::SizesSeen(pb::SizesSeen { probes }));
        }
        if let Some((remote, _)) = self.session.as_ref().filter(|_| now - self.spoke >= SPEAK_EVERY) {
            bodies.extend([Body::Heartbeat(self.standing(*remote)), Body::Report(self.report())]);
            let profile = pb::Profile {
                classes: vec![Default::default(); usize::from(CLASSES) + 1],
                addresses: Vec::new(),
            };
            bodies.extend(
                (digest(&profile) != self.heartbeat.profile_digest).then_some(Body::Profile(profile)),
            );
            self.spoke = now;
        }
        bodies
    }

    fn standing(&self, remote: SessionId) -> pb::Heartbeat {
        let Statement { tenure, mac } = self.statement;
        let position = |path| pb::Position { path, confirmed: true, last: self.sequence.0, before: 0 };
        pb::Heartbeat {
            statement: Some(pb::Statement { tenure: tenure.get(), mac: mac.into() }),
            since: tenure.get(),
            recorded: self.heartbeat.statement.as_ref().map_or(0, |statement| statement.tenure),
            quorum: true,
            sessions: vec![pb::SessionState {
                id: remote.get(),
                ready: true,
                committed: true,
                sending: true,
            }],
            profile_digest: self.profile_digest,
            update_floor: tenure.start().0,
            floor_for: self.heartbeat.since,
            paths: (0..PATHS.into()).map(position).collect(),
        }
    }

    fn report(&self) -> pb::Report {
        let path = |&path: &u8| pb::PathReport { path: path.into(), up: true, ..Default::default() };
        let class = |(class, to): (&ClassId, &Assignment)| pb::ClassReport {
            class: class.get().into(),
            path: to.path.get().into(),
            index: to.index.0,
            committed: true,
        };
        pb::Report {
            paths: self.paths.iter().map(path).collect(),
            classes: self.classes.iter().map(class).collect(),
        }
    }
}
