//! How fast the Tofino driver makes the frames that load books, beside what a 100 Gbit/s port uses up.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sched::{CloneFlags, unshare};
use tango_dataplane::tofino::trial::book_frames;

use super::{Row, median};
use crate::process::output;

const SAMPLE: Duration = Duration::from_secs(2);
/// Packets a second with nothing in them: 64 bytes, a preamble and a gap.
const LINE_RATE: f64 = 100e9 / (84.0 * 8.0);

pub(super) fn run(repeats: u32) -> Result<Vec<Row>> {
    let rows = move || {
        // The namespace goes with this thread.
        unshare(CloneFlags::CLONE_NEWNET)?;
        let pair = "link add cpu up type veth peer name chip";
        for command in [pair, "link set chip up"] {
            output(std::process::Command::new("ip").args(command.split(' ')))?;
        }
        [("made", None), ("made and sent on a veth", Some("cpu"))]
            .into_iter()
            .map(|way| row(way, repeats))
            .collect()
    };
    thread::spawn(rows).join().map_err(|_| anyhow!("the measuring thread panicked"))?
}

fn row((name, interface): (&str, Option<&str>), repeats: u32) -> Result<Row> {
    let rates = (0..repeats).map(|_| book_frames(SAMPLE, interface)).collect::<Result<Vec<_>, _>>()?;
    let numbers = median(rates.iter().map(|rate| rate.sequence_numbers));
    let frames = median(rates.iter().map(|rate| rate.frames));
    Ok(Row::new(
        name,
        vec![
            ("frames_k_per_s", frames / 1e3),
            ("numbers_m_per_s", numbers / 1e6),
            ("ratio", numbers / LINE_RATE),
        ],
    ))
}
