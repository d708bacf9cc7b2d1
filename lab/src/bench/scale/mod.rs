//! One real daemon with 100 live peers, beside one with a single peer.

mod crowd;
mod extra;
mod site;

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use tango_wire::Signing;

use self::site::Site;
use super::cost::core_share;
use super::{Row, median};
use crate::process::memory;
use crate::traffic::quantile;
use crate::wait;

const PEERS: u8 = 100;
const CLASSES: u16 = 4;
const RULES: u16 = 1000;
const IDLE_AFTER: Duration = Duration::from_secs(3);
const MODES: [Signing; 2] = [Signing::Packet, Signing::Book];

pub(super) fn cost(repeats: u32) -> Result<Vec<Row>> {
    let sizes = MODES.into_iter().flat_map(|signing| [(signing, 1, "peer"), (signing, PEERS, "peers")]);
    let measure = |(signing, peers, noun)| {
        let site = Site::start(signing, peers)?;
        let (idle_share, idle_probes) = load(&site, repeats)?;
        let crowd_share = core_share(Pid::this())?;
        let (busy_share, busy_probes) = site.while_busy(|| load(&site, repeats))?;
        site.wait_live()?;
        let figures = vec![
            ("resident_mb", memory(site.pid, "VmRSS")?),
            ("maps_mb", map_memory(site.pid)? / 1e6),
            ("idle_core_percent", idle_share * 100.0),
            ("busy_core_percent", busy_share * 100.0),
            ("idle_probes_per_path_s", idle_probes),
            ("busy_probes_per_path_s", busy_probes),
            ("start_s", site.took.as_secs_f64()),
            ("crowd_core_percent", crowd_share * 100.0),
        ];
        Ok(Row::new(format!("{signing}, {peers} {noun}"), figures))
    };
    sizes.map(measure).collect()
}

/// The two labs take turns of a second, since a machine's speed wanders by more than the difference sought.
/// The large one is frozen during the small one's turns, so that its background work burdens only itself.
pub(super) fn throughput(repeats: u32) -> Result<Vec<Row>> {
    let gbps = |site: &Site| Ok(site.contender.bytes_a_second(&[])? * 8e-9);
    let measure = |signing| {
        let (small, large) = (Site::start(signing, 1)?, Site::start(signing, PEERS)?);
        [&small, &large].into_iter().try_for_each(|site| site.contender.offloads("off"))?;
        let pairs = (0..repeats).map(|_| Ok((large.while_frozen(|| gbps(&small))?, gbps(&large)?)));
        let pairs = pairs.collect::<Result<Vec<(f64, f64)>>>()?;
        large.wait_live()?;
        let ratio = |rank| quantile(pairs.iter().map(|(one, many)| many / one), rank).unwrap_or(f64::NAN);
        let figures = vec![
            ("1_peer_gbps", median(pairs.iter().map(|pair| pair.0))),
            ("100_peers_gbps", median(pairs.iter().map(|pair| pair.1))),
            ("ratio", ratio(0.5)),
            ("lower_quartile", ratio(0.25)),
            ("upper_quartile", ratio(0.75)),
        ];
        Ok(Row::new(signing, figures))
    };
    MODES.into_iter().map(measure).collect()
}

/// Every peer is busy, which is when the most is committed.
pub(super) fn footprint(minutes: u32) -> Result<Vec<Row>> {
    let site = Site::start(Signing::Packet, PEERS)?;
    let measure = |minute| {
        let mut disk = 0;
        for _ in 0..60 {
            wait::sleep(Duration::from_secs(1))?;
            disk = disk.max(site.contender.lab.state_bytes("x1"));
        }
        site.wait_live().with_context(|| format!("in minute {minute}"))?;
        let figures = vec![
            ("resident_mb", memory(site.pid, "VmRSS")?),
            ("peak_resident_mb", memory(site.pid, "VmHWM")?),
            ("most_on_disk_mb", disk as f64 / 1e6),
        ];
        Ok(Row::new(format!("minute {minute}"), figures))
    };
    site.while_busy(|| (1..=minutes).map(measure).collect())
}

/// The daemon's share of a core, and the probes that it sends a second on each path.
fn load(site: &Site, repeats: u32) -> Result<(f64, f64)> {
    let (before, start) = (site.probes.packets()?, Instant::now());
    let shares = (0..repeats).map(|_| core_share(site.pid)).collect::<Result<Vec<_>>>()?;
    let probes = (site.probes.packets()? - before) as f64;
    Ok((median(shares), probes / start.elapsed().as_secs_f64() / site.paths()))
}

/// The bytes that the kernel accounts to the maps that a process holds.
fn map_memory(pid: Pid) -> Result<f64> {
    let mut maps = BTreeMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        // A descriptor may close meanwhile.
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok());
        maps.extend(field("map_id:").zip(field("memlock:")));
    }
    ensure!(!maps.is_empty(), "the daemon holds no maps");
    Ok(maps.values().sum::<u64>() as f64)
}
