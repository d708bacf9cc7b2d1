//! Who owns each inner prefix, for the kernel programs and for the host's routes.

use std::collections::{BTreeMap, BTreeSet};

use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};
use ipnet::IpNet;
use tango_wire::PeerId;

use super::abi;
use super::failure::Doing;
use super::host::{Host, Routing};
use crate::Error;

/// Of several that list one prefix, the lowest has it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claimant {
    Edge,
    Peer(PeerId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Claim {
    /// A peer's slot, or `OWNER_EDGE`.
    pub(super) owner: u32,
    pub(super) routing: Routing,
}

pub(super) struct Prefixes {
    trie: LpmTrie<MapData, abi::Address, u32>,
    claims: BTreeMap<IpNet, BTreeMap<Claimant, Claim>>,
    listed: BTreeMap<Claimant, BTreeSet<IpNet>>,
    /// What the trie holds.
    owners: BTreeMap<IpNet, u32>,
    /// The prefixes whose claims have changed since their routes were last set.
    unsettled: BTreeSet<IpNet>,
}

impl Prefixes {
    pub(super) fn new(trie: LpmTrie<MapData, abi::Address, u32>) -> Self {
        Self {
            trie,
            claims: BTreeMap::new(),
            listed: BTreeMap::new(),
            owners: BTreeMap::new(),
            unsettled: BTreeSet::new(),
        }
    }

    /// Replaces all of the claimant's claims.
    pub(super) fn claim(&mut self, claimant: Claimant, prefixes: &[IpNet], claim: Claim) {
        let wanted: BTreeSet<_> = prefixes.iter().map(IpNet::trunc).collect();
        for &prefix in self.listed.remove(&claimant).unwrap_or_default().difference(&wanted) {
            self.claims.entry(prefix).or_default().remove(&claimant);
            self.unsettled.insert(prefix);
        }
        for &prefix in &wanted {
            if self.claims.entry(prefix).or_default().insert(claimant, claim) != Some(claim) {
                self.unsettled.insert(prefix);
            }
        }
        if !wanted.is_empty() {
            self.listed.insert(claimant, wanted);
        }
    }

    pub(super) fn withdraw(&mut self, claimant: Claimant) {
        self.claim(claimant, &[], Claim { owner: 0, routing: Routing::Ordinary });
    }

    /// Applies the changed claims. After a failure, the next call tries them again.
    pub(super) fn settle(&mut self, edge: &abi::Edge, host: &Host) -> Result<(), Error> {
        if self.unsettled.is_empty() {
            return Ok(());
        }
        self.claims.retain(|_, claims| !claims.is_empty());
        let winner = |prefix| self.claims.get(prefix)?.values().next().copied();
        let winners: Vec<_> = self.unsettled.iter().map(|prefix| (*prefix, winner(prefix))).collect();
        for &(prefix, claim) in &winners {
            if self.set_owner(prefix, claim.map(|claim| claim.owner))? {
                edge.empty_caches();
            }
        }
        host.route(
            winners.into_iter().map(|(prefix, claim)| (prefix, claim.map(|claim| claim.routing))).collect(),
        )?;
        self.unsettled.clear();
        Ok(())
    }

    /// Whether that was a change.
    fn set_owner(&mut self, prefix: IpNet, owner: Option<u32>) -> Result<bool, Error> {
        if self.owners.get(&prefix).copied() == owner {
            return Ok(false);
        }
        // The family leads the key, so that no prefix of one covers addresses of the other.
        let key = Key::new(u32::BITS + u32::from(prefix.prefix_len()), prefix.addr().into());
        match owner {
            Some(owner) => {
                self.trie.insert(&key, owner, 0).doing(format_args!("install the prefix {prefix}"))?;
                self.owners.insert(prefix, owner);
            }
            None => {
                self.trie.remove(&key).doing(format_args!("remove the prefix {prefix}"))?;
                self.owners.remove(&prefix);
            }
        }
        Ok(true)
    }
}
