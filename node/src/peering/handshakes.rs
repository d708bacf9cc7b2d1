//! Handshakes under way, in both roles. None of them changes a session until the peer is shown to be live.

use std::collections::VecDeque;
use std::time::Duration;

use prost::Message;
use tango_proto::peer::Handshake;
use tango_wire::book::Slot;
use tango_wire::handshake::{HandshakeError, Initiation, Pairing};
use tango_wire::{EdgeTime, Header, PublicKey, SessionId, SessionKeys, Signing, Statement, Tenure};

use super::messages::{read_statement, write_statement};
use super::repeater::Repeater;
use super::{Context, Output, Plan, Refusal};
use crate::config::fresh_secret;

/// Then the next attempt has a new ephemeral key, and tries the next pair of identities.
const ATTEMPT_LASTS: Duration = Duration::from_secs(2);
const ANSWER_LASTS: Duration = Duration::from_secs(10);
/// With `ANSWER_LASTS`, this limits the curve arithmetic that replayed first messages can cause.
const MOST_ANSWERS: usize = 64;
/// A first message arrives once on each path, and its answer goes on all paths.
const ANSWER_AGAIN_AFTER: Duration = Duration::from_millis(100);

/// A session as a handshake leaves it.
#[derive(Debug)]
pub(super) struct Agreed {
    pub id: SessionId,
    pub remote: SessionId,
    pub keys: SessionKeys,
    pub generation: u64,
    pub initiated_here: bool,
    pub our_key: PublicKey,
    pub their_key: PublicKey,
    pub signing: Signing,
    pub slot: Slot,
    /// Those of the plan that made it, which may have changed by the time that it is confirmed.
    pub terms: u64,
    /// The highest tenure of ours that the peer has on record.
    pub recorded: Option<Tenure>,
}

/// What this edge brings to a handshake.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub next_generation: u64,
    pub record: Option<Statement>,
}

#[derive(Debug)]
struct Attempt {
    id: SessionId,
    initiation: Initiation,
    /// Those of the plan whose offers `packet` carries.
    terms: u64,
    packet: Vec<u8>,
    started: EdgeTime,
    repeater: Repeater<()>,
}

#[derive(Debug)]
struct Answer {
    /// The tag of the first message.
    to: [u8; 8],
    packet: Vec<u8>,
    made: EdgeTime,
    sent: EdgeTime,
    /// Until the peer confirms it.
    session: Option<Agreed>,
}

#[derive(Debug, Default)]
pub(super) struct Handshakes {
    attempt: Option<Attempt>,
    unanswered: usize,
    answers: VecDeque<Answer>,
}

impl Handshakes {
    /// Keeps a handshake going. Call it for as long as a new session is wanted.
    pub(super) fn pursue(&mut self, context: &mut Context<'_>, plan: &Plan, standing: Standing) {
        let now = context.now;
        if self.attempt.take_if(|attempt| now - attempt.started > ATTEMPT_LASTS).is_some() {
            self.unanswered += 1;
        }
        self.attempt.take_if(|attempt| attempt.terms != plan.terms);
        if self.attempt.is_none()
            && let Some(pairing) = plan.pairings.iter().cycle().nth(self.unanswered % 4)
        {
            let id = context.session_ids.allocate(context.committed.id);
            let payload = payload(plan, id, standing.next_generation, standing.record);
            self.attempt =
                pairing.initiate(fresh_secret(), &payload).ok().map(|(initiation, packet)| Attempt {
                    id,
                    initiation,
                    terms: plan.terms,
                    packet,
                    started: now,
                    repeater: Repeater::default(),
                });
        }
        if let Some(attempt) = &mut self.attempt
            && attempt.repeater.is_due(now, (), ATTEMPT_LASTS)
        {
            context.outputs.push(Output::OnAllPaths(attempt.packet.clone()));
        }
    }

    pub(super) fn abandon(&mut self) {
        (self.attempt, self.unanswered) = (None, 0);
    }

