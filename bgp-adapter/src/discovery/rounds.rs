//! Searching in rounds: announce on every free prefix, wait for every peer, record, repeat.
//!
//! A round begins only when the last is over, so what is announced, and on which prefix, doesn't depend on
//! the timing of reports or on which gateway is active.

use std::collections::VecDeque;

use ipnet::IpNet;

use super::{Phase, Role, Slot, Source, Turn};
use crate::guard::Purpose;
use crate::search::{Outcome, Suppressions};
use crate::{Announcement, AsPath, Asn, Target};

impl Turn<'_> {
    /// Forgets the peers and prefixes that the settings no longer have.
    pub(super) fn follow_settings(&mut self) {
        let peers = &self.setup.peers;
        self.pool.sources.retain(|name, _| peers.contains_key(name));
        self.pool.slots.retain(|&prefix, slot| {
            slot.seen.retain(|name, _| peers.contains_key(name));
            slot.serves.retain(|name| peers.contains_key(name));
            self.setup.rules.pool.contains(&prefix) && self.ledger.announced(prefix).is_some()
        });
    }

    /// Takes in new peers, notices changed routes, and starts searches over.
    pub(super) fn follow_peers(&mut self) {
        let (setup, clock) = (self.setup, self.ledger.clock());
        for (name, &requested_here) in &setup.peers {
            let Some(view) =
                self.observer.view(name).filter(|_| self.observer.is_present(setup, name, self.now))
            else {
                continue;
            };
            let moved = self.has_moved(name);
            let fresh = Source {
                asn: view.asn,
                started: clock,
                requested_here,
                requested_there: view.searches_requested,
                ..Source::default()
            };
            let source = self.pool.sources.entry(name.clone()).or_insert_with(|| fresh.clone());
            source.outdated |=
                moved || source.requested_there != view.searches_requested || source.asn != view.asn;

            let steady =
                setup.endpoint(self.family).and_then(|to| self.observer.steady(name, to, setup.convergence));
            if let Some(route) = steady {
                let ordinary = route.map(|route| AsPath::stripped(&route.as_path));
                let default = source.search.default_path();
                let changed = source.ordinary.is_some() && source.ordinary != ordinary;
                let searched = !source.search.outcomes().is_empty();
                source.outdated |= changed && searched && ordinary.as_ref() != default;
                // A route that appears after a fruitless search means that the search came too early.
                source.outdated |=
                    source.ordinary.is_none() && ordinary.is_some() && searched && default.is_none();
                source.ordinary = ordinary;
            }

            let due = source.outdated && clock.saturating_sub(source.started) >= setup.rerun_interval;
            if due || source.requested_here != requested_here {
                *source = Source { ordinary: source.ordinary.take(), ..fresh };
                // Standing prefixes go on serving. What the peer sees of them is recorded afresh, for free.
                self.pool.slots.values_mut().for_each(|slot| drop(slot.seen.remove(name)));
                self.pool.phase = Phase::Searching;
            }
        }
    }

    /// Whether the peer's route to a standing prefix has changed for good.
    fn has_moved(&self, peer: &str) -> bool {
        self.pool.slots.iter().filter(|(_, slot)| slot.role == Role::Standing).any(|(&prefix, slot)| {
            let lasting =
                self.observer.steady(peer, Target::Prefix(prefix), self.setup.convergence).is_some();
            let now = self.outcome(peer, prefix).filter(|outcome| lasting && *outcome != Outcome::Unsettled);
            matches!((slot.seen.get(peer), now), (Some(before), Some(now)) if *before != now)
        })
    }

    fn outcome(&self, peer: &str, prefix: IpNet) -> Option<Outcome> {
        self.observer.outcome(self.setup, peer, prefix, self.ledger.announced(prefix)?)
    }

    /// The peers that run BGP and are answering.
    fn present(&self) -> impl Iterator<Item = (&String, Asn, &Source)> {
        let present =
            self.pool.sources.iter().filter(|(name, _)| self.observer.is_present(self.setup, name, self.now));
        present.filter_map(|(name, source)| Some((name, source.asn?, source)))
    }

    /// Records what every peer saw of every prefix. False, with nothing recorded, while any is undecided.
    pub(super) fn close_round(&mut self) -> bool {
        let mut results = Vec::new();
        for (&prefix, slot) in &self.pool.slots {
            for (name, ..) in self.present().filter(|(name, ..)| !slot.seen.contains_key(*name)) {
                let Some(outcome) = self.outcome(name, prefix) else { return false };
                results.push((prefix, name.clone(), outcome));
            }
        }
        for (prefix, name, outcome) in results {
            if let (Some(slot), Some(source)) =
                (self.pool.slots.get_mut(&prefix), self.pool.sources.get_mut(&name))
            {
                source.search.record(slot.set.clone(), outcome.clone());
                slot.seen.insert(name, outcome);
            }
        }
        true
    }

    /// Announces the next trials. The result is `Settled` if there are none.
    pub(super) fn open_round(&mut self) -> Phase {
        let wanted = self.wanted();
        let Some((_, purpose)) = wanted.first().cloned() else { return Phase::Settled };
        self.pool.reselect = true;
        let free = self.free(&[]);
        let started = if free.is_empty() { self.make_room(&purpose) } else { self.announce(wanted, free) };
        if started { Phase::Searching } else { Phase::OutOfBudget }
    }

    /// The peers take turns, the one with the fewest trials first, so that none can starve another.
    fn wanted(&self) -> Vec<(Suppressions, Purpose)> {
        let trees =
            self.present().map(|(name, asn, source)| (name, source.search.tree(asn, &self.setup.tactics)));
        let mut queues: Vec<_> =
            trees.map(|(name, tree)| (tree.tried(), name, VecDeque::from(tree.ready()))).collect();
        queues.sort();
        let mut wanted: Vec<(Suppressions, Purpose)> = Vec::new();
        while queues.iter().any(|(.., queue)| !queue.is_empty()) {
            for (_, name, queue) in &mut queues {
                if let Some(set) =
                    queue.pop_front().filter(|set| wanted.iter().all(|(other, _)| other != set))
                {
                    wanted.push((set, Purpose::Trial((*name).clone())));
                }
            }
        }
        wanted
    }

    /// The prefixes that carry no traffic and none of the sets in `keep`, the most expendable first.
    pub(super) fn free(&self, keep: &[Suppressions]) -> Vec<IpNet> {
        let is_free = |slot: &Slot| slot.role == Role::Trial && !keep.contains(&slot.set);
        let mut free: Vec<_> = self
            .setup
            .prefixes(self.family)
            .filter(|prefix| self.pool.slots.get(prefix).is_none_or(is_free))
            .collect();
        // A trial that found a path may yet become a standing announcement at no further cost.
        let promising = |slot: &Slot| {
            slot.seen.iter().any(|(name, seen)| {
                self.pool.sources.get(name).is_some_and(|s| s.alternative(seen).is_some())
            })
        };
        free.sort_by_key(|prefix| {
            (self.pool.slots.get(prefix).is_some_and(promising), self.ledger.spent(*prefix))
        });
        free
    }

    /// Puts as many sets on prefixes as the guard allows. False if it allows none.
    pub(super) fn announce(&mut self, wanted: Vec<(Suppressions, Purpose)>, free: Vec<IpNet>) -> bool {
        let mut wanted = wanted.into_iter().peekable();
        let mut any = false;
        for prefix in free {
            let Some((set, purpose)) = wanted.peek().cloned() else { break };
            let marks = self.setup.tactics.marks(&set);
            let announcement =
                Announcement::after(&self.ledger.latest(prefix), marks, self.ledger.revision());
            if self.ledger.announce(&self.setup.rules, prefix, announcement, purpose).is_ok() {
                self.pool.slots.insert(prefix, Slot { set, ..Slot::default() });
                wanted.next();
                any = true;
            }
        }
        any
    }
}
