//! What each prefix of a pool is doing, and how far each peer's search has come.
//!
//! These types are stored: a new field needs a default.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::search::{Outcome, Search, Suppressions, Tactics, Tree};
use crate::{AsPath, Asn};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pool {
    pub phase: Phase,
    /// The peers that have answered, by name.
    pub sources: BTreeMap<String, Source>,
    /// The prefixes that are announced.
    pub slots: BTreeMap<IpNet, Slot>,
    /// A search has run since the standing announcements were chosen. Only that justifies replacing one that
    /// a peer is using.
    pub(super) reselect: bool,
    /// When a prefix was last offered, taken back or withdrawn, on the ledger's clock.
    pub(super) moved: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// Nothing is left to do for the peers that answer.
    #[default]
    Settled,
    /// There is more to announce, and no prefix can afford it.
    OutOfBudget,
    /// The paths found are getting their prefixes.
    Placing,
    Searching,
}

/// A peer, as the source of paths to this edge.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Source {
    /// `None` if the peer runs no BGP.
    pub asn: Option<Asn>,
    pub search: Search,
    /// The peer's route to our endpoint.
    pub ordinary: Option<AsPath>,
    /// When the search began, on the ledger's clock.
    pub started: Duration,
    /// A route has changed or the peer has asked, so the search will run again.
    pub outdated: bool,
    /// The requests for a search that have been taken up: our operator's, and the peer's.
    pub(super) requested_here: u64,
    pub(super) requested_there: u64,
}

impl Source {
    pub fn tree(&self, tactics: &Tactics) -> Option<Tree> {
        self.asn.map(|asn| self.search.tree(asn, tactics))
    }

    /// The path of an outcome, unless the peer has that path without any announcement of ours.
    pub(super) fn alternative<'a>(&self, outcome: &'a Outcome) -> Option<&'a AsPath> {
        outcome.path().filter(|&path| Some(path) != self.search.default_path().or(self.ordinary.as_ref()))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Slot {
    pub set: Suppressions,
    pub role: Role,
    /// What each peer saw of this very announcement.
    pub seen: BTreeMap<String, Outcome>,
    /// The peers that are told to send to this prefix.
    pub serves: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Carries no traffic, and may be reused once it has been observed.
    #[default]
    Trial,
    Standing,
    /// Still announced while peers move off it.
    Retiring,
}
