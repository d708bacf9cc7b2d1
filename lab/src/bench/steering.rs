//! How soon Tango is ready, and how soon it reacts.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Row;
use crate::link::Change;
use crate::reaction::{provoke, settle_on};
use crate::scenario::millis;
use crate::traffic::{Stream, StreamOptions};
use crate::{Lab, Topology, wait};

const MS: Duration = Duration::from_millis(1);

pub(super) fn bring_up(repeats: u32) -> Result<Vec<Row>> {
    let (mut network, mut whole) = (Vec::new(), Vec::new());
    for _ in 0..repeats {
        let start = Instant::now();
        let lab = Lab::network(Topology::built_in("default")?)?;
        network.push(start.elapsed().as_secs_f64());
        lab.start_tango()?;
        whole.push(start.elapsed().as_secs_f64());
    }
    let columns = ["median_s", "least_s", "most_s"];
    Ok(vec![Row::spread("BGP sessions", columns, &network), Row::spread("with discovery", columns, &whole)])
}

pub(super) fn reaction(repeats: u32) -> Result<Vec<Row>> {
    let lab = Lab::up(Topology::built_in("default")?)?;
    let stream = Stream::start(&lab, "x", "y", StreamOptions::default())?;
    let on_the_best = || settle_on(&stream, 12 * MS, 4 * MS);
    on_the_best()?;
    let route = lab.route("x", "y")?;
    let hop = route.own_hop(lab.topology(), &lab.peer_status("x", "y")?)?;
    let mut faults = [("gains 40 ms", Some(40 * MS), Vec::new()), ("is cut silently", None, Vec::new())];
    for _ in 0..repeats {
        for (_, added, times) in &mut faults {
            // Long enough that the path is not held down as a lure, and out of step with Tango's timers.
            wait::sleep(1500 * MS + rand::random_range(0..100) * MS)?;
            times.push(millis(provoke(&lab, &stream, hop, *added)?.suffered));
            lab.change_hop(hop, Change::restore())?;
            on_the_best()?;
        }
    }
    Ok(faults
        .iter()
        .map(|(name, _, times)| Row::spread(name, ["median_ms", "least_ms", "most_ms"], times))
        .collect())
}
