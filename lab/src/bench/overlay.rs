//! The tunnels that Tango is compared with, between the first gateways of edges x and y.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};

use super::cores;
use crate::process::{daemon, feed, output, tool};
use crate::topology::Edge;
use crate::{Family, Lab, wait};

const WIREGUARD_PORT: &str = "51820";
/// Where every user-space WireGuard puts its control socket, whatever its namespace.
const WIREGUARD_SOCKETS: &str = "/var/run/wireguard";

/// Removes the control sockets that killed WireGuard daemons leave.
#[derive(Default)]
pub(super) struct Sockets(Vec<PathBuf>);

impl Drop for Sockets {
    fn drop(&mut self) {
        // Each fails only if there is nothing to remove, or someone else's socket is in the directory.
        self.0.iter().for_each(|socket| drop(fs::remove_file(socket)));
        let _ = fs::remove_dir(WIREGUARD_SOCKETS);
    }
}

/// Each edge with the other, once its gateway holds its endpoint and announces it.
fn sides(lab: &Lab) -> Result<[(&Edge, &Edge); 2]> {
    let (x, y) = (lab.topology().edge("x")?, lab.topology().edge("y")?);
    for edge in [x, y] {
        lab.lan_gateway(edge, "add")?;
        lab.announcement(edge, "add", edge.block(0).prefix(Family::V4))?;
        let (endpoint, router) = (edge.endpoint(Family::V4), edge.provider_address(0, Family::V4));
        let script =
            format!("address add {endpoint} dev lo\nroute replace default via {router} src {endpoint}");
        lab.namespace(&edge.members()[0])?.ip(&script)?;
    }
    Ok([(x, y), (y, x)])
}

pub(super) fn vxlan(lab: &Lab) -> Result<()> {
    for (edge, other) in sides(lab)? {
        let (local, remote) = (edge.endpoint(Family::V4), other.endpoint(Family::V4));
        let mut script = format!(
            "link add name vxlan up type vxlan id 1 local {local} remote {remote} dstport 4789 dev wan
             address add 192.0.2.{0}/24 dev vxlan\naddress add 2001:db8:ffff::{0}/64 dev vxlan nodad\n",
            edge.number
        );
        for (family, subnet) in Family::BOTH.into_iter().zip(["192.0.2.", "2001:db8:ffff::"]) {
            script += &format!("route add {} via {subnet}{}\n", other.lan().prefix(family), other.number);
        }
        lab.namespace(&edge.members()[0])?.ip(&script)?;
    }
    Ok(())
}

/// `boringtun-cli`, from `PATH` or from where `make bench` installs it.
pub(super) fn boringtun() -> Result<PathBuf> {
    let running = std::env::current_exe()?;
    let mut installed = running.ancestors().map(|dir| dir.join("tools/bin/boringtun-cli"));
    (tool("boringtun-cli").ok().or_else(|| installed.find(|path| path.is_file())))
        .context("it is not installed; run `cargo install boringtun-cli --root target/tools`")
}

pub(super) fn wireguard(lab: &Lab, program: &Path, flags: &[&str], sockets: &mut Sockets) -> Result<()> {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let (wg, sides) = (tool("wg")?, sides(lab)?);
    let key_file = |edge: &Edge| lab.dir(&edge.members()[0]).join("wireguard.key");
    for (edge, _) in sides {
        fs::write(key_file(edge), output(Command::new(&wg).arg("genkey"))?)?;
    }
    for ((edge, other), core) in sides.into_iter().zip(cores::of_edges()?) {
        let gateway = &edge.members()[0];
        let name = format!("wg{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        sockets.0.push(Path::new(WIREGUARD_SOCKETS).join(format!("{name}.sock")));
        let mut pinned = lab.command(gateway, tool("taskset")?)?;
        pinned.args(["-c", &core.to_string()]).arg(program).args(flags).arg(&name);
        daemon(&mut pinned, &lab.dir(gateway).join("wireguard.log"))?;
        let public = feed(Command::new(&wg).arg("pubkey"), &fs::read_to_string(key_file(other))?)?;
        let [v4, v6] = Family::BOTH.map(|family| other.lan().prefix(family));
        let mut set = lab.command(gateway, &wg)?;
        set.args(["set", &name, "listen-port", WIREGUARD_PORT, "private-key"]).arg(key_file(edge));
        set.args(["peer", public.trim(), "allowed-ips", &format!("{v4},{v6}")]);
        set.args(["endpoint", &format!("{}:{WIREGUARD_PORT}", other.endpoint(Family::V4))]);
        wait::until(&program.display().to_string(), Duration::from_secs(20), || output(&mut set))?;
        let script =
            format!("link set {name} mtu 1420 up\nroute add {v4} dev {name}\nroute add {v6} dev {name}");
        lab.namespace(gateway)?.ip(&script)?;
    }
    Ok(())
}
