//! The secret that an edge's members share, under which everything secret is sealed before it is replicated.

use std::iter;

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use tango_wire::Secret;
use zeroize::Zeroizing;

use crate::state::Sealed;

const NONCE_LEN: usize = 24;

#[derive(Clone, Debug)]
pub struct ClusterKey {
    current: Secret,
    former: Option<Secret>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a stored secret is damaged, or was sealed under another cluster key")]
pub struct UnsealError;

impl ClusterKey {
    pub fn new(secret: Secret) -> Self {
        Self { current: secret, former: None }
    }

    /// Also opens secrets, stores and backups made under `former`. A store that is opened passes to the new key.
    pub fn with_former(self, former: Secret) -> Self {
        Self { former: Some(former), ..self }
    }

    /// XChaCha20-Poly1305. Its nonce is long enough to draw at random, so members need no shared counter.
    pub fn seal(&self, secret: &[u8]) -> Sealed {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let sealed =
            cipher(&self.current).encrypt(&nonce.into(), secret).expect("far below the cipher's size limit");
        Sealed([&nonce[..], &sealed].concat())
    }

    pub fn open(&self, sealed: &Sealed) -> Result<Zeroizing<Vec<u8>>, UnsealError> {
        let (nonce, sealed) = sealed.0.split_first_chunk::<NONCE_LEN>().ok_or(UnsealError)?;
        iter::once(&self.current)
            .chain(&self.former)
            .find_map(|key| cipher(key).decrypt(nonce.into(), sealed).ok())
            .map(Zeroizing::new)
            .ok_or(UnsealError)
    }

    /// A key for the one purpose that `label` names.
    pub fn derive(&self, label: impl AsRef<[u8]>) -> Secret {
        self.current.derive(label.as_ref())
    }
}

fn cipher(key: &Secret) -> XChaCha20Poly1305 {
    XChaCha20Poly1305::new(key.derive(b"tango 1 seal").expose().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(byte: u8) -> ClusterKey {
        ClusterKey::new(Secret::new([byte; 32]))
    }

    #[test]
    fn only_the_same_key_opens_and_only_what_is_unchanged() {
        let sealed = key(1).seal(b"session");
        assert_eq!(**key(1).open(&sealed).unwrap(), *b"session");
        assert_ne!(sealed, key(1).seal(b"session"));
        assert_eq!(key(2).open(&sealed), Err(UnsealError));
        for at in 0..sealed.0.len() {
            let mut changed = sealed.clone();
            changed.0[at] ^= 1;
            assert_eq!(key(1).open(&changed), Err(UnsealError));
            assert_eq!(key(1).open(&Sealed(sealed.0[..at].to_vec())), Err(UnsealError));
        }
    }

    #[test]
    fn a_former_key_opens_but_never_seals() {
        let both = key(2).with_former(Secret::new([1; 32]));
        assert_eq!(**both.open(&key(1).seal(b"old")).unwrap(), *b"old");
        assert_eq!(key(1).open(&both.seal(b"new")), Err(UnsealError));
    }
}
