//! How long a host suffers when the path in use goes bad.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::link::Change;
use crate::traffic::{Sample, Stream};
use crate::{Hop, Lab, wait};

const WINDOW: Duration = Duration::from_millis(300);
const LIMIT: Duration = Duration::from_secs(30);

pub struct Reaction {
    /// For how long the packets sent were slowed or lost.
    pub suffered: Duration,
    pub lost: usize,
    pub delay_before: Duration,
    pub delay_after: Duration,
}

/// Slows a hop of the stream's route by `added`, or cuts it, and waits for the stream to get away.
pub fn provoke(lab: &Lab, stream: &Stream, hop: &Hop, added: Option<Duration>) -> Result<Reaction> {
    let before = stream.watch(WINDOW)?;
    let (delay_before, least) =
        before.median_delay().zip(before.delays().min()).context("nothing arrives")?;
    let slowed = added.map_or(Duration::MAX, |added| least + added.mul_f64(0.95));
    let is_bad = |sample: &Sample| sample.delay.is_none_or(|delay| delay >= slowed);
    // Packets already on their way to the hop suffer too.
    let start = Instant::now() - delay_before;
    lab.change_hop(hop, added.map_or_else(Change::cut, Change::add_delay))?;
    let delay_after = wait::until("traffic to leave the bad path", LIMIT, || {
        let record = stream.watch(WINDOW)?;
        let bad = record.samples.iter().filter(|sample| is_bad(sample)).count();
        ensure!(bad <= record.sent() / 10, "{bad} of {} packets are still slow or lost", record.sent());
        record.median_delay().context("nothing arrives")
    })?;
    let record = stream.since(start, Duration::ZERO)?;
    let suffered = record.spells(is_bad).into_iter().map(|(_, length)| length).sum();
    Ok(Reaction { suffered, lost: record.lost(), delay_before, delay_after })
}

/// Waits until the stream's delay is that of a route of this length, and returns what was measured.
pub fn settle_on(stream: &Stream, expected: Duration, slack: Duration) -> Result<Duration> {
    wait::until(&format!("traffic to take {expected:?}"), 2 * LIMIT, || {
        let median = stream.watch(WINDOW)?.median_delay().context("nothing arrives")?;
        ensure!((expected..expected + slack).contains(&median), "it takes {median:.1?}");
        Ok(median)
    })
}
