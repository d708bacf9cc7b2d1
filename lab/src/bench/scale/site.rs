//! A lab in which edge x has a given number of live peers. One is edge y, and a [`Crowd`] plays the rest.

use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use tango_wire::{DEFAULT_PORT, Signing};

use super::crowd::{self, Crowd, PATHS};
use super::{CLASSES, IDLE_AFTER, RULES};
use crate::bench::throughput::Contender;
use crate::traffic::udp_socket;
use crate::{Family, Lab, Tally, Topology, wait};

const PATIENCE: Duration = Duration::from_secs(180);
/// The router next to x, in which the crowd lives.
const PROVIDER: &str = "as64601";

pub(super) struct Site {
    crowd: Crowd,
    /// Counts the probes that x sends.
    pub probes: Tally,
    pub contender: Contender,
    /// x's daemon.
    pub pid: Pid,
    /// From starting the daemons until every path was up.
    pub took: Duration,
    peers: u8,
}

impl Site {
    /// Returns once every peer is live and idle.
    pub(super) fn start(signing: Signing, peers: u8) -> Result<Self> {
        let mut started = None;
        let network = Lab::network(Topology { signing, pool: 0, ..Topology::built_in("direct")? })?;
        let contender = Contender::on(network, "tango", |lab| {
            lab.configure()?;
            let crowd = Crowd::start(lab, PROVIDER, peers - 1)?;
            let config = fs::read_to_string(lab.config_path("x1"))? + &more_config(lab, &crowd)?;
            fs::write(lab.config_path("x1"), config)?;
            // The crowd has no use for probes, and would spend the gateway's cores on reading them.
            let probe = format!("iifname \"to-x\" udp dport {DEFAULT_PORT} @th,64,8 0x11 counter");
            let probes = lab.filter(PROVIDER, "prerouting", &format!("{probe} fib daddr type local drop"))?;
            let start = Instant::now();
            ["x1", "y1"].into_iter().try_for_each(|gateway| lab.start_daemon(gateway))?;
            lab.wait_answering("x1")?;
            wait::until("every path to every peer", PATIENCE, || all_live(lab, peers))?;
            started = Some((crowd, probes, start.elapsed()));
            Ok(())
        })?;

        let (crowd, probes, took) = started.context("the lab did not start")?;
        let pid = *contender.lab.daemon_pids("x1")?.first().context("the daemon has gone")?;
        wait::sleep(2 * IDLE_AFTER)?;
        Ok(Self { crowd, probes, contender, pid, took, peers })
    }

    pub(super) fn paths(&self) -> f64 {
        f64::from(self.peers) * f64::from(paths_each(self.peers))
    }

    pub(super) fn wait_live(&self) -> Result<()> {
        wait::until("every path to be up again", IDLE_AFTER, || all_live(&self.contender.lab, self.peers))
    }

    /// Runs `work` while x's daemon and the crowd stand still. It must end before they give up on each other.
    pub(super) fn while_frozen<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let lab = &self.contender.lab;
        self.crowd.set_paused(true);
        lab.freeze("x1")?;
        let outcome = work();
        lab.thaw("x1")?;
        self.crowd.set_paused(false);
        lab.wait_reachable()?;
        self.wait_live().and(outcome)
    }

    /// Runs `work` while a trickle of data keeps every peer from being idle.
    pub(super) fn while_busy<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let (lab, peers) = (&self.contender.lab, self.peers);
        let socket = udp_socket(lab, "x", Family::V4, 0)?;
        let y = lab.topology().edge("y")?.host_address(Family::V4);
        let hosts =
            (0..peers - 1).map(|number| Ipv4Addr::from_bits(lan_of(number).to_bits() + 10).into()).chain([y]);
        std::thread::scope(|scope| {
            let worker = scope.spawn(|| wait::sleep(IDLE_AFTER / 3).and_then(|()| work()));
            while !worker.is_finished() {
                hosts.clone().try_for_each(|host| socket.send_to(b"busy", (host, 9)).map(drop))?;
                wait::sleep(IDLE_AFTER / 10)?;
            }
            worker.join().map_err(|_| anyhow::anyhow!("the measuring thread panicked"))?
        })
    }
}

fn paths_each(peers: u8) -> u8 {
    if peers > 1 { PATHS } else { 1 }
}

fn lan_of(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, 140 + number, 0)
}

/// It follows the entry for y, which gets the first paths. Paths differ in their source address.
fn more_config(lab: &Lab, crowd: &Crowd) -> Result<String> {
    let (x, y) = (lab.topology().edge("x")?, lab.topology().edge("y")?);
    let paths_to = |remote: String| -> String {
        let locals = (2..=PATHS).map(|host| x.block(0).address(Family::V4, host));
        locals.map(|local| format!("[[peer.path]]\nlocal = '{local}'\nremote = '{remote}'\n")).collect()
    };
    let mut text = String::new();
    if !crowd.keys.is_empty() {
        text += &paths_to(y.endpoint(Family::V4).to_string());
        for (number, key) in (0..).zip(&crowd.keys) {
            let (lan, endpoint) = (lan_of(number), crowd::endpoint(number));
            text += &format!("[[peer]]\nname = 'p{number}'\npublic_key = '{key}'\n");
            text += &format!(
                "prefixes = ['{lan}/24']\nendpoints = ['{endpoint}']\n{}",
                paths_to(endpoint.to_string())
            );
        }
        for class in 0..CLASSES {
            let ports = (class..RULES).step_by(CLASSES.into()).map(|rule| 10_000 + rule);
            let rules: String =
                ports.map(|port| format!("{{ protocol = 'tcp', port = {port} }},\n")).collect();
            text += &format!("[[class]]\nname = 'c{class}'\nobjective = 'delay'\nmatch = [\n{rules}]\n");
        }
    }
    Ok(text + &format!("[steering]\nidle_after = '{}s'\n", IDLE_AFTER.as_secs()))
}

/// By the daemon's own account: a session with each peer, and each path up in both directions.
fn all_live(lab: &Lab, peers: u8) -> Result<()> {
    let status = lab.status("x1")?;
    let live = status.peers.iter().filter(|peer| {
        let inbound = peer.more.get("inbound").and_then(|paths| paths.as_array());
        let heard =
            inbound.is_some_and(|paths| !paths.is_empty() && paths.iter().all(|path| path["state"] == "up"));
        heard && peer.outbound.iter().filter(|path| path.is_up()).count() == usize::from(paths_each(peers))
    });
    let live = live.count();
    ensure!(live == usize::from(peers), "{live} of {peers} peers are live on all paths");
    Ok(())
}
