//! What `[bgp]` and `[discovery]` need of each other.

use std::time::Duration;

use super::addresses::{check_prefix, check_unicast, overlap};
use super::repeats;
use crate::config::{Problems, Settings};

/// With the ordinary path, this fills a peer's path ids.
const MAX_POOL: usize = tango_wire::MAX_PATHS - 1;

pub(super) fn check(Settings { bgp, discovery, edge, .. }: &Settings, problems: &mut Problems) {
    problems.range(
        "discovery.convergence",
        discovery.convergence,
        Duration::from_millis(100)..=Duration::from_secs(3600),
    );
    problems.range("discovery.max_trials", discovery.max_trials, 1..=1000);
    problems.range("discovery.max_poisoned", discovery.max_poisoned, 0..=16);
    problems.range("discovery.max_communities", discovery.max_communities, 0..=64);
    problems.range("discovery.daily_changes", discovery.daily_changes, 2..=10_000);
    if discovery.prefixes.len() > MAX_POOL {
        let cause = format!("the pool has {} prefixes", discovery.prefixes.len());
        problems.error("discovery.prefixes", cause, format!("keep at most {MAX_POOL}"));
    }
    if discovery.enabled && discovery.prefixes.is_empty() {
        problems.warn(
            "discovery.enabled",
            "discovery has no prefixes to search with",
            "list some as `prefixes`",
        );
    }
    if discovery.catalogue_file.as_ref().is_some_and(|path| path.is_relative()) {
        problems.error(
            "discovery.catalogue_file",
            "every gateway reads this path, and it is relative",
            "give the whole path",
        );
    } else if let Err(cause) = discovery.load_catalogue() {
        problems.warn("discovery.catalogue_file", cause, "put that right, since discovery waits for it");
    }
    for (i, &prefix) in discovery.prefixes.iter().enumerate() {
        let setting = format!("discovery.prefixes.{i}");
        check_prefix(&setting, prefix, problems);
        if let Some(other) = discovery.prefixes[..i].iter().find(|&&other| overlap(other, prefix)) {
            problems.error(
                setting,
                format!("the pool's {prefix} overlaps its {other}"),
                "keep one of the two",
            );
        } else if let Some(endpoint) = edge.endpoints.iter().find(|endpoint| prefix.contains(*endpoint)) {
            let cause =
                format!("the pool's {prefix} contains the endpoint {endpoint}, which a search would cut off");
            problems.error(setting, cause, "give the pool prefixes that nothing else uses");
        }
    }
    let Some(bgp) = bgp else {
        if discovery.enabled {
            problems.error(
                "discovery.enabled",
                "discovery needs BGP",
                "add a [bgp] section, or set enabled = false",
            );
        }
        return;
    };
    for (i, &prefix) in bgp.announce.iter().enumerate() {
        let setting = format!("bgp.announce.{i}");
        check_prefix(&setting, prefix, problems);
        if discovery.prefixes.contains(&prefix) {
            problems.error(
                setting,
                format!("{prefix} is in discovery's pool too"),
                "keep it in one of the two",
            );
        }
    }
    for (i, &next_hop) in bgp.next_hops.iter().enumerate() {
        check_unicast(&format!("bgp.next_hops.{i}"), next_hop, problems);
    }
    for i in repeats(bgp.next_hops.iter().map(|next_hop| next_hop.is_ipv4())) {
        problems.error(
            format!("bgp.next_hops.{i}"),
            "two next hops are of one address family",
            "keep one of each",
        );
    }
}
