//! The handle on a running lab.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::process::{self, log_tail, output, tool};
use crate::setup::{bird, gobgp, tofino, wiring};
use crate::status::Peer;
use crate::topology::Edge;
use crate::{Family, Instance, Namespace, Topology, link, traffic, wait};

const TOPOLOGY_FILE: &str = "topology.json";
const BGP_LIMIT: Duration = Duration::from_secs(60);
/// Far more than a quiet machine needs: a slow bring-up is a benchmark's business, not a failure.
const READY_LIMIT: Duration = Duration::from_secs(120);
const CALM: Duration = Duration::from_secs(1);
const CALM_ATTEMPTS: u32 = 6;

/// A lab that this handle built is removed when the handle is dropped, unless it is [kept](Self::keep).
pub struct Lab {
    instance: Instance,
    topology: Topology,
    owned: bool,
}

impl Lab {
    /// Builds a lab of this process's own and waits until it is [ready](Self::wait_ready).
    pub fn up(topology: Topology) -> Result<Self> {
        process::tango()?;
        let lab = Self::network(topology)?;
        lab.start_tango()?;
        Ok(lab)
    }

    /// Builds a lab of this process's own, with BGP established and Tango not yet started.
    pub fn network(topology: Topology) -> Result<Self> {
        Self::network_as(Instance::from_env()?.scratch(), topology)
    }

    pub fn network_as(instance: Instance, topology: Topology) -> Result<Self> {
        tofino::require(&topology)?;
        ["ip", "nft", "bird", "birdc", "gobgpd"].into_iter().try_for_each(|name| tool(name).map(drop))?;
        instance.claim()?;
        let lab = Self { instance, topology, owned: true };
        fs::write(lab.instance.dir().join(TOPOLOGY_FILE), serde_json::to_vec(&lab.topology)?)?;
        wiring::build(&lab)?;
        tofino::start(&lab, &lab.topology.members())?;
        link::start_relay(&lab)?;
        for gateway in lab.topology.edges.iter().flat_map(Edge::gateway_names) {
            gobgp::start(&lab, &gateway)?;
        }
        lab.topology.transits.iter().try_for_each(|transit| bird::start(&lab, transit))?;
        for transit in &lab.topology.transits {
            wait::until("BGP sessions", BGP_LIMIT, || bird::established(&lab, transit))?;
        }
        lab.topology.edges.iter().filter(|edge| !edge.tango).try_for_each(|edge| lab.plain(edge, "add"))?;
        Ok(lab)
    }

    /// A handle on a lab that is already up.
    pub fn attach(instance: Instance) -> Result<Self> {
        let Ok(stored) = fs::read(instance.dir().join(TOPOLOGY_FILE)) else {
            bail!("lab {instance} is not up; run `tango-lab up`");
        };
        let topology = serde_json::from_slice(&stored).with_context(|| {
            format!("lab {instance} is damaged or from another release; run `tango-lab down`")
        })?;
        Ok(Self { instance, topology, owned: false })
    }

    /// Leaves the lab running.
    pub fn keep(mut self) {
        self.owned = false;
    }

    /// Starts every member's daemon and waits until the lab is [ready](Self::wait_ready).
    pub fn start_tango(&self) -> Result<()> {
        let members = self.topology.daemons();
        members.iter().try_for_each(|member| self.start_daemon(member))?;
        members.iter().try_for_each(|member| self.wait_answering(member))?;
        self.wait_ready()
    }

    /// Waits until a member's daemon answers, and fails at once with its log if it exits.
    pub fn wait_answering(&self, member: &str) -> Result<()> {
        let mut absences = 0;
        wait::until(&format!("{member}'s daemon"), READY_LIMIT, || {
            let Err(error) = self.status(member) else { return Ok(Ok(())) };
            // A process is briefly unrecognisable while it enters the namespace and executes.
            absences = if self.daemon_pids(member)?.is_empty() { absences + 1 } else { 0 };
            ensure!(absences >= 10, error);
            Ok(Err(anyhow::anyhow!("{member}'s daemon exited:\n{}", log_tail(&self.log_path(member)))))
        })?
    }

    /// Waits until discovery is over, every edge has paths to every peer and all hosts reach each other.
    pub fn wait_ready(&self) -> Result<()> {
        let edges: Vec<_> = self.topology.peers().collect();
        let limit = READY_LIMIT * edges.len() as u32 / 2;
        wait::until("discovery", limit, || edges.iter().try_for_each(|edge| self.settled(edge))).map_err(
            |error| {
                let logs =
                    edges.iter().map(|edge| self.active(&edge.name).unwrap_or(format!("{}1", edge.name)));
                let logs =
                    logs.map(|name| format!("\n{name}'s log ends:\n{}", log_tail(&self.log_path(&name))));
                anyhow::anyhow!("{error:#}{}", logs.collect::<String>())
            },
        )?;
        self.wait_reachable()?;
        self.wait_calm()
    }

