//! What the daemons hold on to.

use std::fs;

use anyhow::{Context, Result};

use super::Rig;

/// The most that any one daemon has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Footprint {
    pub resident_mb: f64,
    pub disk_mb: f64,
    pub descriptors: f64,
}

impl Footprint {
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            resident_mb: self.resident_mb.max(other.resident_mb),
            disk_mb: self.disk_mb.max(other.disk_mb),
            descriptors: self.descriptors.max(other.descriptors),
        }
    }
}

impl Rig<'_> {
    pub(crate) fn footprint(&self) -> Result<Footprint> {
        self.lab.topology().daemons().iter().try_fold(Footprint::default(), |most, member| {
            let pid =
                *self.lab.daemon_pids(member)?.first().with_context(|| format!("{member} has no daemon"))?;
            Ok(most.max(Footprint {
                resident_mb: tango_lab::process::memory(pid, "VmRSS")?,
                disk_mb: self.lab.state_bytes(member) as f64 / 1e6,
                descriptors: fs::read_dir(format!("/proc/{pid}/fd"))?.count() as f64,
            }))
        })
    }
}
