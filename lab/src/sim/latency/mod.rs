//! `tango-lab sim --latency`: what latency in the AS path gains, and what it costs in messages.

mod converge;
mod network;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use tango_bgp_adapter::Asn;

use self::converge::{Mechanism, converge};
use self::network::Network;
use super::Graph;
use crate::Topology;
use crate::topology::{BUILT_IN, text};
use crate::traffic::quantile;

const QUANTA: [u64; 3] = [5, 10, 15];

pub(super) struct Question<'a> {
    pub file: &'a Path,
    pub latencies: Option<&'a Path>,
    /// Otherwise `origins` routers are drawn.
    pub origin: Option<Asn>,
    pub origins: usize,
    pub seed: u64,
}

#[derive(Serialize)]
pub(super) struct Report {
    /// Where they come from.
    latencies: &'static str,
    synthetic: bool,
    routers: usize,
    origins: Vec<Asn>,
    mechanisms: Vec<Figures>,
}

/// Latencies are one way, from every router to each origin. Messages are the mean for an origin.
#[derive(Serialize)]
struct Figures {
    name: String,
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    ebgp_messages: u64,
    ibgp_messages: u64,
}

pub(super) fn compare(&Question { file, latencies, origin, origins, seed }: &Question) -> Result<Report> {
    let is_topology = file.extension().is_some_and(|end| end == "toml")
        || BUILT_IN.iter().any(|(name, _)| file == Path::new(name));
    ensure!(
        !is_topology || latencies.is_none(),
        "--latencies is for a CAIDA graph: a lab topology has its own delays"
    );
    let (network, synthetic, source) = match latencies {
        Some(path) => {
            let network = Network::with_latencies(&Graph::read(file)?, &text::read(path)?);
            (
                network.with_context(|| format!("cannot read latencies from {}", path.display()))?,
                false,
                "as the file of latencies gives them",
            )
        }
        None if is_topology => (
            Network::of_topology(&Topology::load(file)?)?,
            true,
            "SYNTHETIC: the delays set in a lab topology",
        ),
        None => (
            Network::synthetic(&Graph::read(file)?, seed),
            true,
            "SYNTHETIC: routers and their places are invented, and only the AS graph is from the file",
        ),
    };
    let routers = network.asns.len();
    let origins = match origin {
        Some(asn) => vec![
            network
                .asns
                .iter()
                .position(|&held| held == asn)
                .with_context(|| format!("there is no AS{asn}"))?,
        ],
        None => rand::seq::index::sample(&mut ChaCha8Rng::seed_from_u64(seed), routers, origins.min(routers))
            .into_vec(),
    };
    let prepending = QUANTA
        .map(|ms| (format!("prepending, Q = {ms} ms"), Mechanism::Prepending(Duration::from_millis(ms))));
    let mechanisms = [
        ("plain BGP".into(), Mechanism::Plain),
        ("plain BGP, neutral preference".into(), Mechanism::Neutral),
    ];
    let mechanisms = mechanisms
        .into_iter()
        .chain(prepending)
        .chain([("minimum latency".into(), Mechanism::MinimumLatency)]);
    let figures = |(name, mechanism)| {
        let outcomes: Vec<_> =
            origins.iter().map(|&origin| converge(&network, origin as u32, mechanism)).collect();
        let rank = |rank| {
            quantile(outcomes.iter().flat_map(|outcome| &outcome.micros), rank)
                .map_or(0.0, |&micros| micros as f64 / 1e3)
        };
        let mean = |count: fn(&converge::Outcome) -> u64| {
            outcomes.iter().map(count).sum::<u64>() / outcomes.len() as u64
        };
        let (ebgp_messages, ibgp_messages) =
            (mean(|outcome| outcome.external_messages), mean(|outcome| outcome.internal_messages));
        Figures {
            name,
            p50_ms: rank(0.5),
            p90_ms: rank(0.9),
            p99_ms: rank(0.99),
            ebgp_messages,
            ibgp_messages,
        }
    };
    let mechanisms = mechanisms.map(figures).collect();
    Ok(Report {
        latencies: source,
        synthetic,
        routers,
        origins: origins.iter().map(|&at| network.asns[at]).collect(),
        mechanisms,
    })
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut table = comfy_table::Table::new();
        table.load_style(comfy_table::presets::ASCII_MARKDOWN);
        table.set_header(["", "median ms", "90% ms", "99% ms", "eBGP messages", "iBGP messages"]);
        for Figures { name, p50_ms, p90_ms, p99_ms, ebgp_messages, ibgp_messages } in &self.mechanisms {
            let [median, high, highest] = [p50_ms, p90_ms, p99_ms].map(|ms| format!("{ms:.1}"));
            table.add_row([
                name.clone(),
                median,
                high,
                highest,
                ebgp_messages.to_string(),
                ibgp_messages.to_string(),
            ]);
        }
        write!(
            f,
            "Latencies are {}.\n{} routers, and origins in the ASes {:?}.\n\n{table}",
            self.latencies, self.routers, self.origins
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::propagate::Routes;
    use crate::sim::random_links;

    /// Of AS 4, when AS 1 announces. Its customer 2 is the slow way, and its providers 3 and 5 the fast one.
    fn latency_ms(mechanism: Mechanism) -> u64 {
        let graph = Graph::parse("2|1|-1\n4|2|-1\n5|1|-1\n3|5|-1\n3|4|-1").unwrap();
        let network = Network::with_latencies(&graph, "1|2|14\n2|4|14\n1|5|1\n5|3|1\n3|4|1").unwrap();
        let router = |asn| network.asns.iter().position(|&held| held == asn).unwrap();
        let at = router(4) - usize::from(router(1) < router(4));
        converge(&network, router(1) as u32, mechanism).micros[at] / 1000
    }

    #[test]
    fn a_quantum_finds_the_fast_way_only_if_it_tells_the_two_apart() {
        let [fine, coarse] = [10, 15].map(|ms| Mechanism::Prepending(Duration::from_millis(ms)));
        let mechanisms = [Mechanism::Plain, Mechanism::Neutral, fine, coarse, Mechanism::MinimumLatency];
        assert_eq!(mechanisms.map(latency_ms), [28, 28, 3, 28, 3]);
    }

    /// With a millisecond on each link, a latency is the length of a path.
    #[test]
    fn plain_bgp_ends_where_the_search_s_simulator_does() {
        for seed in 0..50 {
            let links = random_links(seed, &[1, 2, 3]);
            let (graph, unit) = (
                Graph::new(&links),
                links.iter().map(|link| format!("{}|{}|1\n", link.ends()[0], link.ends()[1])),
            );
            let network = Network::with_latencies(&graph, &unit.collect::<String>()).unwrap();
            let routes = Routes::propagate(&graph, 0, &Default::default());
            let others = network.asns.iter().filter(|&&asn| asn != 1);
            let expected = others
                .map(|&asn| routes.path_from(graph.index(asn).unwrap()).unwrap().hops().len() as u64 * 1000);
            let origin = network.asns.iter().position(|&asn| asn == 1).unwrap() as u32;
            assert_eq!(
                converge(&network, origin, Mechanism::Plain).micros,
                expected.collect::<Vec<_>>(),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn every_router_of_an_invented_geography_gets_a_route() {
        let network = Network::synthetic(&Graph::new(&random_links(1, &Vec::from_iter(1..60))), 1);
        let outcome = converge(&network, 0, Mechanism::Prepending(Duration::from_millis(5)));
        assert_eq!(outcome.micros.len() + 1, network.asns.len());
    }

    #[test]
    fn a_missing_or_malformed_latency_is_named() {
        let refusal =
            |text| Network::with_latencies(&Graph::parse("1|2|-1").unwrap(), text).unwrap_err().to_string();
        assert!(refusal("1|3|5").contains("lacks the link 1|2") && refusal("\n1|2|-5").contains("line 2"));
    }
}
