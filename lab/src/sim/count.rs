//! Counts policy-compliant paths as section 6.2 of the Tango paper does.
//!
//! A path climbs within the destination's provider cone, leaves it by one peering or customer link, and descends
//! outside it to the source. Paths that enter the cone again aren't counted, so this is a lower bound.

use super::Graph;

pub(super) fn compliant_paths(graph: &Graph, source: usize, destination: usize) -> u64 {
    let cone = graph.provider_cone(&[destination]);
    let up = count_to(graph, destination, |asn| cone[asn]);
    if cone[source] {
        return up[source];
    }
    let down = count_to(graph, source, |asn| !cone[asn]);
    let through = |top: usize| {
        let exits = graph.peers[top].iter().chain(&graph.customers[top]);
        up[top].saturating_mul(exits.fold(0, |sum, &exit| down[exit].saturating_add(sum)))
    };
    (0..cone.len()).filter(|&asn| cone[asn]).map(through).fold(0, u64::saturating_add)
}

/// For each AS, the number of ways down through allowed customers to `bottom`. Gao-Rexford assumes that no AS
/// is its own provider; where the data says otherwise, the link that closes the loop is left out.
fn count_to(graph: &Graph, bottom: usize, allowed: impl Fn(usize) -> bool) -> Vec<u64> {
    let mut visited = vec![false; graph.asns.len()];
    let mut providers_first = Vec::new();
    let mut stack = vec![(bottom, graph.providers[bottom].iter())];
    visited[bottom] = true;
    while let Some((asn, providers)) = stack.last_mut() {
        if let Some(&next) = providers.find(|&&provider| !visited[provider] && allowed(provider)) {
            visited[next] = true;
            stack.push((next, graph.providers[next].iter()));
        } else {
            providers_first.push(*asn);
            stack.pop();
        }
    }

    let mut ways = vec![0u64; graph.asns.len()];
    ways[bottom] = 1;
    for asn in providers_first.into_iter().rev() {
        visited[asn] = false;
        for &provider in graph.providers[asn].iter().filter(|&&provider| visited[provider]) {
            ways[provider] = ways[provider].saturating_add(ways[asn]);
        }
    }
    ways
}
