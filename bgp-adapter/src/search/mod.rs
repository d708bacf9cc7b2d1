//! PATHFINDER: find a path, suppress each of its hops in turn, and recurse on what appears instead.
//!
//! A search stores only what each announcement led to. The tree and the next trials are derived from that, so
//! a search resumes from any copy of itself, and a trial made for one peer counts for the others too.

mod suppression;
mod tactics;
mod tree;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
pub use suppression::{Suppression, Suppressions};
pub use tactics::{Method, Tactics};
pub use tree::{Attempt, Standing, Tree};

use crate::{AsPath, Asn};

/// What the source saw once BGP had settled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Route(AsPath),
    NoRoute,
    /// The route kept changing, or an earlier announcement's route never went away.
    Unsettled,
}

impl Outcome {
    pub fn path(&self) -> Option<&AsPath> {
        match self {
            Self::Route(path) => Some(path),
            Self::NoRoute | Self::Unsettled => None,
        }
    }
}

/// The search for the paths from one source.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<(Suppressions, Outcome)>", into = "Vec<(Suppressions, Outcome)>")]
pub struct Search {
    outcomes: BTreeMap<Suppressions, Outcome>,
}

impl Search {
    pub fn record(&mut self, set: Suppressions, outcome: Outcome) {
        self.outcomes.insert(set, outcome);
    }

    pub fn outcomes(&self) -> &BTreeMap<Suppressions, Outcome> {
        &self.outcomes
    }

    /// The path of the plain announcement.
    pub fn default_path(&self) -> Option<&AsPath> {
        self.outcomes.get(&Suppressions::default())?.path()
    }

    pub fn paths(&self) -> BTreeSet<&AsPath> {
        self.outcomes.values().filter_map(Outcome::path).collect()
    }

    pub fn tree(&self, source: Asn, tactics: &Tactics) -> Tree {
        Tree::grow(self, source, tactics)
    }
}

impl From<Vec<(Suppressions, Outcome)>> for Search {
    fn from(outcomes: Vec<(Suppressions, Outcome)>) -> Self {
        Self { outcomes: outcomes.into_iter().collect() }
    }
}

impl From<Search> for Vec<(Suppressions, Outcome)> {
    fn from(search: Search) -> Self {
        search.outcomes.into_iter().collect()
    }
}

#[cfg(test)]
mod tests;
