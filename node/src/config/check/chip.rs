//! The shared settings ask for nothing that a Tofino switch can't do or hold.

use std::time::Duration;

use tango_consensus::lease::Terms;
use tango_dataplane::PortRange;
use tango_dataplane::tofino::{MOST_NUMBERS, MOST_PATHS, MOST_PEERS, MOST_PREFIXES, MOST_RULES};
use tango_wire::{ClassId, Signing};

use crate::config::{Capacity, Match, Problems, Settings, Steering};

/// The most rows that a range of ports takes on the chip. The limit allows for one range in each entry.
const ROWS_OF_A_RANGE: usize = 7;

pub(super) fn check(settings: &Settings, capacity: Capacity, problems: &mut Problems) {
    check_features(settings, problems);
    check_timers(settings, problems);
    let peers = || settings.peers.iter().enumerate();
    let shares = peers().map(|(i, _)| (format!("peer.{i}"), 1));
    if let Some((setting, count)) = overflow(shares, MOST_PEERS) {
        let cause = format!("{count} peers are over the Tofino dataplane's limit of {MOST_PEERS}");
        return problems.error(setting, cause, format!("remove {} of them", count - MOST_PEERS));
    }
    check_paths(settings, capacity, problems);
    check_prefixes(settings, problems);
    check_rules(settings, problems);
}

/// If the shares come to more than `most`: the setting that crosses the limit, and their sum.
fn overflow(shares: impl Iterator<Item = (String, usize)>, most: usize) -> Option<(String, usize)> {
    let (mut crossing, mut sum) = (None, 0);
    for (setting, share) in shares {
        sum += share;
        crossing = crossing.or((sum > most).then_some(setting));
    }
    Some((crossing?, sum))
}

fn check_features(settings: &Settings, problems: &mut Problems) {
    for (i, peer) in settings.peers.iter().enumerate().filter(|(_, peer)| peer.signing != Signing::Book) {
        problems.error(
            format!("peer.{i}.signing"),
            format!(
                "peer {:?} has `packet` signing, and the Tofino dataplane signs only from books",
                peer.name
            ),
            "set signing = \"book\" on both edges; docs/security.md says what that gives up",
        );
    }
    let mut lacks = |is_asked: bool, setting: &str, what: &str| {
        if is_asked {
            let remedy = "remove it, or use the eBPF dataplane on every gateway of this edge";
            problems.error(setting, format!("the Tofino dataplane can't {what}"), remedy);
        }
    };
    lacks(settings.passive.is_some(), "passive", "steer passively");
    lacks(!settings.tenants.is_empty(), "tenant.0", "serve tenants");
    lacks(!settings.transits.is_empty(), "transit.0", "be a waypoint");
    lacks(!settings.circuits.is_empty(), "circuit.0", "send on circuits");
    for (i, peer) in settings.peers.iter().enumerate() {
        lacks(peer.auto_circuits > 0, &format!("peer.{i}.auto_circuits"), "send on circuits");
    }
    for (i, class) in settings.classes.iter().enumerate() {
        let (name, at) = (&class.name, |key: &str| format!("class.{i}.{key}"));
        lacks(class.duplicate, &at("duplicate"), &format!("duplicate class {name:?}"));
        lacks(class.spread.is_some(), &at("spread"), &format!("spread class {name:?}"));
        let key = if class.constraint.only.is_some() { "only_as" } else { "avoid_as" };
        lacks(class.constraint.is_set(), &at(key), &format!("keep class {name:?} away from ASes"));
    }
}

