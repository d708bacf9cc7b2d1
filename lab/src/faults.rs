//! What can be done to a gateway or witness.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::netns::signal_all;
use crate::setup::{gobgp, tofino, wiring};
use crate::{Lab, wait};

const EXIT_LIMIT: Duration = Duration::from_secs(30);

/// Which of a member's cluster traffic is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Direction {
    Both,
    /// It hears nobody.
    Inbound,
    /// Nobody hears it.
    Outbound,
}

/// The filter is on the switch, so that a sender sees no error and a reboot does not heal it. It matches
/// unicast between two members only, which leaves ARP, user traffic and a new active's broadcast alone.
const PARTITIONS: &str = "
add table bridge lab
add set bridge lab parted { type ipv4_addr . ipv4_addr; }
add chain bridge lab forward { type filter hook forward priority 0; }
flush chain bridge lab forward
add rule bridge lab forward ip saddr . ip daddr @parted drop
";

impl Lab {
    /// Sudden death of the machine. Nothing gets out, not even the resets of its closing sockets.
    pub fn crash(&self, member: &str) -> Result<()> {
        let (edge, index) = self.topology().member(member)?;
        let namespace = self.namespace(member)?;
        let script: String =
            wiring::plugs(edge, index).iter().map(|plug| format!("link set {} down\n", plug.end())).collect();
        // Stopped first, the daemon can't see one link go and report it over the other.
        signal_all(&namespace.pids(), Signal::SIGSTOP);
        let silenced = namespace.ip(&script);
        namespace.kill_all()?;
        fs::write(self.dir(member).join("crashed"), "")?;
        silenced
    }

    pub fn is_crashed(&self, member: &str) -> bool {
        self.dir(member).join("crashed").exists()
    }

    /// Boots a crashed machine with only its disk left, or else starts whichever daemons it lacks.
    pub fn start(&self, member: &str) -> Result<()> {
        self.boot(member)?;
        if self.daemon_pids(member)?.is_empty() { self.start_daemon(member) } else { Ok(()) }
    }

    /// All of [`Self::start`] but Tango.
    pub fn boot(&self, member: &str) -> Result<()> {
        let (edge, index) = self.topology().member(member)?;
        if self.is_crashed(member) {
            // A socket or capture may keep the old namespace alive, and its ports with it.
            let script: String = wiring::plugs(edge, index)
                .iter()
                .map(|plug| format!("link delete {}\n", plug.port))
                .collect();
            self.namespace(&edge.switch())?.ip(&script)?;
            self.namespace(member)?.remove()?;
            wiring::member(self, member)?;
            fs::remove_file(self.dir(member).join("crashed"))?;
        }
        if self.namespace(member)?.pids_of("gobgpd").is_empty() {
            gobgp::start(self, member)?;
        }
        tofino::start(self, &[member.to_owned()])
    }

    /// Ends the daemon alone, by SIGTERM or SIGKILL, and waits until it has gone.
    pub fn stop_daemon(&self, member: &str, signal: Signal) -> Result<()> {
        self.signal_daemon(member, signal)?;
        wait::until(&format!("{member}'s daemon to exit"), EXIT_LIMIT, || {
            ensure!(self.daemon_pids(member)?.is_empty(), "it is still running");
            Ok(())
        })
    }

    pub fn restart_gobgpd(&self, gateway: &str) -> Result<()> {
        let namespace = self.namespace(gateway)?;
        signal_all(&namespace.pids_of("gobgpd"), Signal::SIGKILL);
        wait::until(&format!("{gateway}'s gobgpd to exit"), EXIT_LIMIT, || {
            ensure!(namespace.pids_of("gobgpd").is_empty(), "it is still running");
            Ok(())
        })?;
        gobgp::start(self, gateway)
    }

    /// Stops the daemon only. The kernel, gobgpd and any Tofino model carry on.
    pub fn freeze(&self, member: &str) -> Result<()> {
        self.signal_daemon(member, Signal::SIGSTOP)
    }

    pub fn thaw(&self, member: &str) -> Result<()> {
        self.signal_daemon(member, Signal::SIGCONT)
    }

    pub fn is_frozen(&self, member: &str) -> bool {
        self.daemon_pids(member).unwrap_or_default().iter().any(|pid| {
            fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|status| status.contains("State:\tT"))
        })
    }

    fn signal_daemon(&self, member: &str, signal: Signal) -> Result<()> {
        let pids = self.daemon_pids(member)?;
        ensure!(!pids.is_empty(), "{member}'s daemon is not running; run `tango-lab node {member} start`");
        signal_all(&pids, signal);
        Ok(())
    }

    /// Cuts a member from the other members, and from nothing else.
    pub fn isolate(&self, member: &str, direction: Direction) -> Result<()> {
        self.set_parted(member, &self.pairs_with(member, direction)?, true)
    }

    /// Drops what one member sends to one other, until either rejoins.
    pub fn block(&self, from: &str, to: &str) -> Result<()> {
        let ((edge, from_index), (other, to_index)) =
            (self.topology().member(from)?, self.topology().member(to)?);
        ensure!(edge.name == other.name, "{from} and {to} are in different clusters");
        self.set_parted(from, &[(from_index, to_index)], true)
    }

    pub fn rejoin(&self, member: &str) -> Result<()> {
        self.set_parted(member, &self.pairs_with(member, Direction::Both)?, false)
    }

    fn pairs_with(&self, member: &str, direction: Direction) -> Result<Vec<(u8, u8)>> {
        let (edge, index) = self.topology().member(member)?;
        let others = (0..edge.gateways + edge.witnesses).filter(|other| *other != index);
        let inbound = others.clone().map(|other| (other, index)).filter(|_| direction != Direction::Outbound);
        let outbound = others.map(|other| (index, other)).filter(|_| direction != Direction::Inbound);
        Ok(inbound.chain(outbound).collect())
    }

    fn set_parted(&self, member: &str, pairs: &[(u8, u8)], parted: bool) -> Result<()> {
        let (edge, _) = self.topology().member(member)?;
        let address = |index| edge.cluster_address(index);
        let mut script = PARTITIONS.to_owned();
        for &(from, to) in pairs {
            let element = format!("element bridge lab parted {{ {} . {} }}\n", address(from), address(to));
            // Deleting what is absent is an error, so an element is always added first.
            script += &format!("add {element}");
            if !parted {
                script += &format!("delete {element}");
            }
        }
        self.namespace(&edge.switch())?.nft(&script)
    }
}
