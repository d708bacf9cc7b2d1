//! Every decision that goes into the record. No IO, no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tango_bgp_adapter::guard::tenants::{Claim, Offer, Refusal};
use tango_bgp_adapter::rib::Key;
use tango_bgp_adapter::{Asn, Route};

use crate::communities::{self, Wishes};
use crate::latency::{Crossing, Gauge};
use crate::record::{path_level, upstream_level};
use crate::{Exit, Record, Seat, Setup, Tenant, Way};

/// An exit's routes are withdrawn after this many steps without it. A path's traffic takes another meanwhile, and an
/// active that has lost every upstream makes way for one that hasn't.
const PATIENCE: u32 = 12;

/// What a gateway's BGP sessions have told it. Whatever is missing is in doubt, and stays as it is recorded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    /// Those with a session.
    pub upstreams: Option<BTreeMap<IpAddr, Asn>>,
    /// By lender: whether it has this edge's AS, and the AS of each neighbour that it lends.
    pub lenders: BTreeMap<String, (bool, BTreeMap<u8, Option<Asn>>)>,
    /// By tenant.
    pub announced: BTreeMap<String, Arc<BTreeMap<Key, Route>>>,
}

/// A path that is up. A peer's come in the order of their numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathSample {
    pub peer: String,
    pub path: u8,
    /// The peer's.
    pub asn: Option<Asn>,
    /// The router to which it is sent, and the first AS of its route. A circuit has neither.
    pub first_hop: (Option<IpAddr>, Option<Asn>),
    pub delay: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    pub tenant: String,
    pub prefix: IpNet,
    pub refusal: Refusal,
}

/// What lasts for one spell as active.
#[derive(Debug, Default)]
pub struct Steward {
    gauges: BTreeMap<String, Gauge>,
    /// For how many steps each exit has been missing.
    missing: BTreeMap<Way, u32>,
    unnumbered: usize,
}

impl Steward {
    /// Brings the exits and their latencies up to date. It expects about four calls a second.
    pub fn survey(
        &mut self,
        record: &mut Record,
        setup: &Setup,
        observed: &Observed,
        paths: &[PathSample],
        now: Duration,
    ) {
        let mut present = Vec::new();
        let mut found = |way, asn, internal| present.push(Exit { way, asn, internal, up: true });
        for (&address, &asn) in observed.upstreams.iter().flatten() {
            found(Way::Upstream(address), Some(asn), false);
        }
        for PathSample { peer, path, asn, .. } in paths {
            found(Way::Path { peer: peer.clone(), path: *path }, *asn, *asn == Some(setup.asn()));
        }
        for (peer, (internal, lent)) in &observed.lenders {
            lent.iter()
                .for_each(|(&exit, &asn)| found(Way::Borrowed { peer: peer.clone(), exit }, asn, *internal));
        }
        present.retain(|exit| setup.tenants.values().any(|tenant| tenant.may_use(&exit.way)));

        let ways: BTreeSet<_> = present.iter().map(|exit| &exit.way).collect();
        self.missing.retain(|way, _| !ways.contains(way));
        for Exit { way, up, .. } in
            record.exits.values_mut().filter(|exit| exit.up && !ways.contains(&exit.way))
        {
            let mut is_awaited = || {
                let steps = self.missing.entry(way.clone()).or_default();
                *steps += 1;
                *steps < PATIENCE
            };
            *up = !setup.tenants.is_empty()
                && match &*way {
                    Way::Upstream(_) => observed.upstreams.is_none() || is_awaited(),
                    Way::Borrowed { peer, .. } => {
                        setup.lenders.contains_key(peer) && !observed.lenders.contains_key(peer)
                    }
                    Way::Path { .. } => is_awaited(),
                };
        }
        self.unnumbered = present.into_iter().filter_map(|exit| number(record, setup, exit).err()).count();
        self.measure(record, setup, paths, now);
    }

    /// How many exits found no free number.
    pub fn unnumbered(&self) -> usize {
        self.unnumbered
    }

