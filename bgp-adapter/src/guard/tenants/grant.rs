//! What a tenant may announce.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use crate::guard::rules::RESERVED;
use crate::guard::{self, Limits};
use crate::{Asn, Marks, Route};

const MOST_HOPS: usize = 32;
const MOST_OPAQUE_BYTES: usize = 512;

/// The default allows nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    pub asn: Asn,
    /// What it may originate.
    pub prefixes: Vec<IpNet>,
    /// What it may announce for other origins.
    pub transit: Vec<IpNet>,
    pub max_poisoned: usize,
    pub max_communities: usize,
    /// The types of the transitive attributes that it may add.
    pub attributes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    /// The protected ASes and the daily budget hold for tenants too.
    pub edge: guard::Rules,
    pub tenants: BTreeMap<String, Grant>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the prefix is not allotted to the tenant")]
    Foreign,
    #[error("the prefix is one that the edge announces itself")]
    Reserved,
    #[error("the prefix is longer than /{0}")]
    TooSpecific(u8),
    #[error("its AS path {0}")]
    BadPath(&'static str),
    #[error("its origin is AS{0}, and the prefix is not in the tenant's `transit`")]
    Transit(Asn),
    #[error("attribute {0} is not in the tenant's `attributes`")]
    Attribute(u8),
    #[error("its transitive attributes are over {MOST_OPAQUE_BYTES} bytes")]
    Oversized,
    #[error("its announcements differ in their origins or transitive attributes")]
    Conflict,
    #[error("its communities name no exit that it can be announced to: see `tango exits`")]
    NoExit,
    #[error("the tenant has announced {0} other prefixes in the last day")]
    TooManyPrefixes(usize),
    #[error(transparent)]
    Limit(#[from] guard::Refusal),
}

impl Refusal {
    /// Every [`Self::reason`].
    pub const REASONS: [&str; 9] =
        ["prefix", "as_path", "transit", "poison", "communities", "attributes", "conflict", "exit", "budget"];

    /// A stable name to count it under.
    pub fn reason(&self) -> &'static str {
        use guard::Refusal::{Dangerous, OverBudget, Protected, TooManyCommunities, TooMuchPoison};
        match self {
            Self::BadPath(_) => "as_path",
            Self::Transit(_) => "transit",
            Self::Limit(TooMuchPoison(..) | Protected(_)) => "poison",
            Self::Limit(TooManyCommunities(..) | Dangerous(_)) => "communities",
            Self::Attribute(_) | Self::Oversized => "attributes",
            Self::Conflict => "conflict",
            Self::NoExit => "exit",
            Self::Limit(OverBudget(_)) | Self::TooManyPrefixes(_) => "budget",
            Self::Foreign | Self::Reserved | Self::TooSpecific(_) | Self::Limit(_) => "prefix",
        }
    }
}

impl Grant {
    /// Every range that it may announce from, and send from.
    pub fn ranges(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.iter().chain(&self.transit).copied()
    }

    pub fn check(&self, edge: &guard::Rules, prefix: IpNet, route: &Route) -> Result<(), Refusal> {
        let range = self.ranges().find(|range| range.contains(&prefix)).ok_or(Refusal::Foreign)?;
        if edge.ordinary.contains(&prefix)
            || edge.pool.iter().any(|own| own.contains(&prefix) || prefix.contains(own))
        {
            return Err(Refusal::Reserved);
        }
        let longest = range.prefix_len().max(if prefix.addr().is_ipv4() { 24 } else { 48 });
        if prefix.prefix_len() > longest {
            return Err(Refusal::TooSpecific(longest));
        }

        let internal = self.asn == edge.asn;
        let path: Vec<_> =
            internal.then_some(self.asn).into_iter().chain(route.as_path.iter().copied()).collect();
        let faults = [
            (path.first() != Some(&self.asn), "doesn't start with the tenant's AS"),
            (!internal && path.contains(&edge.asn), "has been through this edge already"),
            (path.iter().any(|asn| RESERVED.contains(asn)), "has a reserved AS"),
            (!route.as_set.is_empty(), "has a set"),
            (path.len() > MOST_HOPS, "is too long"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(found, _)| *found) {
            return Err(Refusal::BadPath(fault));
        }
        let origin = path.last().copied().unwrap_or(self.asn);
        if origin != self.asn && !self.transit.iter().any(|range| range.contains(&prefix)) {
            return Err(Refusal::Transit(origin));
        }

        let marks =
            Marks { poisoned: poisoned(&path), communities: route.communities.iter().copied().collect() };
        let Self { max_poisoned, max_communities, .. } = *self;
        Limits { max_poisoned, max_communities, ..edge.limits.clone() }.check(edge.asn, &marks)?;
        if let Some(denied) = route.opaque.iter().find(|opaque| !self.attributes.contains(&opaque.code)) {
            return Err(Refusal::Attribute(denied.code));
        }
        let bytes: usize = route.opaque.iter().map(|opaque| opaque.value.len()).sum();
        if bytes > MOST_OPAQUE_BYTES { Err(Refusal::Oversized) } else { Ok(()) }
    }
}

/// The ASes that lie between two copies of another.
fn poisoned(path: &[Asn]) -> BTreeSet<Asn> {
    let between = |(first, asn): (usize, &Asn)| {
        let last = path.iter().rposition(|other| other == asn).unwrap_or(first);
        path[first..last].iter().copied().filter(|other| other != asn).collect::<Vec<_>>()
    };
    path.iter().enumerate().flat_map(between).collect()
}