    pub(super) fn answer(
        &mut self,
        context: &mut Context<'_>,
        plan: &Plan,
        standing: Standing,
        header: &Header,
        body: &[u8],
    ) -> Result<(), Refusal> {
        let now = context.now;
        let pairing = plan.pairings.iter().find(|pairing| pairing.hint() == header.cursor);
        let pairing =
            pairing.filter(|pairing| pairing.vouches_for(header, body)).ok_or(Refusal::HandshakeJunk)?;
        self.answers.retain(|answer| now - answer.made < ANSWER_LASTS);
        if let Some(answer) = self.answers.iter_mut().find(|answer| answer.to == header.tag) {
            if answer.session.is_none() || now - answer.sent < ANSWER_AGAIN_AFTER {
                return Err(Refusal::Duplicate);
            }
            answer.sent = now;
            context.outputs.push(Output::OnAllPaths(answer.packet.clone()));
            return Ok(());
        }
        if self.answers.len() == MOST_ANSWERS {
            return Err(Refusal::HandshakeLimited);
        }
        let (acceptance, theirs) = pairing.accept(fresh_secret(), header, body)?;
        let mut theirs = Handshake::decode(&theirs[..]).map_err(|_| Refusal::Malformed)?;
        theirs.generation = theirs.generation.max(standing.next_generation);
        let id = context.session_ids.allocate(context.committed.id);
        let ours = payload(plan, id, theirs.generation, standing.record);
        let (keys, packet) = acceptance.respond(theirs.session.into(), &ours)?;
        context.outputs.push(Output::OnAllPaths(packet.clone()));
        let session = Some(agreed(plan, pairing, id, keys, &theirs));
        self.answers.push_back(Answer { to: header.tag, packet, made: now, sent: now, session });
        Ok(())
    }

    pub(super) fn finish(&mut self, plan: &Plan, header: &Header, body: &[u8]) -> Result<Agreed, Refusal> {
        let attempt = self.attempt.as_ref().filter(|attempt| attempt.id == header.session);
        // After a change of settings, this edge would agree to something else than it offered.
        let attempt = attempt.filter(|attempt| attempt.terms == plan.terms);
        let Attempt { id, initiation, .. } = attempt.ok_or(Refusal::Duplicate)?;
        let (keys, theirs) = initiation.finish(header, body)?;
        let theirs = Handshake::decode(&theirs[..]).map_err(|_| Refusal::Malformed)?;
        let session =
            Agreed { initiated_here: true, ..agreed(plan, initiation.pairing(), *id, keys, &theirs) };
        self.abandon();
        Ok(session)
    }

    /// Hands over an answered session if `confirms` holds for its keys.
    pub(super) fn confirm(
        &mut self,
        id: SessionId,
        confirms: impl Fn(&SessionKeys) -> bool,
    ) -> Option<Agreed> {
        let mut sessions = self.answers.iter_mut().map(|answer| &mut answer.session);
        sessions.find_map(|session| session.take_if(|session| session.id == id && confirms(&session.keys)))
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = SessionId> {
        let answered = self.answers.iter().filter_map(|answer| Some(answer.session.as_ref()?.id));
        answered.chain(self.attempt.as_ref().map(|attempt| attempt.id))
    }
}

impl From<HandshakeError> for Refusal {
    fn from(error: HandshakeError) -> Self {
        match error {
            HandshakeError::Junk => Self::HandshakeJunk,
            HandshakeError::Refused => Self::HandshakeRefused,
        }
    }
}

fn payload(plan: &Plan, id: SessionId, generation: u64, record: Option<Statement>) -> Vec<u8> {
    let book = plan.peer.signing == Signing::Book;
    let slot_shift = if plan.peer.book_slot.is_default() { 0 } else { plan.peer.book_slot.shift() };
    Handshake { session: id.get(), generation, book, slot_shift, record: record.map(write_statement) }
        .encode_to_vec()
}

fn agreed(plan: &Plan, pairing: &Pairing, id: SessionId, keys: SessionKeys, theirs: &Handshake) -> Agreed {
    let record = theirs.record.as_ref().and_then(read_statement);
    let ours = record.filter(|record| plan.identities.iter().any(|identity| record.is_by(identity)));
    let signing = if theirs.book { plan.peer.signing } else { Signing::Packet };
    let offered =
        Slot::from_shift(theirs.slot_shift).filter(|_| signing == Signing::Book).unwrap_or_default();
    Agreed {
        id,
        remote: theirs.session.into(),
        keys,
        generation: theirs.generation,
        initiated_here: false,
        our_key: pairing.identity().public(),
        their_key: pairing.peer(),
        signing,
        slot: offered.min(plan.peer.book_slot),
        terms: plan.terms,
        recorded: ours.map(|record| record.tenure),
    }
}
