//! The one trick that signatures can't stop: delivering probes better than data.

use std::time::Duration;

use anyhow::Result;

use crate::link::{Change, Misbehaviour};
use crate::scenario::Run;
use crate::scenario::uplinks::{CORE, FAST, SLOW};
use crate::traffic::{Stream, StreamOptions};
use crate::{Lab, Topology};

const MOST_PERCENT: f64 = 5.0;

/// The slow link passes probes at once. It delays data in one direction, and drops it in the other.
pub(crate) fn run(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("static")?)?;
    let mut directions = Vec::new();
    for (does, [from, to], [near, far], cut) in [
        ("delays", ["x", "y"], [SLOW.provider, CORE], false),
        ("drops", ["y", "x"], [CORE, SLOW.provider], true),
    ] {
        let stream = Stream::start(&lab, from, to, StreamOptions { rate: 200, ..StreamOptions::default() })?;
        FAST.carries(&stream)?;
        let (lured, sent_before) = (lab.tally_data(near, far)?, stream.snapshot().sent());
        lab.link_one_way(near, far, Change { cut, ..Change::misbehave(Misbehaviour::FavourProbes) })?;
        directions.push((does, stream, lured, sent_before));
    }
    crate::wait::sleep(run.options.duration.unwrap_or(Duration::from_secs(600)))?;
    for (does, stream, lured, sent_before) in directions {
        let (lured, sent) = (lured.packets()?, stream.snapshot().sent() - sent_before);
        let percent = 100.0 * lured as f64 / sent as f64;
        run.figure(format!("{does}_data_lured_percent"), percent);
        run.check(
            format!("a link that {does} data and favours probes lures some, but under {MOST_PERCENT}%"),
            lured > 0 && percent < MOST_PERCENT,
            format!("{lured} of {sent} packets"),
        );
    }
    Ok(())
}
