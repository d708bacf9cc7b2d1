//! Every class can match something, and each peer's classes fit in the packet path.

use std::time::Duration;

use ipnet::IpNet;
use tango_dataplane::PortRange;
use tango_wire::MAX_CLASSES;

use super::addresses::{check_prefix, overlap};
use crate::config::{Class, Match, Objective, Problems, Settings, suggest};

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    let peers: Vec<_> = settings.peers.iter().map(|peer| peer.name.as_str()).collect();
    for peer in &peers {
        if !fits(settings, peer, problems) {
            return;
        }
    }
    for (i, class) in settings.classes.iter().enumerate() {
        let (section, name, earlier) = (format!("class.{i}"), &class.name, &settings.classes[..i]);
        problems.name(&format!("{section}.name"), name);
        if earlier.iter().any(|other| other.name == *name && share_a_peer(other, class)) {
            let remedy = "merge them, rename one, or give them different `peers`";
            problems.error(format!("{section}.name"), format!("two classes are named {name:?}"), remedy);
        }
        for (j, peer) in class.peers.iter().enumerate().filter(|(_, peer)| !peers.contains(&peer.as_str())) {
            let remedy = if peers.is_empty() { "add the peer first".into() } else { suggest(peer, &peers) };
            problems.error(format!("{section}.peers.{j}"), format!("there is no peer {peer:?}"), remedy);
        }
        check_limits(&section, class, problems);
        match (class.is_default(), class.matches.is_empty()) {
            (true, false) => problems.error(
                format!("{section}.match"),
                "the class \"default\" takes what no other class matches, so it has no `match`",
                "remove the `match`, or rename the class",
            ),
            (false, true) => problems.error(
                format!("{section}.match"),
                format!("class {name:?} can never match, because it has no `match` entries"),
                "add one such as match = [{ dscp = 46 }], or name the class \"default\"",
            ),
            _ => {}
        }
        for (j, entry) in class.matches.iter().enumerate() {
            check_entry(&format!("{section}.match.{j}"), entry, class, earlier, settings, problems);
        }
    }
}

fn fits(settings: &Settings, peer: &str, problems: &mut Problems) -> bool {
    let mut sent = settings
        .classes
        .iter()
        .enumerate()
        .filter(|(_, class)| class.applies_to(peer) && !class.is_default());
    let Some((i, class)) = sent.nth(MAX_CLASSES - 1) else { return true };
    let cause = format!(
        "class {:?} takes peer {peer:?} over the limit of {MAX_CLASSES} classes, counting \"default\"",
        class.name
    );
    problems.error(
        format!("class.{i}"),
        cause,
        "merge classes, or use `peers` to send each only where it is needed",
    );
    false
}

fn share_a_peer(a: &Class, b: &Class) -> bool {
    a.peers.is_empty() || a.peers.iter().any(|peer| b.applies_to(peer))
}

fn check_limits(section: &str, class: &Class, problems: &mut Problems) {
    if let Objective::Limit { max_delay, max_jitter, .. } = class.objective {
        for (key, limit) in [("max_delay", max_delay), ("max_jitter", max_jitter)] {
            if let Some(limit) = limit {
                problems.range(
                    &format!("{section}.{key}"),
                    limit,
                    Duration::from_micros(1)..=Duration::from_secs(10),
                );
            }
        }
    }
}

fn check_entry(
    setting: &str,
    entry: &Match,
    class: &Class,
    earlier: &[Class],
    settings: &Settings,
    problems: &mut Problems,
) {
    for (key, prefix) in [("source", entry.source), ("destination", entry.destination)] {
        if let Some(prefix) = prefix {
            check_prefix(&format!("{setting}.{key}"), prefix, problems);
        }
    }
    let never = |why: String| format!("this entry of class {:?} can never match: {why}", class.name);
    let has_ports = entry.port.is_some() || entry.source_port.is_some();
    let reaches = |other: &&Class| {
        other.peers.is_empty()
            || !class.peers.is_empty() && class.peers.iter().all(|peer| other.applies_to(peer))
    };
    let shadow =
        earlier.iter().filter(reaches).find(|other| other.matches.iter().any(|wider| covers(wider, entry)));
    let outside = |prefix: &IpNet, prefixes: &[IpNet]| !prefixes.iter().any(|other| overlap(*other, *prefix));

    if *entry == Match::default() {
        let cause = format!("this entry of class {:?} is empty, so it would take all traffic", class.name);
        problems.error(
            setting,
            cause,
            "say what it matches, or give the objective to a class named \"default\"",
        );
    } else if let Some(protocol) = entry.protocol.filter(|protocol| has_ports && !protocol.has_ports()) {
        problems.error(
            setting,
            never(format!("protocol {protocol} has no ports")),
            "remove the port, or use tcp, udp or sctp",
        );
    } else if entry
        .source
        .zip(entry.destination)
        .is_some_and(|(a, b)| a.addr().is_ipv4() != b.addr().is_ipv4())
    {
        problems.error(setting, never("it mixes IPv4 and IPv6".into()), "write one entry for each family");
    } else if let Some(source) = entry.source.filter(|source| outside(source, &settings.edge.prefixes)) {
        let remedy = "classes match outgoing traffic, so `source` is here and `destination` is at a peer";
        problems.error(setting, never(format!("{source} is outside this edge's prefixes")), remedy);
    } else if let Some(other) = shadow {
        let why = format!("class {:?} comes first and takes all of its traffic", other.name);
        problems.error(setting, never(why), "put the narrower class first");
    } else if let Some(destination) = entry.destination {
        let mut peers = settings.peers.iter().filter(|peer| class.applies_to(&peer.name));
        // Only a warning, since peers come and go while the edge runs.
        if peers.all(|peer| outside(&destination, &peer.prefixes)) {
            let why = format!("{destination} is outside the prefixes of its peers");
            problems.warn(setting, never(why), "correct `destination`, or add the peer that has it");
        }
    }
}

/// Whether `wider` matches everything that `narrower` does.
fn covers(wider: &Match, narrower: &Match) -> bool {
    fn field<T>(wider: &Option<T>, narrower: &Option<T>, covers: impl Fn(&T, &T) -> bool) -> bool {
        wider.as_ref().is_none_or(|wider| narrower.as_ref().is_some_and(|narrower| covers(wider, narrower)))
    }
    let prefix = |wider: &IpNet, narrower: &IpNet| wider.contains(narrower);
    let ports = |wider: &PortRange, narrower: &PortRange| {
        wider.contains(narrower.start()) && wider.contains(narrower.end())
    };
    field(&wider.source, &narrower.source, prefix)
        && field(&wider.destination, &narrower.destination, prefix)
        && field(&wider.protocol, &narrower.protocol, PartialEq::eq)
        && field(&wider.source_port, &narrower.source_port, ports)
        && field(&wider.port, &narrower.port, ports)
        && field(&wider.dscp, &narrower.dscp, PartialEq::eq)
}
