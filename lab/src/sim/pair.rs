//! One source and one destination, and what the production search finds between them.

use std::collections::BTreeSet;
use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use tango_bgp_adapter::catalogue::Catalogue;
use tango_bgp_adapter::search::{Outcome, Search, Suppression, Suppressions, Tactics, Tree};
use tango_bgp_adapter::{AsPath, Asn};

use super::propagate::Routes;
use super::{Graph, count};

pub struct Pair {
    pub(super) graph: Graph,
    pub(super) source: usize,
    pub(super) destination: usize,
    /// The destination's neighbours drop every poisoned announcement.
    pub poison_filtered: bool,
}

pub struct Found {
    pub paths: BTreeSet<AsPath>,
    pub tree: Tree,
}

impl Pair {
    pub fn new(whole: &Graph, source: Asn, destination: Asn) -> Result<Self> {
        ensure!(source != destination, "the source and the destination are both AS{source}");
        let index =
            |graph: &Graph, asn| graph.index(asn).with_context(|| format!("AS{asn} is not in the graph"));
        let graph = whole.between(index(whole, source)?, index(whole, destination)?);
        Ok(Self {
            source: index(&graph, source)?,
            destination: index(&graph, destination)?,
            graph,
            poison_filtered: false,
        })
    }

    pub fn source(&self) -> Asn {
        self.graph.asns[self.source]
    }

    pub fn destination(&self) -> Asn {
        self.graph.asns[self.destination]
    }

    /// The source's route when the destination announces with these suppressions.
    pub fn path(&self, set: &Suppressions) -> Option<AsPath> {
        if self.poison_filtered && set.iter().any(|suppression| matches!(suppression, Suppression::Poison(_)))
        {
            return None;
        }
        Routes::propagate(&self.graph, self.destination, set).path_from(self.source)
    }

    pub fn search(&self, tactics: &Tactics) -> Found {
        let mut search = Search::default();
        loop {
            let tree = search.tree(self.source(), tactics);
            let ready = tree.ready();
            if ready.is_empty() {
                return Found { paths: search.paths().into_iter().cloned().collect(), tree };
            }
            for set in ready {
                let outcome = self.path(&set).map_or(Outcome::NoRoute, Outcome::Route);
                search.record(set, outcome);
            }
        }
    }

    pub fn compliant_paths(&self) -> u64 {
        count::compliant_paths(&self.graph, self.source, self.destination)
    }

    /// A catalogue in which every AS offers "do not announce to this neighbour", and nothing else.
    pub fn ideal_catalogue(&self) -> Result<Catalogue> {
        let mut text = String::new();
        for asn in &self.graph.asns {
            writeln!(text, "[[provider]]\nasn = {asn}\nsource = 'assumed'\nnot_to = ['{asn}:0:{{asn}}']")?;
        }
        Ok(Catalogue::with(&text)?)
    }
}
