//! No peer claims an address that this edge needs outside the tunnel, and this edge announces none of a peer's.

use ipnet::IpNet;

use super::addresses::overlap;
use crate::config::{Problems, Settings};

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    let Settings { edge, bgp, discovery, peers, .. } = settings;
    let announced = bgp.iter().flat_map(|bgp| &bgp.announce);
    let next_hops = bgp.iter().flat_map(|bgp| &bgp.next_hops);
    let routers = peers.iter().flat_map(|peer| &peer.paths).filter_map(|path| path.via);
    let mut needed: Vec<(IpNet, &str)> =
        (edge.floating.iter().map(|floating| (floating.trunc(), "a subnet of")))
            .chain(announced.clone().map(|&prefix| (prefix, "announced by")))
            .chain(next_hops.map(|&next_hop| (next_hop.into(), "a BGP next hop of")))
            .chain(routers.map(|via| (via.into(), "an uplink's router of")))
            // A claim on the edge's own tunnelled prefixes has been reported already.
            .filter(|(needed, _)| !edge.prefixes.iter().any(|own| own.contains(needed)))
            .collect();
    needed.sort();
    needed.dedup();

    for (i, peer) in peers.iter().enumerate() {
        let name = &peer.name;
        for (j, &prefix) in peer.prefixes.iter().enumerate() {
            if let Some((needed, what)) = needed.iter().find(|(needed, _)| overlap(*needed, prefix)) {
                problems.error(
                    format!("peer.{i}.prefixes.{j}"),
                    format!("{prefix} of peer {name:?} overlaps {needed}, {what} this edge"),
                    "give each address to one edge only",
                );
            }
        }
        for (j, endpoint) in peer.endpoints.iter().enumerate() {
            if let Some(prefix) = announced.clone().chain(&discovery.prefixes).find(|p| p.contains(endpoint))
            {
                problems.error(
                    format!("peer.{i}.endpoints.{j}"),
                    format!("this edge would announce {prefix}, which holds {endpoint} of peer {name:?}"),
                    "announce only this edge's own prefixes",
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn causes(announce: &str, prefix: &str, endpoint: &str) -> String {
        let settings = serde_json::from_value(json!({
            "edge": {"name": "x", "prefixes": "198.18.1.0/24", "endpoints": "198.19.1.1", "floating": "192.0.2.10/28"},
            "bgp": {"asn": 64610, "announce": announce, "next_hops": "203.0.113.1"},
            "discovery": {"prefixes": "198.19.2.0/24"},
            "peer": [{"name": "y", "public_key": format!("{}=", "A".repeat(43)), "prefixes": prefix, "endpoints": endpoint}],
        }));
        let mut problems = Problems::default();
        check(&settings.unwrap(), &mut problems);
        problems.errors().map(|problem| problem.cause.clone()).collect()
    }

    #[test]
    fn each_trespass_is_named() {
        let (ours, theirs, endpoint) = ("198.19.1.0/24", "198.18.2.0/24", "198.19.17.1");
        assert_eq!(causes(ours, theirs, endpoint), "");
        for (cause, saying) in [
            (causes(ours, "192.0.2.0/29", endpoint), "192.0.2.0/28, a subnet of this edge"),
            (causes(ours, "203.0.113.0/24", endpoint), "a BGP next hop"),
            (causes(theirs, theirs, endpoint), "announced by this edge"),
            (causes("198.19.17.0/24", theirs, endpoint), "would announce 198.19.17.0/24"),
            (causes(ours, theirs, "198.19.2.1"), "would announce 198.19.2.0/24"),
        ] {
            assert!(cause.contains(saying), "{cause}");
        }
    }
}
