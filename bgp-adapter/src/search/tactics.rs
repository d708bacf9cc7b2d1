//! Which suppressions a search may use against a path.

use serde::{Deserialize, Serialize};

use super::{Suppression, Suppressions};
use crate::catalogue::Catalogue;
use crate::guard::{Limits, Refusal};
use crate::{AsPath, Asn, Community, Marks};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Poison,
    Communities,
    /// A community where the catalogue has one that works, and poison elsewhere.
    #[default]
    Mixed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tactics {
    /// The announcing edge's AS.
    pub asn: Asn,
    pub method: Method,
    pub catalogue: Catalogue,
    pub limits: Limits,
    /// The most attempts in one search.
    pub max_trials: usize,
}

impl Tactics {
    pub const DEFAULT_MAX_TRIALS: u16 = 48;

    pub fn marks(&self, set: &Suppressions) -> Marks {
        let mut marks = Marks::default();
        for suppression in set.iter() {
            match suppression {
                Suppression::Poison(asn) => drop(marks.poisoned.insert(asn)),
                _ => marks.communities.extend(self.communities(suppression)),
            }
        }
        marks
    }

    pub(crate) fn check(&self, set: &Suppressions) -> Result<(), Refusal> {
        self.limits.check(self.asn, &self.marks(set))
    }

    /// For each link of a path, from the source's end, the ways to keep the route off it, narrowest first.
    pub fn ladders(&self, source: Asn, path: &AsPath) -> Vec<Vec<Suppression>> {
        let receivers = std::iter::once(&source).chain(path.hops());
        let ladder = |(&to, &by): (&Asn, &Asn)| {
            let mut rungs = Vec::new();
            if self.method != Method::Poison {
                if by == self.asn {
                    rungs.extend(self.catalogue.route_servers().map(|by| Suppression::NotTo { by, to }));
                } else {
                    rungs.extend([Suppression::NotTo { by, to }, Suppression::NotToPeers(by)]);
                }
                rungs.push(Suppression::LowerPreference(to));
                rungs.retain(|&rung| !self.communities(rung).is_empty());
            }
            if self.method != Method::Communities && to != source {
                rungs.push(Suppression::Poison(to));
            }
            rungs
        };
        receivers.zip(path.hops()).map(ladder).collect()
    }

    fn communities(&self, suppression: Suppression) -> Vec<Community> {
        let provider = |asn| self.catalogue.provider(asn);
        match suppression {
            Suppression::Poison(_) => None,
            Suppression::NotTo { by, to } => provider(by).map(|provider| provider.not_to(to)),
            Suppression::NotToPeers(asn) => provider(asn).map(|provider| provider.not_to_peers.clone()),
            Suppression::LowerPreference(asn) => {
                provider(asn).map(|provider| provider.lower_preference.clone())
            }
        }
        .unwrap_or_default()
    }
}
