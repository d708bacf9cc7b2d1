//! The `book` signing mode: signatures computed ahead of the packets that carry them.
//!
//! For each key, tenure and path there are two books, both ChaCha20 keystream cut into blocks. One gives
//! 32 bits for each [`Slot`] of time, the other one bit for each sequence number.

use std::fmt;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use serde::{Deserialize, Serialize};

use crate::{Cursor, Header, PathId, Secret, Tenure, Timestamp};

pub const BLOCK_LEN: usize = 4096;
/// A block of the time book covers 2^10 slots.
pub const TIME_BLOCK_SHIFT: u32 = 10;
/// A block of the sequence book covers 2^15 sequence numbers.
pub const SEQUENCE_BLOCK_SHIFT: u32 = 15;

/// How long one time signature lasts, by a round name: 1 ms is 2^10 ticks, or 1.05 ms.
///
/// A timestamp can be shifted unnoticed within its slot, so the longer slot, which orders higher, is weaker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Slot {
    #[default]
    #[serde(rename = "1ms")]
    Ms1 = 10,
    #[serde(rename = "4ms")]
    Ms4 = 12,
    #[serde(rename = "16ms")]
    Ms16 = 14,
    #[serde(rename = "64ms")]
    Ms64 = 16,
    #[serde(rename = "256ms")]
    Ms256 = 18,
}

impl Slot {
    /// Shortest first.
    pub const ALL: [Self; 5] = [Self::Ms1, Self::Ms4, Self::Ms16, Self::Ms64, Self::Ms256];
    pub const LONGEST: Self = Self::Ms256;

    /// The base-2 logarithm of its length in ticks.
    pub const fn shift(self) -> u32 {
        self as u32
    }

    pub fn from_shift(shift: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|slot| slot.shift() == shift)
    }

    /// Which 32-bit word of the time book signs `timestamp`.
    pub fn number(self, timestamp: Timestamp) -> u64 {
        timestamp.ticks() >> self.shift()
    }

    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ms", 1 << (self.shift() - Self::Ms1.shift()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Book {
    Time = 0,
    Sequence = 1,
}

/// Names one block among those of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    pub book: Book,
    pub path: PathId,
    pub tenure: Tenure,
    pub number: u32,
}

impl BlockId {
    pub fn of_time(path: PathId, tenure: Tenure, slot: Slot, timestamp: Timestamp) -> Self {
        Self { book: Book::Time, path, tenure, number: (slot.number(timestamp) >> TIME_BLOCK_SHIFT) as u32 }
    }

    pub fn of_sequence(path: PathId, sequence: Cursor) -> Self {
        let number = (sequence.offset() >> SEQUENCE_BLOCK_SHIFT) as u32;
        Self { book: Book::Sequence, path, tenure: sequence.tenure(), number }
    }

    pub fn generate(self, key: &Secret) -> [u8; BLOCK_LEN] {
        let mut nonce = [0; 12];
        nonce[0] = self.book as u8;
        nonce[1] = self.path.get();
        nonce[4..8].copy_from_slice(&self.tenure.get().to_be_bytes());
        nonce[8..].copy_from_slice(&self.number.to_be_bytes());
        keystream(key, nonce)
    }
}

pub(crate) fn keystream<const LEN: usize>(key: &Secret, nonce: [u8; 12]) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    ChaCha20::new(key.expose().into(), &nonce.into()).apply_keystream(&mut bytes);
    bytes
}

/// The tag for `header`, worked out from nothing. A dataplane looks the same bits up in loaded blocks.
pub fn compute(key: &Secret, slot: Slot, header: &Header) -> [u8; 8] {
    let times = BlockId::of_time(header.path, header.cursor.tenure(), slot, header.timestamp).generate(key);
    let at = slot.number(header.timestamp) as usize % (BLOCK_LEN / 4) * 4;
    let bits = BlockId::of_sequence(header.path, header.cursor).generate(key);
    let bit = header.cursor.offset() as usize % (BLOCK_LEN * 8);
    [times[at], times[at + 1], times[at + 2], times[at + 3], 0, 0, 0, bits[bit / 8] >> (bit % 8) & 1]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    #[test]
    fn a_time_signature_is_bound_to_its_key_path_tenure_and_slot() {
        let sign = |key: u8, path: u8, tenure: u32, ticks: u64| {
            let mut header = Header::new(Kind::Data, 1.into(), Tenure::new(tenure).unwrap().start());
            header.path = PathId::new(path).unwrap();
            header.timestamp = Timestamp::from_ticks(ticks);
            compute(&Secret::new([key; 32]), Slot::default(), &header)[..4].to_vec()
        };
        let signature = sign(1, 1, 1, 0);
        assert_eq!(signature, sign(1, 1, 1, 1023));
        for other in [
            sign(2, 1, 1, 0),
            sign(1, 2, 1, 0),
            sign(1, 1, 2, 0),
            sign(1, 1, 1, 1024),
            sign(1, 1, 1, 1 << 20),
        ] {
            assert_ne!(signature, other);
        }
    }

    #[test]
    fn longer_slots_read_the_same_book_more_slowly() {
        let sign = |slot: Slot, ticks: u64| {
            let blank = Header::new(Kind::Data, 1.into(), Tenure::MAX.start());
            compute(&Secret::new([1; 32]), slot, &Header { timestamp: Timestamp::from_ticks(ticks), ..blank })
        };
        for slot in Slot::ALL {
            for number in [0, 1, 1023, 1024, (1 << 22) - 1] {
                let (first, word) = (number << slot.shift(), sign(Slot::Ms1, number << 10));
                let next = first + (1 << slot.shift());
                assert_eq!([sign(slot, first), sign(slot, next - 1)], [word; 2]);
                assert_ne!(sign(slot, next), word);
            }
        }
        assert_eq!(Slot::ALL.map(|slot| slot.to_string()), ["1ms", "4ms", "16ms", "64ms", "256ms"]);
    }
}
