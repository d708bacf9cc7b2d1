//! What the kernel programs stop.

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::rig::{LIMIT, tenancy, tenant};
use super::{ALICES, GATEWAYS, Site};
use crate::scenario::Run;
use crate::traffic::{echo, udp_socket};
use crate::{Family, wait};

const TARGET: &str = "198.18.2.10:9";
const BURST: u64 = 1000;
const PAYLOAD: usize = 972;
/// Of packets of 1,000 bytes.
const RATE: (&str, f64) = ("80kbit/s", 10.0);

pub(super) fn check(run: &mut Run, site: &Site) -> Result<()> {
    // Bob's address, in both families.
    site.alice.namespace.ip("address add 198.19.210.9 dev lo\naddress add 2001:db8:b00::9 dev lo")?;
    for (source, target) in [("198.19.210.9", TARGET), ("2001:db8:b00::9", "[2001:db8:2::10]:9")] {
        let stopped =
            stopped(site, &site.alice.socket(source)?, target, Some(&|| fate(site, "false_source")));
        run.expect(format!("the false source {source} is stopped and counted"), stopped);
    }

    let (host, hop) = (site.lab.namespace("x-host")?, 128 + site.upstreams[0].id);
    host.ip(&format!("route add 198.18.2.9 via 198.18.1.{hop}"))?;
    let strangers = || GATEWAYS.iter().map(|gateway| Ok(tenancy(&site.lab, gateway)?.stranger_packets)).sum();
    let stranger = udp_socket(&site.lab, "x", Family::V4, 0)?;
    run.expect(
        "a host that is no tenant can't use an exit",
        stopped(site, &stranger, "198.18.2.9:9", Some(&strangers)),
    );
    site.alice.namespace.ip("route add 198.18.2.9 via 198.18.1.1")?;
    let bypass = stopped(site, &site.alice.socket("198.19.210.9")?, "198.18.2.9:9", None);
    run.expect("a tenant can't get round the checks by the gateway's own address", bypass);

    site.grant(&format!("--rate {}", RATE.0))?;
    run.expect("an excess rate is stopped and counted", limited(site));
    site.grant("")
}

/// Alice's packets with this fate, whichever gateway was active.
fn fate(site: &Site, fate: &str) -> Result<u64> {
    GATEWAYS
        .iter()
        .map(|gateway| Ok(tenant(&site.lab, gateway, "alice")?.packets.get(fate).copied().unwrap_or(0)))
        .sum()
}

/// Sends until `counted` has grown, and sees that nothing arrives ahead of a proper packet that is sent after.
fn stopped(
    site: &Site,
    socket: &UdpSocket,
    target: &str,
    counted: Option<&dyn Fn() -> Result<u64>>,
) -> Result<String> {
    let (arrived, count) =
        (site.lab.tally("y1", "prerouting", "udp dport 9")?, || counted.map(|count| count()).transpose());
    let (before, proper) = (count()?, site.pairs(&site.alice, ALICES)?);
    let after = wait::until("the count to grow", LIMIT, || {
        (0..10).try_for_each(|_| socket.send_to(b"stop me", target).map(drop))?;
        echo(&proper[0].0, &proper[0].1)?;
        let after = count()?;
        ensure!(after.is_none() || after > before, "it is still {after:?}");
        Ok(after)
    })?;
    ensure!(arrived.packets()? == 0, "{} arrived", arrived.packets()?);
    Ok(after.zip(before).map_or("none arrived".into(), |(after, before)| {
        format!("{} counted, and none arrived", after - before)
    }))
}

fn limited(site: &Site) -> Result<String> {
    let socket = site.alice.socket(ALICES[0])?;
    let burst = || (0..BURST).try_for_each(|_| socket.send_to(&[0; PAYLOAD], TARGET).map(drop));
    wait::until("the rate to hold the burst", LIMIT, || {
        let (before, start) = (fate(site, "over_rate")?, Instant::now());
        let carried = site.lab.tally("as64602", "forward", "udp dport 9")?;
        burst()?;
        let passed = carried.packets()?;
        // The allowance is a tenth of a second, and one packet on each core.
        let allowed = RATE.1 * (start.elapsed().as_secs_f64() + 0.1) + 4.0;
        ensure!(passed > 0 && passed as f64 <= allowed, "{passed} of {BURST} passed, and {allowed:.0} may");
        wait::until("the count", LIMIT / 10, || {
            let counted = fate(site, "over_rate")? - before;
            ensure!(counted + passed >= BURST, "{passed} passed and {counted} are counted");
            Ok(format!("{passed} of {BURST} passed, and {counted} are counted"))
        })
    })
}
