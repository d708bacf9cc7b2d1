//! The envelope of control messages: ChaCha20-Poly1305, with a leased cursor as the nonce.

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{ChaCha20Poly1305, KeyInit};

use crate::{Cursor, DirectionKeys, HEADER_LEN, Header, Kind, SessionId};

/// What the envelope adds to a message.
pub const OVERHEAD: usize = HEADER_LEN + 16;

fn nonce(cursor: Cursor) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&cursor.0.to_be_bytes());
    nonce
}

/// The whole packet. `cursor` must never have sealed another message under these keys.
pub fn seal(keys: &DirectionKeys, session: SessionId, cursor: Cursor, message: &[u8]) -> Vec<u8> {
    let header = Header::new(Kind::Control, session, cursor).encode();
    let sealed = ChaCha20Poly1305::new(keys.control.expose().into())
        .encrypt(&nonce(cursor).into(), Payload { msg: message, aad: &header })
        .expect("a datagram is far below the cipher's limit");
    [&header[..], &sealed].concat()
}

/// `None` if the packet is not the peer's, or was changed on the way.
pub fn open(keys: &DirectionKeys, header: &Header, payload: &[u8]) -> Option<Vec<u8>> {
    ChaCha20Poly1305::new(keys.control.expose().into())
        .decrypt(&nonce(header.cursor).into(), Payload { msg: payload, aad: &header.encode() })
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Secret;

    #[test]
    fn a_message_opens_only_unchanged() {
        let keys = DirectionKeys::derive(Secret::new([3; 32]));
        let opened = |packet: &[u8]| Header::parse(packet).ok().and_then(|(h, rest)| open(&keys, &h, rest));
        let packet = seal(&keys, 5.into(), Cursor(77), b"hello");
        assert_eq!(packet.len(), OVERHEAD + 5);
        assert_eq!(opened(&packet).unwrap(), b"hello");
        for at in 0..packet.len() {
            let mut changed = packet.clone();
            changed[at] ^= 1;
            assert_eq!(opened(&changed), None, "byte {at}");
        }
    }
}
