//! Control messages in and out: nonces, duplicates, and the echo that makes each one a challenge.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use prost::Message;
use tango_consensus::lease::Dispenser;
use tango_proto::peer::{Control, control::Body};
use tango_wire::{Cursor, DirectionKeys, EdgeTime, Header, SessionId, control};

use super::{Context, Refusal};

/// An answer that takes longer doesn't count.
const CHALLENGE_LASTS: Duration = Duration::from_secs(4);
const NONCES_REMEMBERED: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Channel {
    nonces: Dispenser,
    challenges: VecDeque<(Cursor, EdgeTime)>,
    seen: BTreeSet<Cursor>,
    /// The highest nonce received, and when.
    newest: Option<(Cursor, EdgeTime)>,
}

pub(super) struct Received {
    pub nonce: Cursor,
    pub clock: EdgeTime,
    /// A time of ours after which the peer is known to have written this, if it is its newest message.
    pub written_after: Option<EdgeTime>,
    pub body: Option<Body>,
}

impl Channel {
    /// Pads the packet to `len` bytes if it can. `None` at the end of the lease.
    pub(super) fn seal(
        &mut self,
        context: &Context<'_>,
        (keys, session): (&DirectionKeys, SessionId),
        body: Body,
        len: usize,
    ) -> Option<Vec<u8>> {
        let (now, nonce) = (context.now, self.nonces.take(context.lease)?);
        while self.challenges.front().is_some_and(|&(_, sent)| now - sent > CHALLENGE_LASTS) {
            self.challenges.pop_front();
        }
        self.challenges.push_back((nonce, now));
        let (echo, held) = self.newest.map_or((0, 0), |(nonce, at)| (nonce.0, (now - at).as_nanos() as u64));
        let mut message = Control { clock: now.0, echo, held, body: Some(body), padding: Vec::new() };
        // A field's key, and a length that takes two bytes for any padding of 128 bytes or more.
        message.padding = vec![0; len.saturating_sub(control::OVERHEAD + message.encoded_len() + 3)];
        Some(control::seal(keys, session, nonce, &message.encode_to_vec()))
    }

    pub(super) fn open(
        &mut self,
        now: EdgeTime,
        keys: &DirectionKeys,
        header: &Header,
        payload: &[u8],
    ) -> Result<Received, Refusal> {
        let nonce = header.cursor;
        let plain = control::open(keys, header, payload).ok_or(Refusal::Forged)?;
        let forgotten = self.seen.len() == NONCES_REMEMBERED && self.seen.first() > Some(&nonce);
        if forgotten || !self.seen.insert(nonce) {
            return Err(Refusal::Duplicate);
        }
        if self.seen.len() > NONCES_REMEMBERED {
            self.seen.pop_first();
        }
        let message = Control::decode(&plain[..]).map_err(|_| Refusal::Malformed)?;
        let mut written_after = None;
        if self.seen.last() == Some(&nonce) {
            self.newest = Some((nonce, now));
            let echoed = self.challenges.iter().rev().find(|(sent, _)| sent.0 == message.echo);
            written_after = echoed.map(|&(_, sent)| now.min(sent + Duration::from_nanos(message.held)));
        }
        Ok(Received { nonce, clock: EdgeTime(message.clock), written_after, body: message.body })
    }

    pub(super) fn last_nonce(&self) -> Option<Cursor> {
        self.nonces.last()
    }
}
