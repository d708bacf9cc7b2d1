//! A tenant's router, which can be plugged into a lab that is up.

use std::fs;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use tango_proto::admin::Exit;

use crate::process::{daemon, output, tool};
use crate::{Lab, Namespace, Tally, wait};

const LIMIT: Duration = Duration::from_secs(60);

/// A machine with stock BIRD.
pub struct Router {
    pub namespace: Namespace,
    name: &'static str,
    dir: PathBuf,
}

impl Router {
    /// `addresses` are its own, on its loopback.
    pub fn new(lab: &Lab, name: &'static str, addresses: &[&str]) -> Result<Self> {
        let router = Self { namespace: lab.instance().namespace(name), name, dir: lab.dir(name) };
        fs::create_dir(&router.dir)?;
        router.namespace.create()?;
        let lax = ["ipv6/conf/default/accept_dad", "ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter"];
        router.namespace.sysctl(&lax.map(|key| (key, "0")))?;
        let own: String = addresses.iter().map(|address| format!("address add {address} dev lo\n")).collect();
        router.namespace.ip(&format!("link set lo up\n{own}"))?;
        Ok(router)
    }

    /// Its interface is named after the edge.
    pub fn plug(&self, lab: &Lab, edge: &str, bridge: &str, addresses: &[&str]) -> Result<()> {
        plug(lab, edge, bridge, self.name, (&self.namespace, edge), addresses)
    }

    /// Starts BIRD, or has it read this config in place of its last.
    pub fn configure(&self, config: &str) -> Result<()> {
        let (file, socket) = (self.dir.join("bird.conf"), self.dir.join("bird.ctl"));
        fs::write(&file, config)?;
        output(Command::new(tool("bird")?).arg("-p").arg("-c").arg(&file))
            .with_context(|| config.to_owned())?;
        if socket.exists() {
            return self.birdc("configure").map(drop);
        }
        let mut bird = self.namespace.command(tool("bird")?)?;
        daemon(bird.arg("-f").arg("-c").arg(file).arg("-s").arg(socket), &self.dir.join("bird.log"))?;
        wait::until("BIRD to start", LIMIT, || self.birdc("show status").map(drop))
    }

    pub fn birdc(&self, request: &str) -> Result<String> {
        output(Command::new(tool("birdc")?).arg("-s").arg(self.dir.join("bird.ctl")).arg(request))
    }

    /// The sum of the first figures after `label` in what BIRD says of its sessions.
    pub(crate) fn figure(&self, label: &str) -> Result<u64> {
        let text = self.birdc("show protocols all \"tango_*_to_*\"")?;
        Ok(text
            .lines()
            .filter_map(|line| {
                line.trim().strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok()
            })
            .sum())
    }

    pub fn socket(&self, address: &str) -> Result<UdpSocket> {
        self.namespace.enter(|| UdpSocket::bind((address, 0)).with_context(|| format!("binding {address}")))
    }

    /// Counts the packets from an address that arrive with one of these exits' MAC addresses.
    pub(crate) fn tally_from(&self, source: &str, exits: &[&Exit]) -> Result<Tally> {
        let macs = exits.iter().map(|exit| &*exit.mac).collect::<Vec<_>>().join(", ");
        Tally::start(
            self.namespace.clone(),
            "prerouting",
            &format!("ether saddr {{ {macs} }} ip saddr {source} counter"),
        )
    }
}

/// Joins a machine to a bridge of an edge's switch, as `interface`.
pub(crate) fn plug(
    lab: &Lab,
    edge: &str,
    bridge: &str,
    port: &str,
    (machine, interface): (&Namespace, &str),
    addresses: &[&str],
) -> Result<()> {
    let switch = lab.namespace(&lab.topology().edge(edge)?.switch())?;
    switch.ip(&format!(
        "link add name {bridge}-{port} up master {bridge} type veth peer name {interface} netns {}",
        machine.name()
    ))?;
    let add = |address: &&str| {
        format!(
            "address add {address} dev {interface}{}\n",
            if address.contains(':') { " nodad" } else { "" }
        )
    };
    machine.ip(&format!("link set {interface} up\n{}", addresses.iter().map(add).collect::<String>()))
}
