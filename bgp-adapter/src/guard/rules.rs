//! What may be announced.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::{Announcement, Asn, Community, Marks};

/// AS 0, AS_TRANS and the last numbers of both widths (RFC 7607, 6793 and 7300).
pub const RESERVED: [Asn; 4] = [0, 23456, 65535, u32::MAX];
/// The well-known communities' range, which holds BLACKHOLE.
const WELL_KNOWN: u16 = 65535;
/// What providers use by convention to black-hole a prefix.
const BLACKHOLE: u16 = 666;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    pub asn: Asn,
    /// Prefixes that may be announced as they are.
    pub ordinary: BTreeSet<IpNet>,
    /// Prefixes that may carry poison and communities.
    pub pool: BTreeSet<IpNet>,
    /// Whether the operator has turned discovery on.
    pub pool_enabled: bool,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_poisoned: usize,
    /// Not counting the marker.
    pub max_communities: usize,
    pub never_poison: BTreeSet<Asn>,
    /// Announcements and withdrawals of one prefix in any 24 hours.
    pub daily_changes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_poisoned: 4, max_communities: 16, never_poison: BTreeSet::new(), daily_changes: 144 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the prefix is in neither bgp.announce nor discovery.prefixes")]
    NotOurs,
    #[error("discovery is off")]
    Disabled,
    #[error("only prefixes of the pool may carry poison or communities")]
    NotInPool,
    #[error("it poisons more ASes ({0}) than max_poisoned ({1})")]
    TooMuchPoison(usize, usize),
    #[error("it has more communities ({0}) than max_communities ({1})")]
    TooManyCommunities(usize, usize),
    #[error("AS{0} may not be poisoned")]
    Protected(Asn),
    #[error("{0} is a well-known or black-hole community")]
    Dangerous(Community),
    #[error("the prefix has no room left in its {0} changes a day")]
    OverBudget(usize),
}

impl Rules {
    pub fn check(&self, prefix: IpNet, announcement: &Announcement) -> Result<(), Refusal> {
        if self.ordinary.contains(&prefix) {
            return if *announcement == Announcement::default() { Ok(()) } else { Err(Refusal::NotInPool) };
        }
        if !self.pool.contains(&prefix) {
            return Err(Refusal::NotOurs);
        }
        if !self.pool_enabled {
            return Err(Refusal::Disabled);
        }
        self.limits.check(self.asn, &announcement.marks)
    }
}

impl Limits {
    pub fn check(&self, own: Asn, Marks { poisoned, communities }: &Marks) -> Result<(), Refusal> {
        if poisoned.len() > self.max_poisoned {
            return Err(Refusal::TooMuchPoison(poisoned.len(), self.max_poisoned));
        }
        if communities.len() > self.max_communities {
            return Err(Refusal::TooManyCommunities(communities.len(), self.max_communities));
        }
        let protected =
            |asn: &&Asn| **asn == own || RESERVED.contains(asn) || self.never_poison.contains(asn);
        if let Some(&asn) = poisoned.iter().find(protected) {
            return Err(Refusal::Protected(asn));
        }
        let dangerous = |c: &&Community| {
            matches!(c, Community::Standard(WELL_KNOWN, _) | Community::Standard(_, BLACKHOLE))
        };
        communities.iter().find(dangerous).map_or(Ok(()), |&community| Err(Refusal::Dangerous(community)))
    }
}
