//! How far discovery has come, and what it would do next. Any member can tell from the record.

use std::time::Duration;

use super::{Phase, Pool, Record, Setup, Source};
use crate::guard::Refusal;
use crate::search::{Outcome, Standing, Suppressions};
use crate::{Announcement, Family};

/// An announcement that a search would make.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Planned {
    pub set: Suppressions,
    pub announcement: Announcement,
    pub refusal: Option<Refusal>,
}

impl Record {
    /// Whether every peer's search is over and every path that gets a prefix has it.
    pub fn is_done(&self, setup: &Setup) -> bool {
        let searched = |pool: &Pool, name: &String, requested: u64| {
            pool.sources.get(name).is_some_and(|source| {
                source.requested_here == requested
                    && source.tree(&setup.tactics).is_none_or(|tree| tree.open() == 0)
            })
        };
        let settled = |pool: &Pool| {
            pool.phase == Phase::Settled
                && setup.peers.iter().all(|(name, &requested)| searched(pool, name, requested))
        };
        !setup.rules.pool_enabled
            || setup.families().iter().all(|family| self.pools.get(family).is_some_and(settled))
    }

    /// An estimate from the trials known of, counting the present round in full. Each path found adds to it.
    pub fn time_left(&self, setup: &Setup) -> Duration {
        let rounds = |(&family, pool): (&Family, &Pool)| {
            let trees = pool.sources.values().filter_map(|source| source.tree(&setup.tactics));
            let open: usize = trees.map(|tree| tree.open()).sum();
            let standing = pool.slots.values().filter(|slot| !slot.serves.is_empty()).count();
            let free = setup.prefixes(family).count().saturating_sub(standing).max(1);
            open.div_ceil(free) + usize::from(open > 0 || pool.phase != Phase::Settled)
        };
        let rounds = self.pools.iter().map(rounds).max().filter(|_| setup.rules.pool_enabled).unwrap_or(0);
        setup.convergence.saturating_mul(u32::try_from(rounds).unwrap_or(u32::MAX))
    }
}

impl Source {
    /// The announcements that a search from scratch would open with: the plain one, and then those against
    /// the route that the peer has now. The rest depend on what these turn up.
    pub fn opening(&self, setup: &Setup) -> Vec<Planned> {
        let mut fresh = Source { asn: self.asn, ..Source::default() };
        if let Some(path) = self.ordinary.as_ref().or(self.search.default_path()) {
            fresh.search.record(Suppressions::default(), Outcome::Route(path.clone()));
        }
        let attempts = fresh.tree(&setup.tactics).into_iter().flat_map(|tree| tree.attempts);
        attempts
            .map(|attempt| Planned {
                announcement: Announcement {
                    marks: setup.tactics.marks(&attempt.set),
                    ..Announcement::default()
                },
                set: attempt.set,
                refusal: if let Standing::Refused(refusal) = attempt.standing { Some(refusal) } else { None },
            })
            .collect()
    }
}
