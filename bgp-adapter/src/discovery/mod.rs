//! Runs the searches of all peers over one pool of prefixes, and gives the paths found their prefixes.
//!
//! The [`Record`] is replicated and holds everything that cost an announcement. The [`Observer`] holds only
//! timers and recent reports, so a new active starts an empty one, waits once more, and goes on where its
//! predecessor stopped.

mod observer;
mod placement;
mod pool;
mod progress;
mod rounds;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
pub use observer::{Observer, Report, Speaker};
pub use pool::{Phase, Pool, Role, Slot, Source};
pub use progress::Planned;
use serde::{Deserialize, Serialize};

use crate::guard::{Ledger, Rules};
use crate::search::Tactics;
use crate::{Family, Target};

/// The settings that discovery works from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setup {
    pub rules: Rules,
    pub tactics: Tactics,
    /// For each peer, a number that changes whenever this edge's operator asks for a new search.
    pub peers: BTreeMap<String, u64>,
    /// The edge's ordinarily routed addresses.
    pub endpoints: Vec<IpAddr>,
    pub convergence: Duration,
    /// The least time between searches for one peer, unless this edge's operator asks.
    pub rerun_interval: Duration,
    /// Prefixes kept free for later searches.
    pub spare: usize,
}

impl Setup {
    pub fn prefixes(&self, family: Family) -> impl Iterator<Item = IpNet> {
        self.rules.pool.iter().copied().filter(move |prefix| Family::of(prefix.addr()) == family)
    }

    pub fn families(&self) -> BTreeSet<Family> {
        self.rules.pool.iter().map(|prefix| Family::of(prefix.addr())).collect()
    }

    fn endpoint(&self, family: Family) -> Option<Target> {
        self.endpoints.iter().copied().map(Target::Address).find(|target| target.family() == family)
    }

    /// How often to ask peers what they see.
    pub fn poll_interval(&self, busy: bool) -> Duration {
        if busy {
            (self.convergence / 10).clamp(Duration::from_millis(100), Duration::from_secs(5))
        } else {
            (self.convergence / 2).clamp(Duration::from_secs(1), Duration::from_secs(15))
        }
    }

    /// How long peers get to confirm a new address, and to leave an old one.
    fn handover(&self) -> Duration {
        self.convergence.clamp(Duration::from_secs(2), Duration::from_secs(30))
    }
}

/// An edge's announcements and all that it has learned. The Internet differs by family, so each has a pool.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub ledger: Ledger,
    pub pools: BTreeMap<Family, Pool>,
}

impl Record {
    /// Takes the next step, if one is due. `now` is on the observer's clock.
    pub fn step(&mut self, setup: &Setup, observer: &Observer, now: Duration) {
        self.ledger.follow(&setup.rules);
        let families = setup.families();
        self.pools.retain(|family, _| families.contains(family));
        for family in families {
            let pool = self.pools.entry(family).or_default();
            Turn { pool, ledger: &mut self.ledger, family, setup, observer, now }.take();
        }
    }

    /// What peers are to be asked about.
    pub fn targets(&self, setup: &Setup) -> Vec<Target> {
        let slots = self.pools.values().flat_map(|pool| pool.slots.keys().copied().map(Target::Prefix));
        setup.families().into_iter().filter_map(|family| setup.endpoint(family)).chain(slots).collect()
    }

    /// An address in each prefix that gives the peer a path of its own.
    pub fn offers(&self, peer: &str) -> Vec<IpAddr> {
        self.addresses(|slot| slot.serves.contains(peer))
    }

    /// Every address on which peers may be sending.
    pub fn addresses_in_use(&self) -> Vec<IpAddr> {
        self.addresses(|slot| slot.role != Role::Trial)
    }

    fn addresses(&self, wanted: impl Fn(&Slot) -> bool) -> Vec<IpAddr> {
        let slots = self.pools.values().flat_map(|pool| &pool.slots).filter(|(_, slot)| wanted(slot));
        let first_host = |prefix: &IpNet| prefix.hosts().find(|&host| host != prefix.network());
        slots.map(|(prefix, _)| first_host(prefix).unwrap_or(prefix.network())).collect()
    }

    /// Whether announcements are waiting to be observed.
    pub fn is_busy(&self) -> bool {
        self.pools.values().any(|pool| matches!(pool.phase, Phase::Searching | Phase::Placing))
    }
}

/// One step for one family.
struct Turn<'a> {
    pool: &'a mut Pool,
    ledger: &'a mut Ledger,
    family: Family,
    setup: &'a Setup,
    observer: &'a Observer,
    now: Duration,
}

impl Turn<'_> {
    fn take(&mut self) {
        self.follow_settings();
        self.follow_peers();
        if !self.setup.rules.pool_enabled {
            self.pool.phase = Phase::Settled;
            return;
        }
        if !self.close_round() {
            if self.pool.phase != Phase::Placing {
                self.pool.phase = Phase::Searching;
            }
            return;
        }
        self.release_retired();
        self.pool.phase = match self.open_round() {
            Phase::Searching => Phase::Searching,
            search => search.max(self.place()),
        };
    }
}

#[cfg(test)]
mod tests;
