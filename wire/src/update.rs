//! Route updates: an index, and a pad XOR a sparse class code and a sparse path code.

use std::hash::Hasher;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;

use crate::book::{BLOCK_LEN, keystream};
use crate::{ClassId, Cursor, DirectionKeys, Header, Kind, MAX_CLASSES, MAX_PATHS, PathId, SessionId};

/// The path that a class rides, and the index of the update that put it there. The higher index wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub path: PathId,
    pub index: Cursor,
}

/// The secret 32-bit code of each class and path.
///
/// With public codes, XORing the difference of two into an update would turn it into another valid one.
pub struct Codes {
    pub classes: [u32; MAX_CLASSES],
    pub paths: [u32; MAX_PATHS],
}

impl Codes {
    pub fn derive(keys: &DirectionKeys) -> Self {
        let mut codes = Vec::with_capacity(MAX_CLASSES + MAX_PATHS);
        for word in keystream::<BLOCK_LEN>(&keys.codes, [0; 12]).as_chunks().0 {
            let code = u32::from_be_bytes(*word);
            if codes.len() < MAX_CLASSES + MAX_PATHS && !codes.contains(&code) {
                codes.push(code);
            }
        }
        Self {
            classes: std::array::from_fn(|class| codes[class]),
            paths: std::array::from_fn(|path| codes[MAX_CLASSES + path]),
        }
    }
}

/// The pad at `index`: SipHash-2-4 in counter mode.
pub fn pad(keys: &DirectionKeys, index: Cursor) -> u64 {
    let mut hasher = SipHasher24::new_with_key(&keys.pad.short());
    hasher.write(&index.0.to_le_bytes());
    hasher.finish()
}

/// The whole update, which is a header with no payload.
pub fn seal(keys: &DirectionKeys, session: SessionId, class: ClassId, assignment: Assignment) -> Header {
    let codes = Codes::derive(keys);
    let plain =
        u64::from(codes.classes[class.index()]) << 32 | u64::from(codes.paths[assignment.path.index()]);
    let tag = (plain ^ pad(keys, assignment.index)).to_be_bytes();
    Header { tag, ..Header::new(Kind::RouteUpdate, session, assignment.index) }
}

/// `None` if the update is not the peer's, or was changed on the way.
pub fn open(keys: &DirectionKeys, header: &Header) -> Option<(ClassId, Assignment)> {
    let codes = Codes::derive(keys);
    let plain = u64::from_be_bytes(header.tag) ^ pad(keys, header.cursor);
    let class = ClassId::new(codes.classes.iter().position(|&code| code == (plain >> 32) as u32)?)?;
    let path = PathId::new(codes.paths.iter().position(|&code| code == plain as u32)?)?;
    Some((class, Assignment { path, index: header.cursor }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Secret;

    #[test]
    fn every_class_and_path_opens_and_no_flipped_bit_does() {
        let keys = DirectionKeys::derive(Secret::new([3; 32]));
        for (class, path) in ClassId::all().zip(PathId::all().collect::<Vec<_>>().into_iter().rev()) {
            let assignment = Assignment { path, index: Cursor(1 << 40 | u64::from(class.get())) };
            let header = seal(&keys, 9.into(), class, assignment);
            assert_eq!(open(&keys, &header), Some((class, assignment)));
            for bit in 0..64 {
                let tag = (u64::from_be_bytes(header.tag) ^ 1 << bit).to_be_bytes();
                assert_eq!(open(&keys, &Header { tag, ..header }), None);
                assert_eq!(
                    open(&keys, &Header { cursor: Cursor(header.cursor.0 ^ 1 << bit), ..header }),
                    None
                );
            }
        }
    }
}
