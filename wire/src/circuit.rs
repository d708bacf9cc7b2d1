//! What a packet carries to get through waypoints, and to be recognised as one of two copies.
//!
//! A packet on a circuit is an ordinary one behind a stack of passes, one for each waypoint. Each waypoint
//! checks the first pass and takes it off, so the destination needs to know nothing of circuits.

use std::fmt;
use std::hash::Hasher;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;
use zeroize::Zeroizing;

use crate::{Cursor, Secret, VERSION};

pub const MAX_WAYPOINTS: usize = 3;
pub const PASS_LEN: usize = 20;
/// How many bytes one digest covers, which is also the length of its key.
pub const DIGEST_SPAN: usize = 1536;
pub const TWIN_LEN: usize = 12;
/// Stands where a header has its version and kind.
const PASS_MARK: u8 = VERSION << 4 | 8;
/// Stands where an inner packet has its IP version.
const TWIN_MARK: [u8; 4] = [0x10, 0, 0, 0];
/// NH multiplies words that are half a block apart.
const BLOCK_LEN: usize = 32;

/// The 24-bit number by which a waypoint finds a segment. The waypoint chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u32")]
pub struct Label(u32);

impl Label {
    pub fn get(self) -> u32 {
        self.0
    }
}

/// Keeps the low 24 bits.
impl From<u32> for Label {
    fn from(number: u32) -> Self {
        Self(number & 0x00ff_ffff)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:06x}", self.0)
    }
}

/// What a waypoint and the holder of one of its segments share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub label: Label,
    pub key: Secret,
}

impl Ticket {
    pub fn tag_key(&self) -> [u8; 16] {
        self.key.derive(b"tango 1 pass").short()
    }

    pub fn digest_key(&self) -> Zeroizing<[u8; DIGEST_SPAN]> {
        let mut key = Zeroizing::new([0; DIGEST_SPAN]);
        ChaCha20::new(self.key.derive(b"tango 1 digest").expose().into(), &[0; 12].into())
            .apply_keystream(&mut *key);
        key
    }

    /// `body` behind a pass that is good for it alone.
    pub fn seal(&self, serial: Cursor, body: &[u8]) -> Vec<u8> {
        let head = (u32::from(PASS_MARK) << 24 | self.label.0).to_be_bytes();
        let (serial, digest_key) = (serial.0.to_be_bytes(), self.digest_key());
        let mut hasher = SipHasher24::new_with_key(&self.tag_key());
        hasher.write(&[&head[..], &(body.len() as u32).to_le_bytes(), &serial].concat());
        body.chunks(DIGEST_SPAN).for_each(|span| hasher.write(&nh(&digest_key, span).to_le_bytes()));
        [&head[..], &serial, &hasher.finish().to_le_bytes(), body].concat()
    }
}

/// NH, the universal hash of UMAC, on little-endian words and padded with zeros.
fn nh(key: &[u8; DIGEST_SPAN], span: &[u8]) -> u64 {
    let word = |bytes: &[u8], at: usize| {
        u32::from_le_bytes(std::array::from_fn(|i| bytes.get(at + i).copied().unwrap_or(0)))
    };
    let keyed = |at: usize| u64::from(word(span, at).wrapping_add(word(key, at)));
    let firsts = (0..span.len()).step_by(BLOCK_LEN).flat_map(|at| (at..at + BLOCK_LEN / 2).step_by(4));
    firsts.fold(0, |sum, at| sum.wrapping_add(keyed(at) * keyed(at + BLOCK_LEN / 2)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pass {
    pub label: Label,
    pub serial: Cursor,
    pub authenticator: [u8; 8],
}

impl Pass {
    /// Splits a UDP payload into its passes, of which there may be none, and what follows. It verifies nothing.
    pub fn peel(mut packet: &[u8]) -> (Vec<Self>, &[u8]) {
        let mut passes = Vec::new();
        while let Some((pass @ &[PASS_MARK, a, b, c, ..], rest)) = packet.split_first_chunk::<PASS_LEN>() {
            let word = |at: usize| std::array::from_fn(|i| pass[at + i]);
            let (label, serial) = (u32::from_be_bytes([0, a, b, c]), u64::from_be_bytes(word(4)));
            passes.push(Self { label: Label(label), serial: Cursor(serial), authenticator: word(12) });
            packet = rest;
        }
        (passes, packet)
    }
}

/// The payload of both copies of a duplicated packet.
pub fn twin(number: Cursor, inner: &[u8]) -> Vec<u8> {
    [&TWIN_MARK[..], &number.0.to_be_bytes(), inner].concat()
}

/// Splits a data packet's payload into the number that it shares with its twin, if any, and the inner packet.
pub fn split_twin(payload: &[u8]) -> (Option<Cursor>, &[u8]) {
    let split = payload.strip_prefix(&TWIN_MARK).and_then(<[u8]>::split_first_chunk);
    split.map_or((None, payload), |(number, inner)| (Some(Cursor(u64::from_be_bytes(*number))), inner))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket(seed: u8) -> Ticket {
        Ticket { label: u32::from(seed).into(), key: Secret::new([seed; 32]) }
    }

    #[test]
    fn passes_come_off_in_the_order_of_the_waypoints() {
        let packet = ticket(1).seal(Cursor(9), &ticket(2).seal(Cursor(9), b"a header"));
        let (passes, rest) = Pass::peel(&packet);
        let read: Vec<_> = passes.iter().map(|pass| (pass.label.get(), pass.serial.0)).collect();
        assert_eq!((read, rest), (vec![(1, 9), (2, 9)], &b"a header"[..]));
        assert_eq!(Pass::peel(&packet[..PASS_LEN - 1]).0, []);
    }

    #[test]
    fn the_digest_pairs_each_word_with_the_fourth_after_it() {
        let mut key = [0; DIGEST_SPAN];
        (key[4], key[20], key[48]) = (1, 2, 7);
        let mut span = [0; 33];
        (span[4], span[20], span[32]) = (10, 20, 3);
        assert_eq!(nh(&key, &span), 11 * 22 + 3 * 7);
    }

    #[test]
    fn padding_with_zeros_changes_the_authenticator() {
        let of = |body: &[u8]| Pass::peel(&ticket(1).seal(Cursor(1), body)).0[0].authenticator;
        assert_ne!(of(b"body"), of(b"body\0"));
    }

    #[test]
    fn only_a_twin_has_a_number() {
        assert_eq!(split_twin(&twin(Cursor(5), b"\x45")), (Some(Cursor(5)), &b"\x45"[..]));
        assert_eq!(split_twin(&[0x45; 20]), (None, &[0x45; 20][..]));
    }
}
