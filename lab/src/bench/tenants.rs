//! What it costs to hand whole tables to a tenant.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::{Row, median};
use crate::process::memory;
use crate::scenario::millis;
use crate::scenario::tenants::rig::{fill_table, tenancy};
use crate::scenario::tenants::{ALICES, Site, UPSTREAMS};
use crate::traffic::{Stream, StreamOptions, udp_socket};
use crate::{Family, wait};

const SIZES: [u32; 2] = [10_000, 100_000];
const LIMIT: Duration = Duration::from_secs(600);
/// Counting makes BIRD do nothing else, so it is not done often.
const POLL: Duration = Duration::from_millis(250);

pub(super) fn run(repeats: u32) -> Result<Vec<Row>> {
    let row = |size| {
        let runs = (0..repeats).map(|_| measure(size)).collect::<Result<Vec<_>>>()?;
        let figure = |(at, (name, _)): (usize, &(&'static str, f64))| {
            (*name, median(runs.iter().map(|run| run[at].1)))
        };
        Ok(Row::new(
            format!("{size} from each"),
            runs.iter().take(1).flatten().enumerate().map(figure).collect(),
        ))
    };
    SIZES.into_iter().map(row).collect()
}

fn measure(size: u32) -> Result<Vec<(&'static str, f64)>> {
    let Site { lab, alice, .. } = &Site::new()?;
    let (before, gateways) = (lab.edge_status("x")?, lab.topology().edge("x")?.gateway_names());
    let first = |pids: Vec<_>| pids.first().copied().context("a daemon has gone");
    let daemons = [
        first(lab.daemon_pids(&before.gateway)?)?,
        first(lab.namespace(&before.gateway)?.pids_of("gobgpd"))?,
        first(alice.namespace.pids_of("bird"))?,
    ];
    let resident = || daemons.iter().map(|&pid| memory(pid, "VmRSS")).collect::<Result<Vec<_>>>();
    let options = StreamOptions::default();
    let streams = [
        Stream::between(alice.socket(ALICES[0])?, udp_socket(lab, "y", Family::V4, 0)?, options)?,
        Stream::start(lab, "x", "y", options)?,
    ];
    streams.iter().try_for_each(|stream| stream.wait_flowing(LIMIT))?;

    let routes = u64::from(size) * UPSTREAMS.len() as u64;
    let (empty, wanted, start) =
        (resident()?, alice.figure("Routes:")? + routes * gateways.len() as u64, Instant::now());
    UPSTREAMS.iter().try_for_each(|upstream| fill_table(lab, upstream, "x", 0..size))?;
    wait::until("the tenant to have every route", LIMIT, || {
        wait::sleep(POLL)?;
        let held = alice.figure("Routes:")?;
        ensure!(held >= wanted, "it has {held} of {wanted}");
        Ok(())
    })?;
    let taken = start.elapsed();
    let (gateway, exits) = (lab.namespace(&before.gateway)?, tenancy(lab, &before.gateway)?.exits);
    wait::until("the kernel to have every route", LIMIT, || {
        wait::sleep(POLL)?;
        let listed = gateway.run("ip", &["route", "show", "table", "all", "protocol", "74"])?;
        ensure!(listed.lines().count() as u64 >= routes, "it has {} for {exits:?}", listed.lines().count());
        Ok(())
    })?;
    let (placed, full) = (start.elapsed(), resident()?);
    let records = streams.into_iter().map(Stream::finish).collect::<Result<Vec<_>>>()?;
    // The tenant's BIRD holds each route once from each gateway.
    let bytes = |at: usize, copies: usize| (full[at] - empty[at]) * 1e6 / routes as f64 / copies as f64;
    Ok(vec![
        ("at_tenant_s", taken.as_secs_f64()),
        ("per_route_us", taken.as_secs_f64() * 1e6 / routes as f64),
        ("in_kernel_s", placed.as_secs_f64()),
        ("tango_bytes", bytes(0, 1)),
        ("gobgpd_bytes", bytes(1, 1)),
        ("bird_bytes", bytes(2, gateways.len())),
        (
            "lost_packets",
            records.iter().map(|record| record.between(start, start + placed).lost()).sum::<usize>() as f64,
        ),
        (
            "slowest_packet_ms",
            millis(records.iter().flat_map(|record| record.delays()).max().unwrap_or_default()),
        ),
        ("takeovers", (lab.edge_status("x")?.tenure - before.tenure) as f64),
    ])
}
