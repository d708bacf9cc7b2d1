//! The key schedule: from a handshake's two secrets to one key for each purpose and direction.

use crate::Secret;

/// The keys of one direction of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirectionKeys {
    root: Secret,
    /// SipHash key of `packet` tags.
    pub tag: Secret,
    /// ChaCha20 key of books.
    pub book: Secret,
    /// SipHash key of pads.
    pub pad: Secret,
    /// ChaCha20 key of the sparse code tables.
    pub codes: Secret,
    /// ChaCha20-Poly1305 key of control messages.
    pub control: Secret,
}

impl DirectionKeys {
    pub fn derive(root: Secret) -> Self {
        Self {
            tag: root.derive(b"tango 1 tag"),
            book: root.derive(b"tango 1 book"),
            pad: root.derive(b"tango 1 pad"),
            codes: root.derive(b"tango 1 codes"),
            control: root.derive(b"tango 1 control"),
            root,
        }
    }

    /// All that must be stored to derive these keys again.
    pub fn root(&self) -> &Secret {
        &self.root
    }
}

/// Both directions of a session, as one edge sees them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionKeys {
    pub send: DirectionKeys,
    pub receive: DirectionKeys,
}

impl SessionKeys {
    pub fn derive(send: Secret, receive: Secret) -> Self {
        Self { send: DirectionKeys::derive(send), receive: DirectionKeys::derive(receive) }
    }

    /// The same session as the peer sees it.
    pub fn reversed(&self) -> Self {
        Self { send: self.receive.clone(), receive: self.send.clone() }
    }
}