fn check_timers(Settings { failover, steering, .. }: &Settings, problems: &mut Problems) {
    // The default stands for as many as a gateway can use.
    if (MOST_NUMBERS + 1..Terms::MOST_NUMBERS).contains(&failover.lease_numbers) {
        let numbers = failover.lease_numbers;
        let cause =
            format!("a lease of {numbers} numbers is over the Tofino dataplane's limit of {MOST_NUMBERS}");
        problems.error("failover.lease_numbers", cause, "lower it, or remove it to get the most");
    }
    let usual = Steering::default();
    for (key, value, default) in [
        ("flowlet_gap", steering.flowlet_gap, usual.flowlet_gap),
        ("flowlet_limit", steering.flowlet_limit, usual.flowlet_limit),
    ] {
        if value != default && value != Duration::ZERO {
            let cause = format!("`{key}` has no effect on the Tofino dataplane, which moves flows at once");
            problems.warn(format!("steering.{key}"), cause, "remove it");
        }
    }
}

fn check_paths(settings: &Settings, capacity: Capacity, problems: &mut Problems) {
    let most = usize::from(capacity.paths);
    let raise = |count: usize| match count <= MOST_PATHS {
        true => format!(", or set paths = {count} in [tofino]"),
        false => String::new(),
    };
    // Every extra port is a path while it is tried.
    let shares = settings.peers.iter().enumerate().map(|(i, peer)| {
        let paths = (1 + peer.paths.len()) * (1 + usize::from(peer.extra_ports));
        (format!("peer.{i}"), paths.min(tango_wire::MAX_PATHS))
    });
    if let Some((setting, count)) = overflow(shares, most) {
        let cause =
            format!("{count} paths to peers are over the {most} that the Tofino dataplane is set up for");
        problems.error(setting, cause, format!("have fewer static paths or `extra_ports`{}", raise(count)));
    }
    let discovery = &settings.discovery;
    let inbound = settings.peers.len() * (1 + discovery.prefixes.len());
    if discovery.enabled && inbound > most {
        let cause = format!(
            "discovery may give peers {inbound} paths to this edge, and the Tofino dataplane is set up for {most}"
        );
        problems.warn("discovery.prefixes", cause, format!("use a smaller pool{}", raise(inbound)));
    }
}

fn check_prefixes(settings: &Settings, problems: &mut Problems) {
    for (family, ipv4) in [("IPv4", true), ("IPv6", false)] {
        let peers = settings.peers.iter().enumerate().map(|(i, peer)| (format!("peer.{i}"), &peer.prefixes));
        let lists = std::iter::once(("edge".to_owned(), &settings.edge.prefixes)).chain(peers);
        let shares = lists.map(|(section, prefixes)| {
            let count = prefixes.iter().filter(|prefix| prefix.addr().is_ipv4() == ipv4).count();
            (format!("{section}.prefixes"), count)
        });
        if let Some((setting, count)) = overflow(shares, MOST_PREFIXES) {
            let cause = format!(
                "{count} {family} prefixes of this edge and its peers are over the Tofino dataplane's limit of \
                 {MOST_PREFIXES}"
            );
            problems.error(setting, cause, format!("remove or merge {} of them", count - MOST_PREFIXES));
        }
    }
}

fn check_rules(settings: &Settings, problems: &mut Problems) {
    let weight = |entry: &Match| {
        let rule = entry.rule(ClassId::DEFAULT);
        let is_range = |ports: &Option<PortRange>| ports.as_ref().is_some_and(|ports| ports.len() > 1);
        if is_range(&rule.source_ports) && is_range(&rule.destination_ports) { ROWS_OF_A_RANGE } else { 1 }
    };
    let shares = settings.classes.iter().enumerate().map(|(i, class)| {
        let peers = settings.peers.iter().filter(|peer| class.applies_to(&peer.name)).count();
        (format!("class.{i}.match"), class.matches.iter().map(weight).sum::<usize>() * peers)
    });
    if let Some((setting, count)) = overflow(shares, MOST_RULES) {
        let cause = format!(
            "{count} match entries, counting each once for every peer and one with two ranges of ports as \
             {ROWS_OF_A_RANGE}, are over the Tofino dataplane's limit of {MOST_RULES}"
        );
        problems.error(setting, cause, "merge entries, or narrow classes with `peers`");
    }
}
