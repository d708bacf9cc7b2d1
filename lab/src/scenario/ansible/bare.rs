//! `tango-lab up --machines`: the scenario's bare machines, kept for a person to install Tango on.

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use anyhow::Result;

use super::machines::{self, CONTROL, Machines};
use crate::Lab;

/// Boots every member, with the package in `/root/tango.deb`.
pub fn boot(lab: &Lab, say: impl Fn(&str)) -> Result<()> {
    let machines = Machines::new(lab, machines::image(say)?)?;
    let members = lab.topology().members();
    machines.boot(&members.iter().map(String::as_str).collect::<Vec<_>>())?;
    let package = machines.package("1")?;
    for member in members {
        fs::copy(&package, machines.root(&member).join("root/tango.deb"))?;
    }
    Ok(())
}

/// A command for a node: inside its container if it has one, and with SSH set up if it is the controller.
pub fn command(lab: &Lab, node: &str, program: &OsStr) -> Result<Command> {
    match Machines::attach(lab) {
        Some(machines) if node == CONTROL => {
            let mut command = machines.control.command(program)?;
            command.envs(machines.ssh_environment());
            Ok(command)
        }
        Some(machines) if lab.topology().member(node).is_ok() => machines.command(node, program),
        _ => lab.command(node, program),
    }
}
