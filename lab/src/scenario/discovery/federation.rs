//! Five edges in a full mesh share four prefixes each.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result};
use tango_bgp_adapter::Asn;

use super::inspect::{Progress, paths_up};
use super::{LIMIT, SECOND, topology};
use crate::Lab;
use crate::scenario::Run;
use crate::sim::{Cut, Graph, Link, Pair, random_links};
use crate::traffic::{Stream, StreamOptions};

const EDGES: [(&str, Asn); 5] = [("a", 64710), ("b", 64720), ("c", 64730), ("d", 64740), ("e", 64750)];
const POOL: u8 = 4;

pub(crate) fn run(run: &mut Run) -> Result<()> {
    let links = diverse_links(run.options.seed)?;
    let lab = Lab::network(topology(&links, &EDGES, POOL)?)?;
    let start = Instant::now();
    lab.start_tango()?;
    run.figure("start_s", start.elapsed().as_secs_f64());

    let mut counts = Vec::new();
    for ((from, _), (to, _)) in pairs(&EDGES) {
        let paths =
            paths_up(&lab, from, to, |paths| paths.len() >= 2 && paths.iter().all(|path| !path.is_empty()));
        counts.extend(paths.as_ref().map(BTreeSet::len).ok());
        run.expect(format!("{from} has two distinct paths to {to}"), paths.map(|paths| format!("{paths:?}")));
    }
    run.figure("mean_paths", counts.iter().sum::<usize>() as f64 / counts.len().max(1) as f64);

    let [staying @ .., (leaving, _)] = EDGES;
    let options = StreamOptions { rate: 50, ..Default::default() };
    let mut watched = Vec::new();
    for ((from, _), (to, _)) in pairs(&staying) {
        let stream = Stream::start(&lab, from, to, options)?;
        stream.wait_flowing(LIMIT)?;
        watched.push((from, to, stream, paths_up(&lab, from, to, |_| true)?));
    }
    let removal = Instant::now();
    for (edge, _) in staying {
        lab.tango(&format!("{edge}1"), &["peer", "remove", leaving])?;
    }
    lab.crash(&format!("{leaving}1"))?;
    for (edge, _) in staying {
        Progress::when(&lab, &format!("{edge}1"), "the pool to settle", |p| p.done && p.searches.len() == 3)?;
    }
    crate::wait::sleep(5 * SECOND)?;

    let end = Instant::now();
    for (from, to, stream, before) in watched {
        let record = stream.finish()?.between(removal, end);
        let kept = before.is_subset(&paths_up(&lab, from, to, |_| true)?);
        let detail = format!(
            "{} of {} packets lost, paths {}",
            record.lost(),
            record.sent(),
            if kept { "kept" } else { "lost" }
        );
        run.check(
            format!("removing {leaving} leaves {from} to {to} alone"),
            record.sent() > 0 && record.lost() == 0 && kept,
            detail,
        );
    }
    Ok(())
}

fn pairs<T: Copy + PartialEq>(edges: &[T]) -> impl Iterator<Item = (T, T)> {
    edges.iter().flat_map(|&from| edges.iter().map(move |&to| (from, to))).filter(|(from, to)| from != to)
}

/// The first random topology, from this seed on, in which every pair has a second path to be found.
fn diverse_links(seed: u64) -> Result<Vec<Link>> {
    let asns = EDGES.map(|(_, asn)| asn);
    let diverse = |links: &Vec<Link>| {
        let graph = Graph::new(links);
        let paths = |(from, to)| Pair::new(&graph, from, to)?.unpruned(Cut::As);
        pairs(&asns).all(|pair| paths(pair).is_ok_and(|(paths, _)| paths.len() >= 2))
    };
    let mut candidates =
        (0..10_000).map(|offset| random_links(seed.wrapping_mul(10_000).wrapping_add(offset), &asns));
    candidates.find(diverse).context("no random topology gives every pair two paths")
}
