//! Discovery against real routers finds what the paper's recursion finds in the simulator.

use std::time::Instant;

use anyhow::Result;

use super::inspect::{Paths, Progress};
use super::topology;
use crate::Lab;
use crate::scenario::Run;
use crate::sim::{Cut, Graph, Pair, random_links};

const EDGES: [(&str, u32); 2] = [("x", 64610), ("y", 64620)];
const NO_LIMITS: &str = "max_trials = 1000\nmax_poisoned = 16\nmax_communities = 64\n";

/// `--count` topologies, from `--seed` on.
pub(crate) fn run(run: &mut Run) -> Result<()> {
    let seeds =
        (0..run.options.count.unwrap_or(2)).map(|offset| run.options.seed.wrapping_add(offset.into()));
    let (mut paths, mut trials) = ([0; 2], [0; 2]);
    for seed in seeds.collect::<Vec<_>>() {
        let links = random_links(seed, &EDGES.map(|(_, asn)| asn));
        for (index, (cut, method)) in
            [(Cut::As, "poison"), (Cut::Link, "communities")].into_iter().enumerate()
        {
            let mut topology = topology(&links, &EDGES, crate::plan::MAX_POOL)?;
            topology.transits.iter_mut().for_each(|transit| transit.filter_poison = cut == Cut::Link);
            let lab = Lab::network(
                topology.with_config(&format!("[discovery]\n{NO_LIMITS}suppress = '{method}'"))?,
            )?;
            let start = Instant::now();
            lab.start_tango()?;

            for [(from, source), (to, destination)] in [EDGES, [EDGES[1], EDGES[0]]] {
                let simulated = Pair::new(&Graph::new(&links), source, destination)?.unpruned(cut)?;
                let expected: Paths = simulated.0.iter().map(|path| path.hops().to_vec()).collect();
                let progress = Progress::of(&lab, &format!("{to}1"))?;
                let found = progress.paths();
                let detail = if found == expected {
                    let (seconds, trials) = (start.elapsed().as_secs(), progress.trials());
                    format!(
                        "{} paths from {trials} trials ({} unpruned) in {seconds} s",
                        found.len(),
                        simulated.1
                    )
                } else {
                    format!("found {found:?}, and the simulator {expected:?}")
                };
                run.check(format!("seed {seed}, by {method}, {from} to {to}"), found == expected, detail);
                paths[index] += found.len();
                trials[index] += progress.trials();
            }
        }
    }
    for (index, method) in ["poison", "communities"].into_iter().enumerate() {
        run.figure(format!("{method}_paths"), paths[index] as f64);
        run.figure(format!("{method}_trials"), trials[index] as f64);
    }
    Ok(())
}
