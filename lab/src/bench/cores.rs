//! A core for each edge, as if its host and gateway were a machine of their own.
//!
//! A veth pair otherwise does the receiver's work on the sender's core. One flow is then carried now by the
//! core that writes and now by the one that acknowledges, and TCP resends what they reorder.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use crate::Lab;
use crate::process::{feed, tool};

/// The cores of edges x and y: the first two that this process may use, or its only one for both.
pub(super) fn of_edges() -> Result<[usize; 2]> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).context("asking which cores may be used")?;
    let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let first = cores.next().context("no core may be used")?;
    Ok([first, cores.next().unwrap_or(first)])
}

/// Has each gateway take packets from the WAN on its edge's core, as a card's interrupt would.
pub(super) fn steer(lab: &Lab) -> Result<()> {
    for (gateway, core) in ["x1", "y1"].into_iter().zip(of_edges()?) {
        let mask = format!("{:x}{}", 1u32 << (core % 32), ",00000000".repeat(core / 32));
        feed(lab.command(gateway, tool("tee")?)?.arg("/sys/class/net/wan/queues/rx-0/rps_cpus"), &mask)?;
    }
    Ok(())
}
