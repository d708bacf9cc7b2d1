//! Small seeded Internets, for comparing searches with each other and with real routers.

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tango_bgp_adapter::Asn;

use super::Link;

const FIRST_TRANSIT: Asn = 64601;

/// Transit ASes in three tiers, with the edges below them. The top tier is a full mesh of peers,
/// so every AS reaches every other. Each edge has one provider.
pub fn random_links(seed: u64, edges: &[Asn]) -> Vec<Link> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let (top, middle) = (rng.random_range(2..=3), rng.random_range(3..=4));
    // Shuffled, so that ties don't always go to the higher tier.
    let mut asns: Vec<Asn> = (FIRST_TRANSIT..).take(top + middle + edges.len()).collect();
    asns.shuffle(&mut rng);

    let mut links = Vec::new();
    for (position, &asn) in asns.iter().enumerate() {
        if position < top {
            links.extend(asns[..position].iter().map(|&other| Link::Peering(other, asn)));
            continue;
        }
        let (above, count) = if position < top + middle {
            (&asns[..top], rng.random_range(1..=2))
        } else {
            (&asns[top..top + middle], 2)
        };
        let providers: Vec<Asn> = above.sample(&mut rng, count).copied().collect();
        links.extend(providers.iter().map(|&provider| Link::Transit { provider, customer: asn }));
        if position < top + middle {
            let peers = asns[top..position].iter().filter(|_| rng.random_bool(0.25));
            links.extend(peers.map(|&other| Link::Peering(other, asn)));
        }
    }
    let access = asns[top + middle..].iter().zip(edges);
    links.extend(access.map(|(&provider, &customer)| Link::Transit { provider, customer }));
    links
}
