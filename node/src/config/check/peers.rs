//! Each peer is distinct and can be reached.

use tango_wire::{MAX_PATHS, PublicKey, Signing};

use super::addresses::check_unicast;
use super::repeats;
use crate::config::{Peer, Problems, Settings, suggest};

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    problems.range("edge.port", settings.edge.port, 1..=u16::MAX);
    for (i, peer) in settings.peers.iter().enumerate() {
        let section = format!("peer.{i}");
        problems.name(&format!("{section}.name"), &peer.name);
        problems.range(&format!("{section}.port"), peer.port, 1..=u16::MAX);
        problems.range(&format!("{section}.extra_ports"), peer.extra_ports, 0..=MAX_PATHS as u8 - 1);
        if peer.signing == Signing::Packet && !peer.book_slot.is_default() {
            let cause = format!("`book_slot` has no effect, since peer {:?} signs each packet", peer.name);
            problems.warn(format!("{section}.book_slot"), cause, "remove it, or set signing = \"book\"");
        }
        check_distinct(&section, peer, settings, &settings.peers[..i], problems);
        check_families(&section, peer, settings, problems);
        check_paths(&section, peer, problems);
        let classes = settings.classes_for(&peer.name);
        let names: Vec<_> = classes.iter().map(|(_, class)| class.name.as_str()).collect();
        for class in peer.pins.keys().filter(|class| !names.contains(&class.as_str())) {
            let cause = format!("no class {class:?} is sent towards peer {:?}", peer.name);
            problems.error(format!("{section}.pins.{class}"), cause, suggest(class, &names));
        }
        if peer.preshared_key_file.as_ref().is_some_and(|file| file.is_relative()) {
            let remedy = "give the path from / at which every gateway has the file";
            problems.error(format!("{section}.preshared_key_file"), "the path is relative", remedy);
        }
    }
}

pub(super) fn check_not_ourselves(settings: &Settings, ours: &[PublicKey], problems: &mut Problems) {
    for (i, peer) in settings.peers.iter().enumerate() {
        if peer.public_keys().any(|key| ours.contains(&key)) {
            let cause = format!("peer {:?} has this edge's own public key", peer.name);
            problems.error(
                format!("peer.{i}.public_key"),
                cause,
                "use what `tango pubkey` prints at the peer",
            );
        }
    }
}

fn check_distinct(
    section: &str,
    peer: &Peer,
    settings: &Settings,
    earlier: &[Peer],
    problems: &mut Problems,
) {
    let name = &peer.name;
    if *name == settings.edge.name {
        problems.error(
            format!("{section}.name"),
            format!("{name:?} is this edge's own name"),
            "rename the peer",
        );
    } else if earlier.iter().any(|other| other.name == *name) {
        problems.error(
            format!("{section}.name"),
            format!("two peers are named {name:?}"),
            "rename or remove one",
        );
    }
    for (key, setting) in peer.public_keys().zip(["public_key", "alternate_public_key"]) {
        let remedy = "use what `tango pubkey` prints at that peer; every edge has its own identity";
        if key.0 == [0; 32] {
            problems.error(
                format!("{section}.{setting}"),
                format!("peer {name:?} has a key of all zeros"),
                remedy,
            );
        } else if let Some(other) =
            earlier.iter().find(|other| other.public_keys().any(|theirs| theirs == key))
        {
            let cause = format!("peer {name:?} has the same public key as peer {:?}", other.name);
            problems.error(format!("{section}.{setting}"), cause, remedy);
        }
    }
    if peer.alternate_public_key == Some(peer.public_key) {
        problems.error(
            format!("{section}.alternate_public_key"),
            "the alternate key equals public_key",
            "remove it",
        );
    }
    for (j, endpoint) in peer.endpoints.iter().enumerate() {
        let shared =
            earlier.iter().find(|other| other.port == peer.port && other.endpoints.contains(endpoint));
        let owner = match shared {
            _ if settings.edge.endpoints.contains(endpoint) => "this edge".into(),
            Some(other) => format!("peer {:?}", other.name),
            None => continue,
        };
        let cause = format!("{endpoint} is an endpoint of both peer {name:?} and {owner}");
        problems.error(format!("{section}.endpoints.{j}"), cause, "list the peer's own address");
    }
}

fn check_families(section: &str, peer: &Peer, settings: &Settings, problems: &mut Problems) {
    let edge = &settings.edge;
    let listed = !peer.endpoints.is_empty() && !edge.endpoints.is_empty();
    if listed && peer.ordinary_path(&edge.endpoints).is_none() {
        let cause = format!(
            "the endpoints of peer {:?} and of this edge have no address family in common",
            peer.name
        );
        problems.error(
            format!("{section}.endpoints"),
            cause,
            "give both an IPv4 endpoint, or both an IPv6 one",
        );
    }
    let listed = !peer.prefixes.is_empty() && !edge.prefixes.is_empty();
    let shared = |ours: &ipnet::IpNet| {
        peer.prefixes.iter().any(|theirs| theirs.addr().is_ipv4() == ours.addr().is_ipv4())
    };
    if listed && !edge.prefixes.iter().any(shared) {
        let cause =
            format!("the prefixes of peer {:?} and of this edge have no address family in common", peer.name);
        problems.error(format!("{section}.prefixes"), cause, "give both an IPv4 prefix, or both an IPv6 one");
    }
}

fn check_paths(section: &str, peer: &Peer, problems: &mut Problems) {
    for (j, path) in peer.paths.iter().enumerate() {
        for (key, address) in [("remote", Some(path.remote)), ("via", path.via)] {
            if let Some(address) = address.filter(|address| address.is_ipv4() != path.local.is_ipv4()) {
                let cause = format!("{} and {address} are of different address families", path.local);
                problems.error(format!("{section}.path.{j}.{key}"), cause, "use one family for a whole path");
            }
        }
        if let Some(via) = path.via {
            check_unicast(&format!("{section}.path.{j}.via"), via, problems);
        }
    }
    for j in repeats(peer.paths.iter().map(|path| (path.local, path.remote, path.via))) {
        problems.error(format!("{section}.path.{j}"), "this path repeats an earlier one", "remove one");
    }
}
