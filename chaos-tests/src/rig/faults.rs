//! Faults and repairs, each noted in the history.

use std::fs;

use anyhow::{Result, anyhow};
use nix::sys::signal::Signal;
use tango_lab::Direction;
use tango_lab::link::Change;

use super::{Rig, X};
use crate::history::{EdgeId, Gateway, Note};

impl Rig<'_> {
    pub(crate) fn did(&self, what: impl Into<String>) -> Result<()> {
        self.note(Note::Did(what.into()))
    }

    pub(crate) fn crash(&self, member: &str) -> Result<()> {
        self.did(format!("crash {member}"))?;
        self.lab.crash(member)
    }

    /// At the same moment.
    pub(crate) fn crash_all(&self, members: &[String]) -> Result<()> {
        together(members, |member| self.crash(member))
    }

    /// Boots a machine, or starts its daemon, and waits until that answers.
    pub(crate) fn start(&self, member: &str) -> Result<()> {
        let (edge, index) = self.lab.topology().member(member)?;
        self.note(Note::Started(Gateway { edge: usize::from(edge.number) - 1, number: index + 1 }))?;
        self.lab.start(member)?;
        self.lab.wait_answering(member)
    }

    pub(crate) fn start_all(&self, members: &[String]) -> Result<()> {
        self.lab.configure()?;
        together(members, |member| self.start(member))
    }

    pub(crate) fn stop(&self, member: &str, signal: Signal) -> Result<()> {
        self.did(format!("send {signal} to {member}"))?;
        self.lab.stop_daemon(member, signal)
    }

    pub(crate) fn freeze(&self, member: &str) -> Result<()> {
        self.did(format!("freeze {member}"))?;
        self.lab.freeze(member)
    }

    pub(crate) fn thaw(&self, member: &str) -> Result<()> {
        self.did(format!("thaw {member}"))?;
        self.lab.thaw(member)
    }

    pub(crate) fn isolate(&self, member: &str, direction: Direction) -> Result<()> {
        self.did(format!("isolate {member}: {direction:?}"))?;
        self.lab.isolate(member, direction)
    }

    pub(crate) fn rejoin(&self, member: &str) -> Result<()> {
        self.did(format!("rejoin {member}"))?;
        self.lab.rejoin(member)
    }

    /// Empties a stopped member's state directory.
    pub(crate) fn wipe(&self, member: &str) -> Result<()> {
        self.did(format!("wipe {member}"))?;
        Ok(fs::remove_dir_all(self.lab.state_dir(member))?)
    }

    /// Takes a gateway's carrier away at the switch, or gives it back.
    pub(crate) fn set_carrier(&self, member: &str, interface: &str, up: bool) -> Result<()> {
        let ((edge, index), state) = (self.lab.topology().member(member)?, if up { "up" } else { "down" });
        self.did(format!("{member}'s {interface} goes {state}"))?;
        self.lab.namespace(&edge.switch())?.ip(&format!("link set {interface}-{} {state}", index + 1))
    }

    /// Changes the fast path on which an edge sends, in that direction only.
    pub(crate) fn change_fast_path(&self, edge: EdgeId, change: Change) -> Result<()> {
        let near_x = if self.lab.topology().edges[X].bgp { "as64601" } else { "as64602" };
        let (from, to) = if edge == X { (near_x, "as64603") } else { ("as64603", near_x) };
        self.did(format!("from {from} to {to}: {change:?}"))?;
        self.lab.link_one_way(from, to, change)
    }
}

fn together(members: &[String], act: impl Fn(&str) -> Result<()> + Sync) -> Result<()> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = members.iter().map(|member| scope.spawn(|| act(member))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?)
    })
}
