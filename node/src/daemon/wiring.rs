//! What the daemon's tasks share: handles, and channels that each have one writer.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use nix::time::{ClockId, clock_gettime};
use tango_consensus::ClusterKey;
use tango_consensus::raft::Cluster;
use tango_consensus::state::{Holder, Path};
use tango_wire::{EdgeTime, Tenure};
use tokio::sync::watch;

use super::Events;
use crate::config::{Config, Settings};

#[derive(Clone)]
pub struct Wiring {
    pub config: Arc<Config>,
    /// This run of this gateway.
    pub holder: Holder,
    pub key: ClusterKey,
    pub cluster: Cluster,
    /// The replicated settings. `None` until there are some.
    pub settings: watch::Receiver<Option<Arc<Settings>>>,
    /// Written by `failover`.
    pub role: watch::Receiver<Role>,
    /// Written by `forwarding`: the tenure whose lease and peers the dataplane holds, while this gateway is
    /// active. The gate opens and the floating addresses move only once it is set.
    pub serving: watch::Receiver<Option<Tenure>>,
    /// Written by `bgp` on every gateway. `None` until it has read the settings.
    pub routing: watch::Receiver<Option<Arc<Routing>>>,
    pub events: Events,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// `None` while this member doesn't have the clock of the committed era.
    pub clock: Option<EdgeClock>,
    /// This run holds the committed appointment, has the clock and knows of no later tenure.
    pub active: bool,
}

/// The clock that an edge's members share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EdgeClock {
    pub era: Tenure,
    /// From `CLOCK_BOOTTIME`, in nanoseconds.
    pub offset: i64,
}

impl EdgeClock {
    pub fn now(self) -> EdgeTime {
        EdgeTime(boot_nanos()).shifted(self.offset)
    }
}

/// This machine's `CLOCK_BOOTTIME`, which the eBPF programs read too.
pub fn boot_nanos() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has CLOCK_BOOTTIME");
    std::time::Duration::from(now).as_nanos() as u64
}

/// What BGP contributes to forwarding. An edge without BGP has the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routing {
    /// The edge uses BGP and this gateway has no session that is up.
    pub session_down: bool,
    /// By peer: the addresses in our standing tunnel prefixes at which it should open paths to us.
    pub offers: BTreeMap<String, Vec<IpAddr>>,
    /// GoBGP's best route to each peer's endpoints and to each destination in the committed paths.
    pub routes: BTreeMap<IpAddr, BgpRoute>,
    /// Every address of our tunnel prefixes on which a peer may send, those being retired among them.
    pub addresses: Vec<IpAddr>,
}

impl Routing {
    /// The ASes that a path crosses, if BGP vouches for them now. It says nothing of another uplink's.
    pub fn ases_of(&self, path: &Path) -> Option<&[u32]> {
        let route = self.routes.get(&path.destination.ip())?;
        let is_taken = path.via.is_none_or(|via| route.next_hop == Some(via));
        (is_taken && !route.missing && !route.as_path.is_empty()).then_some(&route.as_path)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BgpRoute {
    /// Without poison and prepends.
    pub as_path: Vec<u32>,
    pub next_hop: Option<IpAddr>,
    /// GoBGP no longer has it, or can't be asked.
    pub missing: bool,
}
