//! What `tango discover` says, and what BIRD holds.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tango_bgp_adapter::Asn;

use super::LIMIT;
use crate::{Lab, wait};

pub(super) type Paths = BTreeSet<Vec<Asn>>;

#[derive(Debug, PartialEq, Deserialize)]
pub(super) struct Progress {
    pub done: bool,
    pub searches: Vec<Search>,
    pub prefixes: Vec<Prefix>,
    pub problems: Vec<String>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub(super) struct Search {
    pub state: String,
    pub paths: Vec<Found>,
    pub attempts: Vec<Attempt>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub(super) struct Found {
    pub as_path: Vec<Asn>,
    pub prefix: Option<String>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub(super) struct Attempt {
    pub suppressions: String,
    pub state: String,
}

#[derive(Debug, PartialEq, Deserialize)]
pub(super) struct Prefix {
    pub prefix: String,
    pub changes: u32,
}

impl Progress {
    pub(super) fn of(lab: &Lab, member: &str) -> Result<Self> {
        serde_json::from_str(&lab.tango(member, &["discover", "--json"])?).context("reading `tango discover`")
    }

    pub(super) fn when(lab: &Lab, member: &str, what: &str, holds: impl Fn(&Self) -> bool) -> Result<Self> {
        wait::until(what, LIMIT, || {
            let progress = Self::of(lab, member)?;
            ensure!(holds(&progress), "{member} says:\n{}", lab.tango(member, &["discover"])?);
            Ok(progress)
        })
    }

    pub(super) fn paths(&self) -> Paths {
        self.searches.iter().flat_map(|search| &search.paths).map(|path| path.as_path.clone()).collect()
    }

    pub(super) fn changes(&self) -> u32 {
        self.prefixes.iter().map(|prefix| prefix.changes).sum()
    }

    pub(super) fn count(&self, state: &str) -> usize {
        self.searches
            .iter()
            .flat_map(|search| &search.attempts)
            .filter(|attempt| attempt.state == state)
            .count()
    }

    pub(super) fn trials(&self) -> usize {
        ["new_path", "known_path", "no_route", "unsettled"].map(|state| self.count(state)).iter().sum()
    }
}

/// Waits until the AS paths on which `from` can send to `to` are as wanted.
pub(super) fn paths_up(lab: &Lab, from: &str, to: &str, wanted: impl Fn(&Paths) -> bool) -> Result<Paths> {
    wait::until(&format!("{from}'s paths to {to}"), LIMIT, || {
        let outbound = lab.peer_status(from, to)?.outbound;
        let paths: Paths =
            outbound.into_iter().filter(|path| path.is_up()).map(|path| path.as_path).collect();
        ensure!(wanted(&paths), "they are {paths:?}");
        Ok(paths)
    })
}

/// A route's attributes by BIRD's names, such as `as_path`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Route(BTreeMap<String, String>);

impl Route {
    pub(super) fn get(&self, attribute: &str) -> &str {
        self.0.get(attribute).map_or("", String::as_str)
    }
}

/// What a provider has from one gateway, by prefix.
pub(super) fn received(lab: &Lab, provider: &str, gateway: &str) -> Result<BTreeMap<String, Route>> {
    let table = lab.birdc(provider, &format!("show route all protocol to_{gateway}"))?;
    let mut routes: Vec<(String, Route)> = Vec::new();
    for line in table.lines() {
        let attribute = line.trim().strip_prefix("BGP.").and_then(|rest| rest.split_once(": "));
        if let Some(((name, value), (_, route))) = attribute.zip(routes.last_mut()) {
            route.0.insert(name.into(), value.into());
        } else if let Some(prefix) =
            line.split(' ').next().filter(|word| word.parse::<ipnet::IpNet>().is_ok())
        {
            routes.push((prefix.into(), Route::default()));
        }
    }
    Ok(routes.into_iter().collect())
}

/// How many announcements and withdrawals transit ASes have accepted from each other, ever. When a provider
/// moves from one gateway's route to another's, BIRD sends the same route again, and its neighbours ignore it.
pub(super) fn transit_updates(lab: &Lab) -> Result<u64> {
    let mut total = 0;
    for transit in &lab.topology().transits {
        let protocols = lab.birdc(&transit.name, "show protocols all \"to_as*\"")?;
        for line in protocols.lines().map(str::trim) {
            if let Some(counts) =
                line.strip_prefix("Import updates:").or(line.strip_prefix("Import withdraws:"))
            {
                total += counts.split_whitespace().last().context("no count")?.parse::<u64>()?;
            }
        }
    }
    ensure!(total > 0, "BIRD shows no counters");
    Ok(total)
}
