//! One prefix's announcements to different neighbours, in the form in which GoBGP can send them.
//!
//! GoBGP sends every neighbour the same route, with the edge's AS in front. Only then can a policy put more
//! ASes before that, and replace the communities.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Asn, Community, Route};

/// A route as a tenant sent it, and the numbers of the exits that it is for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Offer {
    pub route: Route,
    pub exits: BTreeSet<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    /// What follows the edge's AS in every AS path, and the attributes that can't differ.
    pub shared: Route,
    pub variants: BTreeMap<u8, Variant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Variant {
    /// What comes before the edge's AS. It is empty or starts with that AS.
    pub head: Vec<Asn>,
    pub communities: Vec<Community>,
}

impl Export {
    /// `extra` copies of `own` lead each path. The first offer for an exit wins. `None` if there are none, or
    /// they differ in more than a policy can change.
    pub(super) fn compose(own: Asn, tenant: Asn, offers: &[Offer], extra: u8) -> Option<Self> {
        let first = &offers.first()?.route;
        if offers.iter().any(|offer| offer.route.opaque != first.opaque) {
            return None;
        }
        (0..=first.as_path.len()).find_map(|start| {
            let tail = &first.as_path[start..];
            let mut variants = BTreeMap::new();
            for Offer { route, exits } in offers.iter().rev() {
                let head = [vec![own; extra.into()], head(own, tenant, &route.as_path, tail)?].concat();
                let variant = Variant { head, communities: route.communities.clone() };
                variants.extend(exits.iter().map(|&exit| (exit, variant.clone())));
            }
            let opaque = first.opaque.clone();
            Some(Self {
                shared: Route { origin: first.origin, as_path: tail.into(), opaque, ..Route::default() },
                variants,
            })
        })
    }

    /// As it leaves the edge over eBGP.
    pub fn route(&self, own: Asn, exit: u8) -> Option<Route> {
        let Variant { head, communities } = self.variants.get(&exit)?;
        let as_path = [head, &[own][..], &self.shared.as_path].concat();
        Some(Route { as_path, communities: communities.clone(), ..self.shared.clone() })
    }
}

/// What goes before `own` and `tail` to stand for `own` and `path`. Where the tenant has prepended or poisoned
/// ahead of `tail`, the edge does so in its place: the length, the origin and the set of ASes are the same.
fn head(own: Asn, tenant: Asn, path: &[Asn], tail: &[Asn]) -> Option<Vec<Asn>> {
    let ahead = path.strip_suffix(tail)?;
    match ahead {
        [] => Some(Vec::new()),
        [between @ .., last] if *last == own => Some([&[own], between].concat()),
        [first, ..] if *first == tenant && tail.first() == Some(&tenant) => {
            Some(ahead.iter().map(|&asn| if asn == tenant { own } else { asn }).collect())
        }
        _ => None,
    }
}
