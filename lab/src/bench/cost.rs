//! What a packet costs the kernel programs, and what the daemon costs a gateway.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use serde_json::Value;

use super::{Row, median};
use crate::process::{memory, output, sibling};
use crate::traffic::{Stream, StreamOptions};
use crate::{Lab, Topology, wait};

const SAMPLE: Duration = Duration::from_secs(3);
const IDLE_AFTER: Duration = Duration::from_secs(3);

/// Each column of `packet-cost`: where the dataplane's example reports it, and the divisor to its unit.
const COLUMNS: [(&str, &str, f64); 6] = [
    ("send_64_ns", "packets/0/send_ns", 1.0),
    ("receive_64_ns", "packets/0/receive_ns", 1.0),
    ("send_1400_ns", "packets/1/send_ns", 1.0),
    ("receive_1400_ns", "packets/1/receive_ns", 1.0),
    ("new_flow_ns", "first_packet_of_a_flow_ns", 1.0),
    ("maps_mb", "map_bytes", 1e6),
];

fn packet_costs(repeats: u32) -> Result<impl Fn(&str) -> Result<f64>> {
    let program = sibling("examples/packet_cost").context(
        "`make bench` builds it, with `cargo build --release -p tango-dataplane --example packet_cost`",
    )?;
    let reports = (0..repeats).map(|_| {
        wait::check_interrupt()?;
        Ok(serde_json::from_str(&output(&mut Command::new(&program))?)?)
    });
    let reports = reports.collect::<Result<Vec<Value>>>()?;
    Ok(move |pointer: &str| {
        let values: Option<Vec<_>> = reports.iter().map(|report| report.pointer(pointer)?.as_f64()).collect();
        values.map(median).with_context(|| format!("packet_cost reports no {pointer}"))
    })
}

pub(super) fn packets(repeats: u32) -> Result<Vec<Row>> {
    let figure = packet_costs(repeats)?;
    let mut rows = Vec::new();
    for mode in ["book", "packet"] {
        for (size, label) in [("one_peer", "1 peer"), ("hundred_peers", "100 peers, 1,000 rules")] {
            let cell =
                |&(name, place, divisor)| Ok((name, figure(&format!("/{mode}/{size}/{place}"))? / divisor));
            rows.push(Row::new(format!("{mode}, {label}"), COLUMNS.iter().map(cell).collect::<Result<_>>()?));
        }
    }
    Ok(rows)
}

pub(super) fn books(repeats: u32) -> Result<Vec<Row>> {
    let figure = packet_costs(repeats)?;
    let refill = figure("/book_refill/numbers_per_second")?;
    let peak = 1e9 / figure("/book/one_peer/packets/0/send_ns")?;
    let figures = vec![("refill_m_per_s", refill / 1e6), ("peak_mpps", peak / 1e6), ("ratio", refill / peak)];
    Ok(vec![Row::new("sequence signatures", figures)])
}

pub(super) fn daemon(repeats: u32) -> Result<Vec<Row>> {
    let config = format!("steering.idle_after = '{}s'", IDLE_AFTER.as_secs());
    let lab = Lab::up(Topology::built_in("default")?.with_config(&config)?)?;
    let active = lab.active("x")?;
    let standby = if active == "x1" { "x2" } else { "x1" };
    let measure = |name: &str, member: &str| {
        let pid = *lab.daemon_pids(member)?.first().context("the daemon has gone")?;
        let shares = (0..repeats).map(|_| core_share(pid)).collect::<Result<Vec<_>>>()?;
        anyhow::Ok(Row::new(
            name,
            vec![("core_percent", median(shares) * 100.0), ("resident_mb", memory(pid, "VmRSS")?)],
        ))
    };
    let stream = Stream::start(&lab, "x", "y", StreamOptions::default())?;
    let busy = measure("active, with traffic", &active)?;
    drop(stream);
    wait::sleep(2 * IDLE_AFTER)?;
    Ok(vec![busy, measure("active, idle", &active)?, measure("standby", standby)?])
}

pub(super) fn core_share(pid: Pid) -> Result<f64> {
    let clock = clock_getcpuclockid(pid)?;
    let (before, start) = (clock_gettime(clock)?, Instant::now());
    wait::sleep(SAMPLE)?;
    Ok(Duration::from(clock_gettime(clock)? - before).div_duration_f64(start.elapsed()))
}
