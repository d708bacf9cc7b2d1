//! keepalived in Tango's place: VRRPv3 with 10 ms adverts moves edge x's floating addresses.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::plan::host;
use crate::process::{daemon, log_tail, tool};
use crate::topology::Edge;
use crate::{Family, Lab, wait};

/// Routes between the LANs through the floating next hop, and starts keepalived on each of x's gateways.
pub(super) fn set_up(lab: &Lab) -> Result<()> {
    lab.start_plain_routing()?;
    let edge = lab.topology().edge("x")?;
    lab.lan_gateway(edge, "del")?;
    for family in Family::BOTH {
        let (lan, next_hop) = (edge.lan().prefix(family), edge.wan(0).address(family, host::WAN_FLOATING));
        lab.namespace(&edge.providers[0])?.ip(&format!("route change {lan} via {next_hop}"))?;
    }
    edge.gateway_names().iter().try_for_each(|gateway| start(lab, gateway))?;
    lab.wait_reachable()
}

/// Boots a crashed gateway, and waits until it stands by.
pub(super) fn reboot(lab: &Lab, gateway: &str) -> Result<()> {
    lab.boot(gateway)?;
    start(lab, gateway)
}

/// The one gateway that holds every floating address.
pub(super) fn master(lab: &Lab) -> Result<String> {
    let edge = lab.topology().edge("x")?;
    wait::until("one VRRP master", Duration::from_secs(30), || {
        let mut holders = Vec::new();
        for gateway in edge.gateway_names() {
            let held = lab.namespace(&gateway)?.run("ip", &["-brief", "address"])?;
            let count = instances(edge).filter(|(_, address)| held.contains(address)).count();
            holders.extend((count > 0).then_some((gateway, count)));
        }
        ensure!(matches!(holders[..], [(_, 4)]), "the addresses are on {holders:?}");
        holders.pop().map(|(gateway, _)| gateway).context("nobody holds them")
    })
}

fn instances(edge: &Edge) -> impl Iterator<Item = (&'static str, String)> {
    let segments = [("lan", edge.lan(), host::LAN_FLOATING), ("wan", edge.wan(0), host::WAN_FLOATING)];
    segments.into_iter().flat_map(|(interface, subnet, host)| {
        Family::BOTH.map(|family| (interface, subnet.interface(family, host).to_string()))
    })
}

fn start(lab: &Lab, gateway: &str) -> Result<()> {
    let (edge, index) = lab.topology().member(gateway)?;
    // The priorities are high because VRRP waits longer the lower they are.
    let priority = 250 - 20 * index;
    let mut config = "global_defs {\n vrrp_version 3\n vrrp_rt_priority 10\n}\n".to_owned();
    for (id, (interface, address)) in (1..).zip(instances(edge)) {
        config += &format!(
            "vrrp_instance i{id} {{\n interface {interface}\n virtual_router_id {id}\n state BACKUP\n nopreempt\n \
             priority {priority}\n advert_int 0.01\n virtual_ipaddress {{\n  {address}\n }}\n}}\n"
        );
    }
    config += "vrrp_sync_group all {\n group {\n  i1\n  i2\n  i3\n  i4\n }\n}\n";
    let file = |name: &str| lab.dir(gateway).join(name);
    fs::write(file("keepalived.conf"), config)?;
    wait_link_local(lab, gateway)?;
    let log = file("keepalived.log");
    for stale in ["keepalived.pid", "vrrp.pid", "keepalived.log"] {
        if file(stale).exists() {
            fs::remove_file(file(stale))?;
        }
    }
    let mut command = lab.command(gateway, tool("keepalived")?)?;
    command
        .args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp", "-f"])
        .arg(file("keepalived.conf"));
    daemon(command.arg("-p").arg(file("keepalived.pid")).arg("-r").arg(file("vrrp.pid")), &log)?;
    wait::until(&format!("keepalived on {gateway}"), Duration::from_secs(30), || {
        ensure!(fs::read_to_string(&log)?.matches("Entering BACKUP").count() >= 4, "{}", log_tail(&log));
        Ok(())
    })
}

/// For its first second or two a machine can't send VRRP over IPv6.
fn wait_link_local(lab: &Lab, gateway: &str) -> Result<()> {
    wait::until("duplicate address detection", Duration::from_secs(30), || {
        let addresses = lab.namespace(gateway)?.run("ip", &["-6", "address", "show", "scope", "link"])?;
        ensure!(addresses.matches("inet6").count() >= 2 && !addresses.contains("tentative"), "{addresses}");
        Ok(())
    })
}
