//! The `packet` signing mode: SipHash-2-4 over the header and the whole payload.

use std::hash::Hasher;

use siphasher::sip::SipHasher24;

use crate::header::TAG_AT;
use crate::{Header, Secret};

/// The tag for `header` and `payload`. The header's own tag field is not part of it.
pub fn compute(key: &Secret, header: &Header, payload: &[u8]) -> [u8; 8] {
    let mut hasher = SipHasher24::new_with_key(&key.short());
    hasher.write(&header.encode()[..TAG_AT]);
    // Starts the payload on one of SipHash's 8-byte words, so that the kernel hashes it in place.
    hasher.write(&[0; 4]);
    hasher.write(payload);
    hasher.finish().to_le_bytes()
}
