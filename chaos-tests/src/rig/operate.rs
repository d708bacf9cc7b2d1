//! What an operator does, through `tango` and the config files.

use anyhow::Result;
use nix::sys::signal::Signal;
use tango_lab::Launch;
use toml::{Table, Value};

use super::{Lease, Rig};
use crate::history::EdgeId;

impl Rig<'_> {
    pub(crate) fn tango(&self, member: &str, args: &[&str]) -> Result<String> {
        self.did(format!("on {member}: tango {}", args.join(" ")))?;
        self.lab.tango(member, args)
    }

    /// Changes how a member next starts.
    pub(crate) fn relaunch(&self, member: &str, change: impl FnOnce(&mut Launch)) -> Result<()> {
        let mut launch = self.lab.launch(member);
        change(&mut launch);
        self.lab.set_launch(member, &launch)
    }

    /// Replaces those sections of a member's departures from the lab's config that `toml` has.
    pub(crate) fn edit(&self, member: &str, toml: &str) -> Result<()> {
        let sections: Table = toml.parse()?;
        self.relaunch(member, |launch| launch.config.extend(sections))
    }

    /// Edits the file of every gateway of an edge, and applies it.
    pub(crate) fn apply(&self, edge: EdgeId, toml: &str) -> Result<()> {
        let gateways = self.lab.topology().edges[edge].gateway_names();
        gateways.iter().try_for_each(|gateway| self.edit(gateway, toml))?;
        let file = self.lab.config_path(&gateways[0]);
        self.tango(&gateways[0], &["apply", "--yes", &file.to_string_lossy()]).map(drop)
    }

    /// Returns when the edge has just begun a tenure on these terms.
    pub(crate) fn set_lease(&self, edge: EdgeId, lease: Lease) -> Result<()> {
        let member = self.roles(edge)?.active;
        let tenure = || anyhow::Ok(u32::try_from(self.lab.status(&member)?.tenure)?);
        self.note(Lease::DEFAULT.note(edge, tenure()? + 1))?;
        self.apply(edge, &lease.toml())?;
        self.note(lease.note(edge, tenure()? + 1))?;
        self.tango(&member, &["handover"])?;
        self.roles(edge).map(drop)
    }

    /// Stops and starts each member in good order, one at a time.
    pub(crate) fn restart_in_turn(&self, edge: EdgeId) -> Result<()> {
        let roles = self.roles(edge)?;
        for member in [roles.standby, roles.leader, roles.active] {
            self.stop(&member, Signal::SIGTERM)?;
            self.start(&member)?;
            self.roles(edge)?;
        }
        Ok(())
    }

    /// A member's address, as `tango member add` takes it.
    pub(crate) fn cluster_entry(&self, member: &str) -> Result<(String, Value)> {
        let (edge, index) = self.lab.topology().member(member)?;
        let host = edge.cluster_address(index);
        let address = format!("{host}:{}", tango_lab::plan::CLUSTER_PORT);
        let entry =
            [("name", member), ("address", &address)].map(|(key, value)| (key.to_owned(), value.into()));
        Ok((address, Value::Table(entry.into_iter().collect())))
    }
}