    fn measure(&mut self, record: &mut Record, setup: &Setup, paths: &[PathSample], now: Duration) {
        let Some(tuning) = setup.latency else { return record.levels.clear() };
        let borrowers = setup.tenants.values().filter_map(|tenant| match &tenant.seat {
            Seat::Edge { peer, .. } => Some(path_level(peer, None)),
            Seat::Router { .. } => None,
        });
        let upstreams: BTreeMap<_, _> = record
            .neighbours()
            .into_iter()
            .filter_map(|(exit, at)| Some((at, record.exits[&exit].asn?)))
            .collect();
        let plain =
            upstreams.values().flat_map(|&asn| setup.peers.keys().map(move |peer| upstream_level(peer, asn)));
        let needed: BTreeSet<_> =
            record.exits.values().filter_map(|exit| exit.way.level()).chain(borrowers).chain(plain).collect();
        record.levels.retain(|name, _| needed.contains(name));
        let mut measured = BTreeMap::new();
        for (sample, delay) in paths.iter().filter_map(|sample| Some((sample, sample.delay?))) {
            for name in [Some(sample.path), None].map(|path| path_level(&sample.peer, path)) {
                measured.entry(name).and_modify(|best| *best = delay.min(*best)).or_insert(delay);
            }
            // Of the paths that leave through an upstream, the first is the one most like its own route.
            let (router, first_as) = sample.first_hop;
            if let Some(asn) = router.and_then(|router| upstreams.get(&router).copied()).or(first_as) {
                measured.entry(upstream_level(&sample.peer, asn)).or_insert(delay);
            }
        }
        self.gauges.retain(|name, _| measured.contains_key(name));
        for (name, delay) in measured.into_iter().filter(|(name, _)| needed.contains(name)) {
            let settled = record.levels.get(&name).map(|level| level.latency);
            if let Some(latency) =
                self.gauges.entry(name.clone()).or_default().observe(tuning, now, delay, settled)
            {
                let level = record.levels.entry(name).or_default();
                if level.budget.spent() < setup.rules.edge.limits.daily_changes {
                    level.latency = latency;
                    level.budget.charge(record.ledger.clock());
                }
            }
        }
    }

    /// Puts the tenants' announcements through the guard, into the ledger.
    pub fn review(record: &mut Record, setup: &Setup, observed: &Observed) -> Vec<Refused> {
        record.ledger.follow(&setup.rules);
        let mut refused = Vec::new();
        for (name, tenant) in &setup.tenants {
            if let Some(routes) = observed.announced.get(name) {
                let mut refusals = Vec::new();
                let claims =
                    claims(record, setup, tenant, routes, |prefix| refusals.push((prefix, Refusal::NoExit)));
                refusals.extend(record.ledger.settle(&setup.rules, name, claims));
                refused.extend(refusals.into_iter().map(|(prefix, refusal)| Refused {
                    tenant: name.clone(),
                    prefix,
                    refusal,
                }));
            }
        }
        refused
    }
}

/// Records an exit under the number that it has, a fresh one, or failing that one of an exit that is down.
fn number(record: &mut Record, setup: &Setup, exit: Exit) -> Result<(), ()> {
    let numbers = || 1..=setup.most_exits();
    let held = record.exits.iter().find(|(_, held)| held.way == exit.way).map(|(&number, _)| number);
    let number = (held.or_else(|| numbers().find(|number| !record.exits.contains_key(number))))
        .or_else(|| numbers().find(|number| record.exits.get(number).is_some_and(|held| !held.up)));
    record.exits.insert(number.ok_or(())?, exit);
    Ok(())
}

fn claims(
    record: &Record,
    setup: &Setup,
    tenant: &Tenant,
    routes: &BTreeMap<Key, Route>,
    mut astray: impl FnMut(IpNet),
) -> BTreeMap<IpNet, Claim> {
    let own = setup.asn();
    let extra = match (&tenant.seat, setup.latency) {
        (Seat::Edge { peer, .. }, Some(tuning)) => {
            let latency = record.levels.get(&path_level(peer, None)).map(|level| level.latency);
            tuning
                .copies(latency, Crossing { from_internal: tenant.asn == own, to_internal: false })
                .saturating_sub(1)
        }
        _ => 0,
    };
    let mut wished: Vec<_> =
        routes.iter().map(|(key, route)| (key.0, Wishes::of(own, route), route)).collect();
    // For each exit the first offer wins, so one that names it comes before one for all.
    wished.sort_by_key(|(_, wishes, _)| !wishes.names_exits());
    let mut claims = BTreeMap::<_, Claim>::new();
    for (prefix, wishes, route) in wished {
        let chosen = record
            .exits
            .iter()
            .filter(|(number, exit)| tenant.may_use(&exit.way) && wishes.include(**number, &exit.way));
        let mut route = Route { med: None, local_pref: None, ..route.clone() };
        communities::strip(own, &mut route);
        let offer = Offer { route, exits: chosen.map(|(&number, _)| number).collect() };
        if wishes.names_exits() && offer.exits.is_empty() {
            astray(prefix);
        }
        claims.entry(prefix).or_insert(Claim { offers: Vec::new(), extra }).offers.push(offer);
    }
    claims
}

#[cfg(test)]
pub(crate) mod tests;
