//! Two naive searches to judge the production one by. They share none of its code.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use tango_bgp_adapter::AsPath;
use tango_bgp_adapter::search::{Suppression, Suppressions};

use super::Pair;

const MAX_ANNOUNCEMENTS: usize = 1 << 20;

/// What one suppression takes out of the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// By poisoning.
    As,
    /// By a do-not-announce community.
    Link,
}

impl Pair {
    /// The paper's recursion, with nothing pruned or remembered: its paths, and its number of announcements.
    pub fn unpruned(&self, cut: Cut) -> Result<(BTreeSet<AsPath>, usize)> {
        let (mut paths, mut announcements) = (BTreeSet::new(), 0);
        let mut open = vec![Suppressions::default()];
        while let Some(set) = open.pop() {
            announcements += 1;
            ensure!(
                announcements <= MAX_ANNOUNCEMENTS,
                "the unpruned recursion needs over {MAX_ANNOUNCEMENTS} announcements"
            );
            let Some(path) = self.path(&set) else { continue };
            let hops = [&[self.source()], path.hops()].concat();
            for link in hops.windows(2).filter(|link| link[1] != self.destination()) {
                open.push(set.with(match cut {
                    Cut::As => Suppression::Poison(link[1]),
                    Cut::Link => Suppression::NotTo { by: link[1], to: link[0] },
                }));
            }
            paths.insert(path);
        }
        Ok((paths, announcements))
    }

    /// The paths of every set of suppressions, also those that touch no path seen so far.
    pub fn brute_force(&self, cut: Cut) -> Result<BTreeSet<AsPath>> {
        let graph = &self.graph;
        let mut options = Vec::new();
        let (climbing, descending) =
            (graph.provider_cone(&[self.destination]), graph.provider_cone(&[self.source]));
        for index in (0..graph.asns.len()).filter(|&index| index != self.source && index != self.destination)
        {
            let by = graph.asns[index];
            let upwards = graph.providers[index].iter().filter(|_| climbing[index]);
            let across = graph.peers[index].iter().filter(|&&to| climbing[index] && descending[to]);
            let downwards = graph.customers[index].iter().filter(|&&to| descending[to]);
            let links = upwards
                .chain(across)
                .chain(downwards)
                .map(|&to| Suppression::NotTo { by, to: graph.asns[to] });
            match cut {
                Cut::As => options.push(Suppression::Poison(by)),
                Cut::Link => options.extend(links),
            }
        }
        let most = MAX_ANNOUNCEMENTS.ilog2() as usize;
        ensure!(
            options.len() <= most,
            "brute force manages {most} possible suppressions, and this pair has {}",
            options.len()
        );
        let subset = |mask: u32| {
            options.iter().zip(0..).filter(|(_, bit)| mask >> bit & 1 == 1).map(|(&s, _)| s).collect()
        };
        Ok((0..1u32 << options.len()).filter_map(|mask| self.path(&subset(mask))).collect())
    }
}
