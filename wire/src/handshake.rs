//! Noise KK between two edges' identities, in two packets.
//!
//! Each packet's header names the pairing and carries a SipHash tag under a key that only the two edges
//! have. Junk therefore costs its receiver one look-up and at most one short hash, and no curve arithmetic.

use snow::HandshakeState;
use subtle::ConstantTimeEq;

use crate::{Cursor, Header, Identity, Kind, PublicKey, Secret, SessionId, SessionKeys, tag};

const PATTERN: &str = "Noise_KKpsk2_25519_ChaChaPoly_BLAKE2s";
const PROLOGUE: &[u8] = b"tango 1";
/// An ephemeral key and the payload's Poly1305 tag.
const NOISE_OVERHEAD: usize = 32 + 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandshakeError {
    #[error("the packet does not come from this peer")]
    Junk,
    #[error("the handshake does not decrypt: check that both edges have the same pre-shared key, or none")]
    Refused,
}

impl From<snow::Error> for HandshakeError {
    fn from(_: snow::Error) -> Self {
        Self::Refused
    }
}

/// One of our identities and one of a peer's.
#[derive(Clone, Debug)]
pub struct Pairing {
    identity: Identity,
    peer: PublicKey,
    preshared: Secret,
    send: Secret,
    receive: Secret,
}