    /// A path that has just been found still has to be offered, probed and chosen. A network that never
    /// calms down, such as a very lossy one, is ready all the same.
    fn wait_calm(&self) -> Result<()> {
        let choices = |edge: &Edge| {
            let peers = self.edge_status(&edge.name).map(|status| status.peers).unwrap_or_default();
            let of_peer = |peer: &Peer| -> (Vec<_>, Vec<_>) {
                let paths = peer.outbound.iter().map(|path| (path.id, path.is_up()));
                (paths.collect(), peer.classes.iter().map(|class| class.path).collect())
            };
            peers.iter().map(of_peer).collect::<Vec<_>>()
        };
        let mut last = Vec::new();
        for _ in 0..CALM_ATTEMPTS {
            let now: Vec<_> = self.topology.peers().map(choices).collect();
            if std::mem::replace(&mut last, now) == last {
                break;
            }
            wait::sleep(CALM)?;
        }
        Ok(())
    }

    fn settled(&self, edge: &Edge) -> Result<()> {
        let status = self.edge_status(&edge.name)?;
        let searching = edge.bgp && status.discovery.as_ref().is_some_and(|discovery| !discovery.done);
        ensure!(!searching, "{} is still searching", edge.name);
        for other in self.topology.peers().filter(|other| other.name != edge.name) {
            let paths = &status.peer(&other.name)?.outbound;
            ensure!(paths.iter().any(|path| path.is_up()), "{} has no path up to {}", edge.name, other.name);
        }
        Ok(())
    }

    /// Waits until every peer's host reaches every other's, over IPv4 and IPv6.
    pub fn wait_reachable(&self) -> Result<()> {
        let pairs = self.topology.peers().flat_map(|from| self.topology.peers().map(move |to| (from, to)));
        for (from, to) in pairs.filter(|(from, to)| from.number < to.number) {
            for family in Family::BOTH {
                let what = format!("{} to reach {} over {family}", from.host(), to.host());
                wait::until(&what, BGP_LIMIT, || traffic::round_trip(self, &from.name, &to.name, family))?;
            }
        }
        Ok(())
    }

    pub fn instance(&self) -> &Instance {
        &self.instance
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// A node's directory, which goes with the lab. Whatever is mounted under it is unmounted first.
    pub fn dir(&self, node: &str) -> PathBuf {
        self.instance.dir().join(node)
    }

    pub fn namespace(&self, node: &str) -> Result<Namespace> {
        let nodes = self.topology.nodes();
        ensure!(
            nodes.iter().any(|name| name == node),
            "there is no node {node}; there are {}",
            nodes.join(", ")
        );
        Ok(self.instance.namespace(node))
    }

    /// A command in a node's namespace, where `tango`, `gobgp` and `birdc` reach that node's daemons.
    pub fn command(&self, node: &str, program: impl AsRef<OsStr>) -> Result<Command> {
        let (program, dir) = (program.as_ref(), self.dir(node));
        let mut command = self.namespace(node)?.command(program)?;
        if program == "birdc" {
            command.arg("-s").arg(dir.join("bird.ctl"));
        } else if program == "gobgp" {
            command.arg(format!("--target=unix://{}", gobgp::socket(self, node).display()));
        }
        let ours = process::tango().ok().and_then(|tango| tango.parent().map(PathBuf::from));
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = ours.into_iter().chain(std::env::split_paths(&inherited)).chain(["/usr/sbin".into()]);
        command.env("PATH", std::env::join_paths(path)?).env("TANGO_LAB", self.instance.to_string());
        // Every node gets these, so that none falls back on a daemon of the machine's own.
        command.env("TANGO_CONFIG", self.config_path(node)).env("TANGO_SOCKET", self.socket(node));
        Ok(command)
    }

    /// Runs `tango` against a member's daemon and returns its output.
    pub fn tango(&self, member: &str, args: &[&str]) -> Result<String> {
        self.topology.member(member)?;
        let mut command = Command::new(process::tango()?);
        command.env("TANGO_CONFIG", self.config_path(member)).env("TANGO_SOCKET", self.socket(member));
        output(command.args(args)).with_context(|| format!("on {member}"))
    }

    /// Asks a transit AS's BIRD, as in `lab.birdc("as64601", "show route all")`.
    pub fn birdc(&self, transit: &str, request: &str) -> Result<String> {
        output(Command::new(tool("birdc")?).arg("-s").arg(self.dir(transit).join("bird.ctl")).arg(request))
    }

    pub fn gobgp(&self, gateway: &str, args: &[&str]) -> Result<String> {
        tool("gobgp")?;
        output(self.command(gateway, "gobgp")?.args(args))
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.owned
            && let Err(error) = self.instance.remove()
        {
            eprintln!("tango-lab: removing lab {}: {error:#}", self.instance);
        }
    }
}
