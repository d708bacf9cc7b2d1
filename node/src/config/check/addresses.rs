//! Who owns which addresses. Tunnelled prefixes never overlap, and no outer address is inside one.

use std::net::IpAddr;

use ipnet::IpNet;

use super::repeats;
use crate::config::{Problems, Settings};

/// A tunnelled prefix.
struct Claim {
    prefix: IpNet,
    setting: String,
    owner: String,
    /// Its position among all claims, so that the later of two is blamed.
    order: usize,
}

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    let edge = &settings.edge;
    let peers = settings.peers.iter().enumerate();
    let peers = peers.map(|(i, peer)| {
        (format!("peer.{i}"), format!("peer {:?}", peer.name), &peer.prefixes, &peer.endpoints)
    });
    let sites: Vec<_> = std::iter::once(("edge".into(), "this edge".into(), &edge.prefixes, &edge.endpoints))
        .chain(peers)
        .collect();

    let mut claims = Vec::new();
    for (section, owner, prefixes, _) in &sites {
        if prefixes.is_empty() {
            problems.error(
                format!("{section}.prefixes"),
                format!("{owner} has no prefixes"),
                "list the addresses behind it",
            );
        }
        for (i, prefix) in prefixes.iter().enumerate() {
            let setting = format!("{section}.prefixes.{i}");
            check_prefix(&setting, *prefix, problems);
            claims.push(Claim { prefix: prefix.trunc(), setting, owner: owner.clone(), order: claims.len() });
        }
    }
    check_overlaps(&mut claims, problems);

    let mut outer = Vec::new();
    for (section, owner, _, endpoints) in &sites {
        if endpoints.is_empty() {
            let remedy = "list the address at which it is reached from outside";
            problems.error(format!("{section}.endpoints"), format!("{owner} has no endpoints"), remedy);
        }
        outer.extend(
            endpoints.iter().enumerate().map(|(i, address)| (format!("{section}.endpoints.{i}"), *address)),
        );
        for i in repeats(*endpoints) {
            problems.error(
                format!("{section}.endpoints.{i}"),
                format!("{} is listed twice", endpoints[i]),
                "remove one",
            );
        }
    }
    for (i, peer) in settings.peers.iter().enumerate() {
        for (j, path) in peer.paths.iter().enumerate() {
            outer.push((format!("peer.{i}.path.{j}.local"), path.local));
            outer.push((format!("peer.{i}.path.{j}.remote"), path.remote));
        }
    }
    for (setting, address) in outer {
        check_unicast(&setting, address, problems);
        let nearest = claims[..claims.partition_point(|claim| claim.prefix.network() <= address)].last();
        if let Some(Claim { prefix, owner, .. }) = nearest.filter(|claim| claim.prefix.contains(&address)) {
            let cause =
                format!("the tunnel endpoint {address} is inside {prefix}, a tunnelled prefix of {owner}");
            problems.error(
                setting,
                cause,
                "use an address outside every edge's prefixes, or narrow that prefix",
            );
        }
    }
    for (i, pool) in settings.discovery.prefixes.iter().enumerate() {
        if let Some(Claim { prefix, owner, .. }) = claims.iter().find(|claim| overlap(claim.prefix, *pool)) {
            let cause = format!("the pool's {pool} overlaps {prefix}, a tunnelled prefix of {owner}");
            problems.error(
                format!("discovery.prefixes.{i}"),
                cause,
                "give the pool prefixes that nothing else uses",
            );
        }
    }
    check_floating(&edge.floating, problems);
}

pub(super) fn overlap(a: IpNet, b: IpNet) -> bool {
    a.contains(&b) || b.contains(&a)
}

pub(super) fn check_prefix(setting: &str, prefix: IpNet, problems: &mut Problems) {
    if prefix != prefix.trunc() {
        let remedy = format!(
            "write {} for the network, or {} for the one address",
            prefix.trunc(),
            IpNet::from(prefix.addr())
        );
        problems.error(setting, format!("{prefix} has bits set past its length"), remedy);
    }
}

pub(super) fn check_unicast(setting: &str, address: IpAddr, problems: &mut Problems) {
    let special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    if special || address.is_unspecified() || address.is_multicast() {
        problems.error(
            setting,
            format!("{address} is not the address of one machine"),
            "use a unicast address",
        );
    }
}

/// Leaves the claims sorted by address.
fn check_overlaps(claims: &mut [Claim], problems: &mut Problems) {
    // In this order, whatever a prefix contains comes straight after it.
    claims.sort_by_key(|claim| (claim.prefix.network(), claim.prefix.prefix_len()));
    let mut widest: Option<&Claim> = None;
    for claim in &*claims {
        let Some(around) = widest.filter(|widest| widest.prefix.contains(&claim.prefix)) else {
            widest = Some(claim);
            continue;
        };
        let (first, second) = if around.order < claim.order { (around, claim) } else { (claim, around) };
        let cause =
            format!("{} of {} overlaps {} of {}", second.prefix, second.owner, first.prefix, first.owner);
        let remedy = if first.owner == second.owner {
            "keep only the wider one"
        } else {
            "give each address to one edge only"
        };
        problems.error(&second.setting, cause, remedy);
    }
}

fn check_floating(floating: &[IpNet], problems: &mut Problems) {
    for (i, address) in floating.iter().enumerate() {
        let setting = format!("edge.floating.{i}");
        check_unicast(&setting, address.addr(), problems);
        if address.addr() == address.network() && address.prefix_len() + 1 < address.max_prefix_len() {
            let remedy = "write the gateway's address with its subnet's length, as in \"192.0.2.1/24\"";
            problems.error(setting, format!("{address} is a network, not an address in it"), remedy);
        }
    }
    for i in repeats(floating.iter().map(IpNet::addr)) {
        problems.error(
            format!("edge.floating.{i}"),
            format!("{} is listed twice", floating[i].addr()),
            "remove one",
        );
    }
}
