//! A volume's two rings of pages on the chip, and the records that keep them ahead of the packets.

use std::ops::Range;

use tango_wire::book::{BLOCK_LEN, BlockId, Book, Slot};
use tango_wire::{Cursor, PathId, Secret, Timestamp};
use zeroize::Zeroizing;

use super::abi;
use super::records::{PAGE_LEN, RECORDS_PER_FRAME, Record};

pub(super) const NUMBERS_PER_PAGE: u64 = PAGE_LEN as u64 * 8;
pub(super) const SLOTS_PER_PAGE: u64 = PAGE_LEN as u64 / 4;
const PAGES_PER_BLOCK: u64 = (BLOCK_LEN / PAGE_LEN) as u64;
/// How far behind the highest number the chip's replay window reaches.
const WINDOW: u64 = 256;
const SECOND_TICKS: u64 = 1_000_000_000 / tango_wire::TICK_NANOS;

type Block = Box<Zeroizing<[u8; BLOCK_LEN]>>;

/// Where a volume's rings are, in both books.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub salt: u32,
    pub mask: u32,
}

impl Place {
    /// The `id`-th of `volumes`. The top bit keeps every label from matching an empty cell.
    pub(super) fn new(id: u8, volumes: usize, random: u32) -> Self {
        let ring = abi::PAGES / volumes as u32;
        Self { salt: 1 << 31 | random & !(abi::PAGES - 1) | (u32::from(id) * ring), mask: ring - 1 }
    }

    fn pages(self) -> u64 {
        u64::from(self.mask) + 1
    }
}

#[derive(Debug, Default)]
struct Ring {
    goal: Range<u64>,
    /// Sent, and not known to be lost.
    sent: Range<u64>,
    /// Fewer pages than this wait for company, once the ring is filled.
    least: u64,
}

impl Ring {
    fn aim(&mut self, goal: Range<u64>, least: u64) {
        if !(self.sent.start..=self.sent.end).contains(&goal.start) {
            self.sent = goal.start..goal.start;
        }
        (self.goal, self.least) = (goal, least);
    }

    fn due(&self) -> u64 {
        let missing = self.goal.end.saturating_sub(self.sent.end);
        if missing >= self.least || self.sent.is_empty() { missing } else { 0 }
    }

    fn take(&mut self, most: usize, capacity: u64) -> Range<u64> {
        let pages = self.sent.end..self.sent.end + self.due().min(most as u64);
        self.sent = self.sent.start.max(pages.end.saturating_sub(capacity))..pages.end;
        pages
    }

    fn lose(&mut self, pages: &Range<u64>) {
        if !pages.is_empty() {
            self.sent.end = pages.start.clamp(self.sent.start, self.sent.end);
        }
    }
}

/// The pages of each book in one frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Load {
    time: Range<u64>,
    sequence: Range<u64>,
}

pub(super) struct Books {
    pub place: Place,
    key: Secret,
    pub slot: Slot,
    path: PathId,
    /// The first cursor of the era.
    start: Cursor,
    time: Ring,
    sequence: Ring,
    /// The latest block of each book.
    blocks: [Option<(BlockId, Block)>; 2],
}

impl Books {
    pub(super) fn new(place: Place, (key, slot): (Secret, Slot), path: PathId, start: Cursor) -> Self {
        Self {
            place,
            key,
            slot,
            path,
            start,
            time: Ring::default(),
            sequence: Ring::default(),
            blocks: [None, None],
        }
    }

    pub(super) fn signs_with(&self, (key, slot): (&Secret, Slot)) -> bool {
        self.key == *key && self.slot == slot
    }

    /// `now` is the sender's clock in ticks, not wrapped. What is ahead takes at most half of the ring, so that
    /// the pages being written are never those being read. A receiver fills the rest with up to a second past.
    pub(super) fn aim_time(&mut self, now: u64, ahead: u64, receiving: bool) {
        let page = |ticks: u64| (ticks >> self.slot.shift()) / SLOTS_PER_PAGE;
        let end = page(now + ahead).min(page(now) + self.place.pages() / 2 - 1) + 1;
        let start = page(now.saturating_sub(if receiving { SECOND_TICKS } else { 0 }));
        self.time.aim(start.max(end.saturating_sub(self.place.pages()))..end, 1);
    }

    /// `next` is the next number that the sender is known to use, within the era.
    pub(super) fn aim_sequence(&mut self, next: u32, ahead: u64, receiving: bool) {
        let start = u64::from(next).saturating_sub(if receiving { WINDOW } else { 0 }) / NUMBERS_PER_PAGE;
        let end =
            (u64::from(next).saturating_add(ahead) / NUMBERS_PER_PAGE + 1).min(start + self.place.pages());
        let end = end.min((1 << u32::BITS) / NUMBERS_PER_PAGE);
        let at_the_end = end * NUMBERS_PER_PAGE == 1 << u32::BITS;
        self.sequence.aim(start..end, if at_the_end { 1 } else { ((end - start) / 8).max(1) });
    }

    pub(super) fn is_due(&self) -> bool {
        self.time.due() + self.sequence.due() > 0
    }

    /// Whether the time book has a goal, which takes the sender's clock.
    pub(super) fn is_aimed(&self) -> bool {
        !self.time.goal.is_empty()
    }

    /// The chip can have signed no number from this one on.
    pub(super) fn sequence_end(&self) -> u64 {
        self.sequence.sent.end * NUMBERS_PER_PAGE
    }

