//! What members tell each other, and its authenticated form.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use tango_wire::{Secret, Tenure};

use super::clock::Reading;
use super::{Unfit, Uptime};
use crate::state::Holder;

/// What a member says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub holder: Holder,
    pub priority: u32,
    pub witness: bool,
    pub unfit: Option<Unfit>,
    /// The last appointment that it has applied.
    pub committed: Claim,
    /// Whether it has announced the floating addresses and still answers for them.
    pub serving: bool,
    /// The era of the edge clock that it has.
    pub era: Option<Tenure>,
}

/// A committed appointment. It stays true for ever, so a replayed one misleads nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub tenure: Tenure,
    /// The holder's.
    pub incarnation: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub to: String,
    pub report: Report,
    /// Grows with each hello of an incarnation, so it is the counter against replay too.
    pub(super) sent: Uptime,
    /// The sender's own, so that a change of settings can't make it look dead.
    pub(super) patience: Duration,
    pub(super) echo: Option<Echo>,
    pub(super) clock: Option<Reading>,
}

/// The last hello that the sender had from the recipient.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Echo {
    pub(super) incarnation: u64,
    /// On the clock of the one who is echoed.
    pub(super) sent: Uptime,
    /// On the clock of the one who echoes.
    pub(super) received: Uptime,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Hello(Hello),
    Claim(Claim),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is too short or isn't from Tango")]
    Malformed,
    #[error("it has format {0}: upgrade the older member")]
    Format(u8),
    #[error("it is from another cluster, or the members' key files differ")]
    Inauthentic,
}

const FORMAT: u8 = 1;
const MAC_LEN: usize = 16;

/// Authenticates messages as: format (1 byte), length (2), JSON, then HMAC-SHA256 of those, cut to 16 bytes.
pub struct Signer(Secret);

impl Signer {
    /// The label under which the `key` of [`Self::new`] is derived from the cluster key.
    pub const LABEL: &[u8] = b"tango 1 succession";

    /// The cluster's id is part of the key, because tenures from before a restore mean nothing after it.
    pub fn new(key: &Secret, cluster_id: &[u8]) -> Self {
        Self(key.derive(cluster_id))
    }

    pub fn sign(&self, message: &Message) -> Vec<u8> {
        let body = serde_json::to_vec(message).expect("messages have no maps, so they always serialise");
        let mut bytes = vec![FORMAT];
        bytes.extend(u16::try_from(body.len()).unwrap_or(u16::MAX).to_be_bytes());
        bytes.extend(body);
        let mac = self.hmac(&bytes).finalize().into_bytes();
        bytes.extend(&mac[..MAC_LEN]);
        bytes
    }

    /// Ignores what follows the message, such as a frame's padding.
    pub fn verify(&self, bytes: &[u8]) -> Result<Message, Unreadable> {
        let &[format, high, low] = bytes.first_chunk().ok_or(Unreadable::Malformed)?;
        let length = 3 + usize::from(u16::from_be_bytes([high, low]));
        let (signed, rest) = bytes.split_at_checked(length).ok_or(Unreadable::Malformed)?;
        let mac = rest.get(..MAC_LEN).ok_or(Unreadable::Malformed)?;
        self.hmac(signed).verify_truncated_left(mac).map_err(|_| Unreadable::Inauthentic)?;
        if format != FORMAT {
            return Err(Unreadable::Format(format));
        }
        serde_json::from_slice(&signed[3..]).map_err(|_| Unreadable::Malformed)
    }

    fn hmac(&self, bytes: &[u8]) -> Hmac<Sha256> {
        Hmac::<Sha256>::new_from_slice(self.0.expose())
            .expect("HMAC takes any key length")
            .chain_update(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signer(key: u8, cluster: &[u8]) -> Signer {
        Signer::new(&Secret::new([key; 32]), cluster)
    }

    const CLAIM: Message = Message::Claim(Claim { tenure: Tenure::MAX, incarnation: u64::MAX });

    #[test]
    fn a_message_holds_only_under_its_key_and_cluster() {
        let mut bytes = signer(1, b"a").sign(&CLAIM);
        bytes.extend([0; 9]);
        assert_eq!(signer(1, b"a").verify(&bytes), Ok(CLAIM));
        assert_eq!(signer(2, b"a").verify(&bytes), Err(Unreadable::Inauthentic));
        assert_eq!(signer(1, b"b").verify(&bytes), Err(Unreadable::Inauthentic));
    }

    #[test]
    fn no_changed_or_shortened_message_verifies() {
        let signer = signer(1, b"a");
        let bytes = signer.sign(&CLAIM);
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(signer.verify(&changed).is_err(), "byte {at} changed");
            assert!(signer.verify(&bytes[..at]).is_err(), "cut to {at} bytes");
        }
    }
}
