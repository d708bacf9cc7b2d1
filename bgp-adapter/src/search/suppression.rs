//! The ways to keep an announcement off a path.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Asn;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Suppression {
    /// The AS finds itself in the path and drops the route.
    Poison(Asn),
    /// `by` doesn't announce the route to its neighbour `to`.
    NotTo { by: Asn, to: Asn },
    /// The AS doesn't announce the route to its peers.
    NotToPeers(Asn),
    /// The AS uses the route only as a last resort.
    LowerPreference(Asn),
}

/// Everything that one announcement suppresses. The empty set is the plain announcement.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Suppressions(BTreeSet<Suppression>);

impl Suppressions {
    pub fn with(&self, suppression: Suppression) -> Self {
        self.iter().chain([suppression]).collect()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Suppression> {
        self.0.iter().copied()
    }

    pub fn contains(&self, suppression: Suppression) -> bool {
        self.0.contains(&suppression)
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.is_subset(&other.0)
    }

    /// Whether a lack of routes is final. Cutting more out of the graph can't bring a route back, but a
    /// lowered preference only hides routes, and they can return.
    pub(super) fn only_cuts(&self) -> bool {
        !self.iter().any(|suppression| matches!(suppression, Suppression::LowerPreference(_)))
    }
}

impl FromIterator<Suppression> for Suppressions {
    fn from_iter<I: IntoIterator<Item = Suppression>>(suppressions: I) -> Self {
        Self(suppressions.into_iter().collect())
    }
}

impl fmt::Display for Suppression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Poison(asn) => write!(f, "poison {asn}"),
            Self::NotTo { by, to } => write!(f, "{by} not to {to}"),
            Self::NotToPeers(asn) => write!(f, "{asn} not to peers"),
            Self::LowerPreference(asn) => write!(f, "{asn} lowers preference"),
        }
    }
}

impl fmt::Display for Suppressions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("plain");
        }
        f.write_str(&self.iter().map(|suppression| suppression.to_string()).collect::<Vec<_>>().join(", "))
    }
}