    /// The records of the next frame, of which the last reports on `track`.
    pub(super) fn load(&mut self, track: u8) -> (Load, Vec<Record>) {
        let time = self.time.take(RECORDS_PER_FRAME, self.place.pages());
        let sequence = self.sequence.take(RECORDS_PER_FRAME - time.clone().count(), self.place.pages());
        let pages = time
            .clone()
            .map(|page| (Book::Time, page))
            .chain(sequence.clone().map(|page| (Book::Sequence, page)));
        (Load { time, sequence }, pages.map(|(book, page)| self.record(book, page, track)).collect())
    }

    pub(super) fn lose(&mut self, load: &Load) {
        self.time.lose(&load.time);
        self.sequence.lose(&load.sequence);
    }

    fn record(&mut self, book: Book, page: u64, track: u8) -> Record {
        let (op, id, on_chip, word): (_, _, _, fn([u8; 4]) -> u32) = match book {
            Book::Time => {
                let ticks = (page * SLOTS_PER_PAGE) << self.slot.shift();
                let id =
                    BlockId::of_time(self.path, self.start.tenure(), self.slot, Timestamp::from_ticks(ticks));
                // The chip has only the low half of a timestamp.
                (
                    abi::OP_LOAD_TIME,
                    id,
                    (ticks as u32 >> self.slot.shift()) / SLOTS_PER_PAGE as u32,
                    u32::from_be_bytes,
                )
            }
            Book::Sequence => {
                let id = BlockId::of_sequence(self.path, Cursor(self.start.0 + page * NUMBERS_PER_PAGE));
                (abi::OP_LOAD_SEQUENCE, id, page as u32, u32::from_le_bytes)
            }
        };
        let held = &mut self.blocks[book as usize];
        held.take_if(|(held, _)| *held != id);
        let (_, block) = held.get_or_insert_with(|| (id, Box::new(id.generate(&self.key).into())));
        let words = &block.as_chunks::<4>().0[(page % PAGES_PER_BLOCK) as usize * 4..];
        let Place { salt, mask } = self.place;
        let index = (on_chip & mask ^ salt) % abi::PAGES;
        Record::Page {
            op,
            track,
            index,
            label: on_chip ^ salt,
            words: std::array::from_fn(|at| word(words[at])),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use tango_wire::{Header, Kind, book};

    use super::*;

    /// Pages as the chip holds and finds them.
    #[derive(Default)]
    struct Chip(BTreeMap<(u8, u32), (u32, [u32; 4])>);

    impl Chip {
        fn fill(&mut self, books: &mut Books) -> usize {
            let mut pages = 0;
            while books.is_due() {
                for record in books.load(0).1 {
                    let Record::Page { op, index, label, words, .. } = record else { panic!() };
                    self.0.insert((op, index), (label, words));
                    pages += 1;
                }
            }
            pages
        }

        fn tag(&self, books: &Books, stamp: u32, number: u32) -> Option<[u8; 8]> {
            let word = |op, at: u32| {
                let Place { salt, mask } = books.place;
                let (label, words) = self.0.get(&(op, ((at / 4) & mask ^ salt) % abi::PAGES))?;
                (*label == (at / 4) ^ salt).then_some(words[at as usize % 4])
            };
            let time = word(abi::OP_LOAD_TIME, stamp >> books.slot.shift())?;
            let bit = word(abi::OP_LOAD_SEQUENCE, number / 32)? >> (number % 32) & 1;
            Some((u64::from(time) << 32 | u64::from(bit)).to_be_bytes())
        }
    }

    fn books(slot: Slot) -> Books {
        let path = PathId::new(3).unwrap();
        Books::new(
            Place::new(5, 128, 0x1234_5678),
            (Secret::new([9; 32]), slot),
            path,
            Cursor(7 << 40 | 1 << 32),
        )
    }

    #[test]
    fn loaded_pages_sign_as_the_protocol_does_through_many_turns_and_every_wrap() {
        for slot in Slot::ALL {
            let (mut books, mut chip) = (books(slot), Chip::default());
            for step in 0..400 {
                let (now, next) =
                    ((1 << 40) + (step << slot.shift()) * 9 - (1800 << slot.shift()), step as u32 * 300);
                books.aim_time(now, 250_000, true);
                books.aim_sequence(next, 1_000_000, true);
                chip.fill(&mut books);
                for (ticks, number) in
                    [(now, next), (now - 500_000, next.saturating_sub(255)), (now + 9000, next + 20_000)]
                {
                    let blank = Header::new(Kind::Data, 0.into(), Cursor(books.start.0 + u64::from(number)));
                    let header =
                        Header { path: books.path, timestamp: Timestamp::from_ticks(ticks), ..blank };
                    let tag = book::compute(&books.key, slot, &header);
                    assert_eq!(chip.tag(&books, ticks as u32, number), Some(tag), "{slot}, step {step}");
                }
            }
        }
    }

    #[test]
    fn no_page_is_sent_twice_unless_it_was_lost() {
        let (mut books, mut chip) = (books(Slot::default()), Chip::default());
        books.aim_time(1 << 30, 4096 * 60, false);
        let (lost, _) = books.load(0);
        assert_eq!(chip.fill(&mut books), 9);
        books.lose(&lost);
        assert_eq!(chip.fill(&mut books), 61);
        books.aim_time((1 << 30) + 4096, 4096 * 60, false);
        assert_eq!(chip.fill(&mut books), 1);
    }
}
