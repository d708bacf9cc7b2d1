//! A Tofino model as a bump in the wire in front of a gateway.
//!
//! The model and `bf_switchd` run in the gateway's own namespace, as a switch's daemon runs on its host. So they
//! die in its crash, and outlive a frozen or stopped Tango.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Map, Value, json};

use crate::plan::wan_name;
use crate::process::{daemon, log_tail, tool};
use crate::topology::{Dataplane, Edge};
use crate::{Lab, Namespace, Topology, wait};

const CPU: &str = "cpu";
const CPU_PORT: u16 = 64;
/// Any packet of any link fits, with whatever the chip puts in front of it.
const CPU_MTU: u16 = 9216;
const BOOT_LIMIT: Duration = Duration::from_secs(300);
/// The logs of the script, the model and `bf_switchd`, in the gateway's directory.
const LOGS: [&str; 3] = ["tofino.log", "model.log", "switchd.log"];
/// The longest slot, with which the fewest pages keep a time book loaded.
pub(super) const BOOK_SLOT: &str = "256ms";

/// Fails before anything is built, if the topology needs a model and there is none to run.
pub(crate) fn require(topology: &Topology) -> Result<()> {
    let Some(edge) = topology.edges.iter().find(|edge| edge.dataplane == Dataplane::Tofino) else {
        return Ok(());
    };
    let install = std::env::var_os("SDE_INSTALL").filter(|path| !path.is_empty()).with_context(|| {
        format!(
            "edge {} runs on the Tofino model, and SDE_INSTALL is not set; install Intel's open P4 Studio, name \
             its install directory in SDE_INSTALL (sudo needs --preserve-env), and run `make tofino`",
            edge.name
        )
    })?;
    for program in ["tofino-model", "bf_switchd"].map(|name| Path::new(&install).join("bin").join(name)) {
        ensure!(program.is_file(), "there is no {}; check SDE_INSTALL", program.display());
    }
    ["ethtool", "jq"].into_iter().try_for_each(|name| tool(name).map(drop))
}

/// The gateway's interfaces that the switch stands in front of, each with its front port and its host port.
pub(super) fn links(edge: &Edge) -> impl Iterator<Item = (String, u16, u16)> {
    let interfaces = std::iter::once("lan".to_owned()).chain((0..edge.segments()).map(wan_name));
    interfaces.zip((0..).step_by(4)).map(|(interface, front)| (interface, front, 32 + front))
}

/// The model's end of the cable to an interface's segment.
pub(crate) fn front(interface: &str) -> String {
    format!("{interface}-front")
}

/// The model's end of the cable to the gateway's interface.
fn back(interface: &str) -> String {
    format!("{interface}-back")
}

/// What the gateway's config says of its switch.
pub(super) fn config(edge: &Edge) -> Value {
    let ports =
        links(edge).map(|(interface, front, host)| (interface, json!({ "front": front, "host": host })));
    json!({
        "cpu": CPU,
        "cpu_port": CPU_PORT,
        "ports": ports.collect::<Map<_, _>>(),
        "packet_rate": 100,
        "pace": "1s",
    })
}

/// Makes the gateway's interface, whose front cable is already plugged into `port` of the edge's switch.
pub(super) fn cable(
    gateway: &Namespace,
    switch: &Namespace,
    interface: &str,
    port: &str,
    mtu: u16,
) -> Result<()> {
    whole_frames(switch, port)?;
    leave_to_model(gateway, &front(interface))?;
    cable_host(gateway, interface, mtu)
}

pub(super) fn cable_cpu(gateway: &Namespace) -> Result<()> {
    cable_host(gateway, CPU, CPU_MTU)?;
    gateway.ip(&format!("link set {CPU} up"))
}

fn cable_host(gateway: &Namespace, interface: &str, mtu: u16) -> Result<()> {
    let back = back(interface);
    gateway.ip(&format!("link add name {interface} mtu {mtu} type veth peer name {back} mtu {mtu}"))?;
    whole_frames(gateway, interface)?;
    leave_to_model(gateway, &back)
}

/// A veth passes on unfinished checksums and unsegmented bursts, which the model would take for frames.
fn whole_frames(namespace: &Namespace, interface: &str) -> Result<()> {
    namespace.run("ethtool", &["-K", interface, "tx", "off", "tso", "off", "gso", "off"]).map(drop)
}

/// The kernel sees the model's frames too. It must not answer them, or route them around the model.
fn leave_to_model(gateway: &Namespace, interface: &str) -> Result<()> {
    gateway.sysctl(&[(&format!("ipv6/conf/{interface}/disable_ipv6"), "1")])?;
    // A packet socket gets its copy before this hook.
    gateway.nft(&format!(
        "table netdev model {{
            chain {interface} {{
                type filter hook ingress device \"{interface}\" priority 0; policy drop;
            }}
        }}\n"
    ))?;
    gateway.ip(&format!("link set {interface} arp off up"))
}

/// Boots the models of those members that should have one and have none, and waits until each answers.
pub(crate) fn start(lab: &Lab, members: &[String]) -> Result<()> {
    let mut booting = Vec::new();
    for member in members {
        let (edge, index) = lab.topology().member(member)?;
        if !edge.has_chip(index) || !lab.namespace(member)?.pids_of("bf_switchd").is_empty() {
            continue;
        }
        require(lab.topology())?;
        let (dir, mut command) = (lab.dir(member), lab.command(member, script())?);
        // A crash leaves the last boot's.
        if dir.join("ready").exists() {
            std::fs::remove_file(dir.join("ready"))?;
        }
        command.arg(&dir).arg(format!("{CPU_PORT}={}", back(CPU)));
        for (interface, front_port, host_port) in links(edge) {
            command.arg(format!("{front_port}={}", front(&interface)));
            command.arg(format!("{host_port}={}", back(&interface)));
        }
        booting.push((member, daemon(&mut command, &dir.join(LOGS[0]))?, dir));
    }
    booting.into_iter().try_for_each(|(member, script, dir)| {
        let booted = wait::until("BF Runtime", BOOT_LIMIT, || {
            let running = nix::sys::signal::kill(script, None).is_ok();
            ensure!(!running || dir.join("ready").exists(), "it does not answer");
            Ok(running)
        });
        let booted = booted.and_then(|running| running.then_some(()).context("it exited"));
        booted.map_err(|error| {
            let tails = LOGS.map(|log| format!("\n{log} ends:\n{}", log_tail(&dir.join(log))));
            anyhow!("starting {member}'s Tofino model: {error:#}{}", tails.concat())
        })
    })
}

fn script() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/tofino-model")
}
