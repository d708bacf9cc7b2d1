//! Makes book frames with no switch to take them, to measure how fast that is.

use std::hint::black_box;
use std::time::{Duration, Instant};

use tango_wire::book::Slot;
use tango_wire::{PathId, Secret, Tenure};

use super::books::{Books, NUMBERS_PER_PAGE, Place};
use super::host::CpuPort;
use super::records::{Ticket, frame};
use crate::Error;
use crate::kit::Doing;

/// What one core makes in a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub frames: f64,
    pub sequence_numbers: f64,
}

/// Loads one path's sequence book for `span`, as the driver does, and sends the frames on `interface` if given.
pub fn book_frames(span: Duration, interface: Option<&str>) -> Result<Rate, Error> {
    let port = interface.map(CpuPort::open).transpose()?;
    let signer = (Secret::new(rand::random()), Slot::default());
    let mut books = Books::new(Place::new(0, 8, 0), signer, PathId::ORDINARY, Tenure::MAX.start());
    let (start, mut frames, mut pages) = (Instant::now(), 0u64, 0);
    while start.elapsed() < span {
        books.aim_sequence(books.sequence_end() as u32, u64::MAX, false);
        while books.is_due() {
            let (_, records) = books.load(0);
            let frame = black_box(frame(Ticket::default(), &records));
            port.iter().try_for_each(|port| port.send(&frame)).doing("send a frame")?;
            (frames, pages) = (frames + 1, pages + records.len() as u64);
        }
    }
    let each_second = |count: u64| count as f64 / start.elapsed().as_secs_f64();
    Ok(Rate { frames: each_second(frames), sequence_numbers: each_second(pages * NUMBERS_PER_PAGE) })
}
