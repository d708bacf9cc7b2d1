//! Long-lived keys and their text form, which is WireGuard's: 32 bytes in base64.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use x25519_dalek::StaticSecret;
use zeroize::{ZeroizeOnDrop, Zeroizing};

/// Never quotes the text, which may be a mistyped secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("a key is 44 characters of base64, and this is not base64")]
    NotBase64,
    #[error("a key is 32 bytes (44 characters of base64), and this is {0} bytes")]
    Length(usize),
}

fn decode(text: &str) -> Result<[u8; 32], KeyError> {
    let bytes = Zeroizing::new(STANDARD.decode(text.trim()).map_err(|_| KeyError::NotBase64)?);
    bytes.as_slice().try_into().map_err(|_| KeyError::Length(bytes.len()))
}

/// 32 secret bytes: wiped on drop, compared in constant time and never printed.
#[derive(Clone, ZeroizeOnDrop)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// The contents of a key file.
    pub fn to_base64(&self) -> Zeroizing<String> {
        Zeroizing::new(STANDARD.encode(self.0))
    }

    /// A key for the one purpose that `label` names: HKDF-SHA256 with no salt and `label` as the info.
    pub fn derive(&self, label: &[u8]) -> Self {
        let mut derived = Self([0; 32]);
        Hkdf::<Sha256>::new(None, &self.0).expand(label, &mut derived.0).expect("HKDF yields 32 bytes");
        derived
    }

    /// The first half, for SipHash.
    pub fn short(&self) -> [u8; 16] {
        std::array::from_fn(|i| self.0[i])
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Eq for Secret {}

impl FromStr for Secret {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        decode(text).map(Self)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The public half of an edge's identity.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(pub [u8; 32]);

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        decode(text).map(Self)
    }
}

impl TryFrom<String> for PublicKey {
    type Error = KeyError;

    fn try_from(text: String) -> Result<Self, KeyError> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> String {
        STANDARD.encode(key.0)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from(*self))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An edge's X25519 key pair.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    secret: Secret,
    public: PublicKey,
}

impl Identity {
    pub fn new(secret: Secret) -> Self {
        let public = x25519_dalek::PublicKey::from(&StaticSecret::from(secret.0));
        Self { secret, public: PublicKey(public.to_bytes()) }
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    pub(crate) fn secret(&self) -> &Secret {
        &self.secret
    }

    /// The secret that only this edge and the holder of `other` can compute.
    pub(crate) fn agree(&self, other: PublicKey) -> Secret {
        Secret(StaticSecret::from(self.secret.0).diffie_hellman(&other.0.into()).to_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_survive_their_text_form_and_secrets_never_print() {
        let secret = Secret::new([7; 32]);
        assert_eq!(format!("{}\r\n", *secret.to_base64()).parse(), Ok(secret.clone()));
        let identity = Identity::new(secret.clone());
        assert_eq!(identity.public().to_string().parse(), Ok(identity.public()));
        assert!(format!("{identity:?}").contains("Secret(..)"));
        assert_eq!("AAAA".parse::<PublicKey>(), Err(KeyError::Length(3)));
        assert_eq!("not a key".parse::<PublicKey>(), Err(KeyError::NotBase64));
    }
}
