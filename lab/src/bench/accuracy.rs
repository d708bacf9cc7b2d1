//! Tango's figures for a path, beside what the lab does to it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Row, median};
use crate::link::Change;
use crate::traffic::{Stream, StreamOptions};
use crate::{Lab, Topology, wait};

const MS: Duration = Duration::from_millis(1);
/// The time over which status reports loss.
const LOSS_WINDOW: Duration = Duration::from_secs(5);
/// Holds the traffic on path 0, whatever happens to it.
const PIN: &str = "class = [{ name = 'default', objective = 'pinned', path = 0 }]";

pub(super) fn run(repeats: u32) -> Result<Vec<Row>> {
    let lab = Lab::up(Topology::built_in("single")?.with_config(PIN)?)?;
    // At 1% loss, fewer packets would leave the true rate itself a tenth off.
    let stream = Stream::start(&lab, "x", "y", StreamOptions { rate: 5000, ..StreamOptions::default() })?;
    let path = |id: u8| {
        let paths = lab.peer_status("x", "y")?.outbound;
        paths.into_iter().find(|path| path.id == id).with_context(|| format!("there is no path {id}"))
    };
    let mut rows = Vec::new();
    for difference in [1, 15, 100] {
        lab.link_one_way("as64601", "as64602", Change::delay((10 + difference) * MS))?;
        let read = |_| {
            wait::sleep(2000 * MS)?;
            let (slow, fast) = path(0)?.delay_ms.zip(path(1)?.delay_ms).context("status has no delay")?;
            Ok(slow - fast)
        };
        let readings = (0..repeats).map(read).collect::<Result<Vec<_>>>()?;
        rows.push(compare(format!("paths {difference} ms apart"), difference.into(), &readings));
    }
    for percent in [1.0, 5.0, 30.0] {
        lab.link_one_way("as64601", "as64602", Change { restore: true, ..Change::loss(percent / 100.0) })?;
        wait::sleep(1000 * MS)?;
        let read = |_| {
            let start = Instant::now();
            wait::sleep(LOSS_WINDOW)?;
            let reported = path(0)?.loss.context("status has no loss")?;
            let seen = stream.since(start, Duration::ZERO)?;
            Ok((100.0 * reported, 100.0 * seen.lost() as f64 / seen.sent() as f64))
        };
        let (readings, seen): (Vec<_>, Vec<_>) = (0..repeats).map(read).collect::<Result<_>>()?;
        let mut row = compare(format!("{percent}% loss"), percent, &readings);
        // The link drops at random, so this shows how much of the error is its own.
        row.figures.push(("hosts_saw", median(seen)));
        rows.push(row);
    }
    Ok(rows)
}

fn compare(name: String, truth: f64, readings: &[f64]) -> Row {
    let measured = median(readings.iter().copied());
    let worst = readings.iter().map(|reading| (reading - truth).abs()).fold(0.0, f64::max);
    Row::new(
        name,
        vec![("lab", truth), ("tango", measured), ("error", measured - truth), ("worst_error", worst)],
    )
}
