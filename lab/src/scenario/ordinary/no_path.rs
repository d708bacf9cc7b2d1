//! Where private traffic goes when the tunnel can't take it.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::PATIENCE;
use super::icmp::{Fate, Sender};
use crate::link::Change;
use crate::plan::host;
use crate::scenario::Run;
use crate::scenario::uplinks::{CORE, FAST, SLOW};
use crate::{Family, Lab, Tally, wait};

/// Counts the packets for y's LAN that reach the provider of x's default route outside the tunnel.
fn leaks(lab: &Lab, family: Family) -> Result<Tally> {
    let (lan, ip) =
        (lab.topology().edge("y")?.lan().prefix(family), if family == Family::V4 { "ip" } else { "ip6" });
    lab.tally(SLOW.provider, "prerouting", &format!("{ip} daddr {lan}"))
}

fn change_both(lab: &Lab, change: &Change) -> Result<()> {
    [SLOW, FAST].into_iter().try_for_each(|uplink| lab.link(uplink.provider, CORE, change.clone()))
}

/// Sends to y's host from x's host and from x's gateway.
fn send_blindly(lab: &Lab) -> Result<()> {
    for (node, family) in
        ["x-host", "x1"].into_iter().flat_map(|node| Family::BOTH.map(|family| (node, family)))
    {
        let (any, target) = (
            if family == Family::V4 { "0.0.0.0:0" } else { "[::]:0" },
            lab.topology().edge("y")?.host_address(family),
        );
        let socket = lab.namespace(node)?.enter(|| Ok(UdpSocket::bind(any)?))?;
        // The gateway's own may be refused at once, which leaks nothing.
        (0..5).for_each(|_| drop(socket.send_to(b"private", (target, 9))));
    }
    wait::sleep(Duration::from_millis(300))
}

pub(super) fn unreachable(run: &mut Run, lab: &Lab) -> Result<()> {
    let tallies = [leaks(lab, Family::V4)?, leaks(lab, Family::V6)?];
    let no_leak = |run: &mut Run, when: &str| {
        send_blindly(lab)?;
        let leaked = tallies.iter().map(Tally::packets).sum::<Result<u64>>()?;
        run.check(format!("nothing leaks {when}"), leaked == 0, format!("{leaked} packets"));
        anyhow::Ok(())
    };
    change_both(lab, &Change::cut())?;
    for family in Family::BOTH {
        let sender = Sender::new(lab, family)?;
        let told = wait::until("an ICMP error", PATIENCE, || {
            let fate = sender.send(100)?;
            ensure!(fate == Fate::Unreachable, "{fate:?}");
            Ok(format!("{fate:?}"))
        });
        run.expect(format!("with no path up, a host hears so over {family}"), told);
    }
    no_leak(run, "with no path up")?;
    change_both(lab, &Change::restore())?;
    lab.wait_reachable()?;

    // The floating address goes with the daemon, and the host's packets must still reach the gateway.
    for family in Family::BOTH {
        let own = lab.topology().edge("x")?.lan().address(family, host::member(0));
        lab.namespace("x-host")?.ip(&format!("route replace default via {own}"))?;
    }
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        lab.stop_daemon("x1", signal)?;
        wait::sleep(Duration::from_secs(1))?;
        no_leak(run, &format!("after {signal}"))?;
        lab.start_daemon("x1")?;
        lab.wait_reachable()?;
        no_leak(run, &format!("through the start after {signal}"))?;
    }
    Ok(())
}

pub(super) fn plain(run: &mut Run, lab: &Lab) -> Result<()> {
    let tallies = [leaks(lab, Family::V4)?, leaks(lab, Family::V6)?];
    let outside = || {
        let before = [tallies[0].packets()?, tallies[1].packets()?];
        send_blindly(lab)?;
        anyhow::Ok([tallies[0].packets()? - before[0], tallies[1].packets()? - before[1]])
    };
    let sent = outside()?;
    run.check(
        "`plain` keeps to the tunnel while a path is up",
        sent == [0, 0],
        format!("{sent:?} outside it"),
    );
    change_both(lab, &Change::cut())?;
    let routed = wait::until("plain routing", PATIENCE, || {
        let sent = outside()?;
        ensure!(sent.iter().all(|&packets| packets >= 10), "{sent:?} packets went outside the tunnel");
        Ok(format!("{sent:?} packets"))
    });
    run.expect("`plain` routes both families outside it when none is", routed);
    change_both(lab, &Change::restore())?;
    run.expect("and returns to it", lab.wait_reachable().map(|()| "the hosts reach each other"));
    Ok(())
}
