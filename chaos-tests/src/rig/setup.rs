//! What a scenario's lab is made of.

use std::time::Duration;

use anyhow::Result;
use tango_consensus::lease::Terms;
use tango_lab::{Lab, Topology};
use tango_wire::Signing;

use super::{Load, Rig};
use crate::history::{EdgeId, Note};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lease {
    pub numbers: u64,
    pub duration: Duration,
}

impl Lease {
    /// The rig's traffic has it renewed about once a second, and an election can use it up.
    pub(crate) const TINY: Self = Self { numbers: 2048, duration: Duration::from_secs(6) };
    /// Renewed every few seconds, with enough left over that no election costs a packet.
    pub(crate) const SHORT: Self = Self { duration: Duration::from_secs(8), ..Self::DEFAULT };
    pub(crate) const DEFAULT: Self = Self { numbers: Terms::MOST_NUMBERS, duration: Terms::LONGEST };

    pub(super) fn toml(self) -> String {
        let duration = humantime::format_duration(self.duration);
        format!("failover = {{ lease_numbers = {}, lease_duration = \"{duration}\" }}", self.numbers)
    }

    pub(super) fn note(self, edge: EdgeId, from: u32) -> Note {
        Note::Lease { edge, from, numbers: self.numbers, duration: self.duration }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub topology: &'static str,
    /// How many gateways and witnesses each edge has.
    pub machines: [(u8, u8); 2],
    /// Machines that are left switched off.
    pub outsiders: &'static [&'static str],
    pub lease: Lease,
    pub load: Load,
    /// Merged into every gateway's config.
    pub config: &'static str,
    /// Runs before any daemon starts.
    pub prepare: fn(&mut Rig) -> Result<()>,
}

impl Setup {
    /// The patience is longer than the default, so that a starved test machine causes no takeover of its own.
    pub(crate) const USUAL: Self = Self {
        topology: include_str!("../../topologies/static.toml"),
        machines: [(3, 0); 2],
        outsiders: &[],
        lease: Lease::TINY,
        load: Load::USUAL,
        config: "failover.missed_hellos = 7",
        prepare: |_| Ok(()),
    };
    pub(crate) const BGP: Self = Self { topology: include_str!("../../topologies/bgp.toml"), ..Self::USUAL };
    /// For scenarios that count lost packets.
    pub(crate) const LOSSLESS: Self = Self { lease: Lease::SHORT, ..Self::USUAL };

    pub(super) fn build(&self, signing: Signing) -> Result<Lab> {
        tango_lab::process::tango()?;
        let mut topology = Topology::parse(self.topology)?.with_signing(signing);
        for (edge, machines) in topology.edges.iter_mut().zip(self.machines) {
            (edge.gateways, edge.witnesses) = machines;
        }
        Lab::network(topology.with_config(&self.lease.toml())?.with_config(self.config)?)
    }
}