impl Pairing {
    pub fn new(identity: Identity, peer: PublicKey, preshared: Option<Secret>) -> Self {
        let shared = identity.agree(peer);
        let from = |sender: PublicKey| shared.derive(&[&b"tango 1 handshake"[..], &sender.0].concat());
        Self {
            send: from(identity.public()),
            receive: from(peer),
            preshared: preshared.unwrap_or(Secret::new([0; 32])),
            identity,
            peer,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn peer(&self) -> PublicKey {
        self.peer
    }

    /// The cursor field of every handshake packet that the peer sends in this pairing.
    pub fn hint(&self) -> Cursor {
        hint(&self.receive)
    }

    /// The cheap check. It passes for the peer's packets, replayed ones included.
    pub fn vouches_for(&self, header: &Header, body: &[u8]) -> bool {
        tag::compute(&self.receive, header, body).ct_eq(&header.tag).into()
    }

    /// Makes the first packet. `ephemeral` must be fresh and random.
    pub fn initiate(
        &self,
        ephemeral: Secret,
        payload: &[u8],
    ) -> Result<(Initiation, Vec<u8>), HandshakeError> {
        let initiation = Initiation { pairing: self.clone(), ephemeral, payload: payload.to_vec() };
        let (_, message) = initiation.first_message()?;
        Ok((initiation, self.frame(Kind::HandshakeInit, SessionId::default(), &message)))
    }

    /// Reads a first packet and returns its payload, which may be a replay. `ephemeral` must be fresh.
    pub fn accept(
        &self,
        ephemeral: Secret,
        header: &Header,
        body: &[u8],
    ) -> Result<(Acceptance<'_>, Vec<u8>), HandshakeError> {
        let mut noise = self.builder(&ephemeral)?.build_responder()?;
        let payload = self.read(&mut noise, header, body)?;
        Ok((Acceptance { pairing: self, noise }, payload))
    }

    fn builder<'a>(&'a self, ephemeral: &'a Secret) -> Result<snow::Builder<'a>, snow::Error> {
        // Despite its name, this call is how snow takes randomness from its caller.
        snow::Builder::new(PATTERN.parse()?)
            .fixed_ephemeral_key_for_testing_only(ephemeral.expose())
            .prologue(PROLOGUE)?
            .local_private_key(self.identity.secret().expose())?
            .remote_public_key(&self.peer.0)?
            .psk(2, self.preshared.expose())
    }

    fn frame(&self, kind: Kind, session: SessionId, message: &[u8]) -> Vec<u8> {
        let mut header = Header::new(kind, session, hint(&self.send));
        header.tag = tag::compute(&self.send, &header, message);
        [&header.encode()[..], message].concat()
    }

    fn read(
        &self,
        noise: &mut HandshakeState,
        header: &Header,
        body: &[u8],
    ) -> Result<Vec<u8>, HandshakeError> {
        if !self.vouches_for(header, body) {
            return Err(HandshakeError::Junk);
        }
        let mut payload = vec![0; body.len()];
        let len = noise.read_message(body, &mut payload)?;
        payload.truncate(len);
        Ok(payload)
    }
}

fn hint(key: &Secret) -> Cursor {
    Cursor(u64::from_be_bytes(std::array::from_fn(|i| key.expose()[24 + i])))
}

fn write(noise: &mut HandshakeState, payload: &[u8]) -> Result<Vec<u8>, snow::Error> {
    let mut message = vec![0; NOISE_OVERHEAD + payload.len()];
    noise.write_message(payload, &mut message)?;
    Ok(message)
}

/// The keys for initiator to responder, and back.
fn split(mut noise: HandshakeState) -> SessionKeys {
    let (forward, back) = noise.dangerously_get_raw_split();
    SessionKeys::derive(Secret::new(forward), Secret::new(back))
}

/// A handshake that awaits its response.
#[derive(Debug)]
pub struct Initiation {
    pairing: Pairing,
    ephemeral: Secret,
    payload: Vec<u8>,
}

impl Initiation {
    pub fn pairing(&self) -> &Pairing {
        &self.pairing
    }

    /// Reads a response. A refused one changes nothing, so the real one can still follow.
    pub fn finish(&self, header: &Header, body: &[u8]) -> Result<(SessionKeys, Vec<u8>), HandshakeError> {
        let (mut noise, _) = self.first_message()?;
        let payload = self.pairing.read(&mut noise, header, body)?;
        Ok((split(noise), payload))
    }

    fn first_message(&self) -> Result<(HandshakeState, Vec<u8>), snow::Error> {
        let mut noise = self.pairing.builder(&self.ephemeral)?.build_initiator()?;
        let message = write(&mut noise, &self.payload)?;
        Ok((noise, message))
    }
}

/// A handshake whose first packet has been read.
pub struct Acceptance<'a> {
    pairing: &'a Pairing,
    noise: HandshakeState,
}

impl Acceptance<'_> {
    /// Makes the second packet, addressed to the session id that the initiator chose.
    pub fn respond(
        mut self,
        to: SessionId,
        payload: &[u8],
    ) -> Result<(SessionKeys, Vec<u8>), HandshakeError> {
        let message = write(&mut self.noise, payload)?;
        Ok((split(self.noise).reversed(), self.pairing.frame(Kind::HandshakeResponse, to, &message)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(byte: u8) -> Secret {
        Secret::new([byte; 32])
    }

    fn pairing(ours: u8, theirs: u8, preshared: Option<u8>) -> Pairing {
        Pairing::new(
            Identity::new(secret(ours)),
            Identity::new(secret(theirs)).public(),
            preshared.map(secret),
        )
    }

    fn run(x: &Pairing, y: &Pairing) -> Result<(SessionKeys, SessionKeys), HandshakeError> {
        let (initiation, first) = x.initiate(secret(10), b"ping")?;
        let (header, body) = Header::parse(&first).unwrap();
        let (acceptance, payload) = y.accept(secret(11), &header, body)?;
        assert_eq!((header.cursor, &payload[..]), (y.hint(), &b"ping"[..]));
        let (y_keys, second) = acceptance.respond(7.into(), b"pong")?;
        let (header, body) = Header::parse(&second).unwrap();
        assert_eq!(initiation.finish(&header, &body[1..]).unwrap_err(), HandshakeError::Junk);
        let (x_keys, payload) = initiation.finish(&header, body)?;
        assert_eq!(payload, b"pong");
        Ok((x_keys, y_keys))
    }

    #[test]
    fn both_edges_reach_the_same_keys_and_each_direction_has_its_own() {
        for preshared in [None, Some(5)] {
            let (x, y) = run(&pairing(1, 2, preshared), &pairing(2, 1, preshared)).unwrap();
            assert_eq!(x, y.reversed());
            assert_ne!(x.send, x.receive);
        }
    }

    #[test]
    fn a_stranger_a_reflection_and_a_wrong_preshared_key_are_refused() {
        assert_eq!(run(&pairing(3, 2, None), &pairing(2, 1, None)), Err(HandshakeError::Junk));
        assert_eq!(run(&pairing(1, 2, None), &pairing(1, 2, None)), Err(HandshakeError::Junk));
        assert_eq!(run(&pairing(1, 2, Some(5)), &pairing(2, 1, None)), Err(HandshakeError::Refused));
    }
}
