//! Gives the chosen announcements their prefixes, make-before-break.
//!
//! A new announcement is observed, then offered to peers. One handover time later the announcement that it
//! replaces is no longer offered, and after another its prefix is free.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;

use super::{Phase, Role, Turn};
use crate::guard::Purpose;
use crate::search::Suppressions;
use crate::selection::{Candidate, Gain, Score, choose};

/// Keeping a standing announcement beats promoting a trial, which beats announcing anew.
const COST_STANDING: u64 = 1;
const COST_ANNOUNCED: u64 = 1_000;
const COST_NEW: u64 = 2_000;

impl Turn<'_> {
    pub(super) fn place(&mut self) -> Phase {
        let chosen = self.choose();
        self.promote(&chosen);

        let placed = |set: &Suppressions| self.pool.slots.values().any(|slot| slot.set == *set);
        let missing: Vec<_> =
            chosen.iter().filter(|set| !placed(set)).map(|set| (set.clone(), Purpose::Standing)).collect();
        let unwanted = self.standing().filter(|prefix| !chosen.contains(&self.pool.slots[prefix].set));
        let mut unwanted: Vec<_> = unwanted.collect();
        if !missing.is_empty() {
            let free = self.free(&chosen);
            unwanted.retain(|&prefix| self.ledger.can_afford(&self.setup.rules, prefix, &Purpose::Standing));
            let moving =
                if free.is_empty() { self.retire_one(unwanted) } else { self.announce(missing, free) };
            return if moving { Phase::Placing } else { Phase::OutOfBudget };
        }
        if self.handed_over() {
            unwanted.iter().for_each(|&prefix| self.retire(prefix));
        }
        for prefix in self.free(&[]) {
            self.ledger.withdraw(&self.setup.rules, prefix, Purpose::Unused);
            if self.pool.slots.remove(&prefix).is_some() {
                self.pool.moved = self.ledger.clock();
            }
        }
        // Settled means that peers have had time to confirm their paths, and withdrawals to spread.
        let recent = self.pool.moved > Duration::ZERO && !self.handed_over();
        if !unwanted.is_empty() || self.is_retiring() || recent {
            return Phase::Placing;
        }
        self.pool.reselect = false;
        Phase::Settled
    }

    /// Frees a prefix for a search when all of them stand. False if none could afford a trial.
    pub(super) fn make_room(&mut self, purpose: &Purpose) -> bool {
        let affordable =
            self.standing().filter(|&prefix| self.ledger.can_afford(&self.setup.rules, prefix, purpose));
        self.retire_one(affordable.collect())
    }

    pub(super) fn release_retired(&mut self) {
        if self.handed_over() {
            let retiring = self.pool.slots.values_mut().filter(|slot| slot.role == Role::Retiring);
            retiring.for_each(|slot| slot.role = Role::Trial);
        }
    }

    fn choose(&self) -> Vec<Suppressions> {
        let mut gains: BTreeMap<&Suppressions, BTreeSet<Gain>> = BTreeMap::new();
        for (peer, source) in self.pool.sources.values().enumerate() {
            let paths: Vec<_> = source.search.paths().into_iter().collect();
            for (set, outcome) in source.search.outcomes() {
                let path = source.alternative(outcome).and_then(|path| paths.binary_search(&path).ok());
                gains.entry(set).or_default().extend(path.map(|path| Gain { peer, path }));
            }
        }
        gains.retain(|set, _| self.setup.tactics.check(set).is_ok());
        for slot in self.pool.slots.values() {
            gains.entry(&slot.set).or_default();
        }

        let (mut sets, mut candidates, mut fixed) = (Vec::new(), Vec::new(), Vec::new());
        for (set, gains) in gains {
            let slot = self.pool.slots.values().find(|slot| slot.set == *set);
            // A peer that has yet to say what it sees keeps what it has.
            let needed =
                |name: &String| !self.pool.reselect || slot.is_some_and(|slot| !slot.seen.contains_key(name));
            if slot.is_some_and(|slot| slot.serves.iter().any(needed)) {
                fixed.push(sets.len());
            }
            let cost = match slot.map(|slot| slot.role) {
                Some(Role::Standing) => COST_STANDING,
                Some(_) => COST_ANNOUNCED,
                None => COST_NEW,
            };
            candidates.push(Candidate { gains, cost: cost + set.iter().len() as u64 });
            sets.push(set);
        }

        // A spare prefix is given up only for a peer that would otherwise have no second path.
        let prefixes = self.setup.prefixes(self.family).count();
        let choices =
            (prefixes.saturating_sub(self.setup.spare)..=prefixes).map(|n| choose(&candidates, &fixed, n));
        let best = choices.rev().max_by_key(|chosen| Score::of(&candidates, chosen).peers);
        best.unwrap_or_default().into_iter().map(|index| sets[index].clone()).collect()
    }

    /// Offers each peer one chosen prefix for each of its paths, and the same one as before where it can.
    fn promote(&mut self, chosen: &[Suppressions]) {
        let before = self.pool.slots.clone();
        let mut slots: Vec<_> =
            self.pool.slots.values_mut().filter(|slot| chosen.contains(&slot.set)).collect();
        slots.iter_mut().for_each(|slot| slot.role = Role::Standing);
        for (name, source) in &self.pool.sources {
            slots.sort_by_key(|slot| !slot.serves.contains(name));
            let mut offered = BTreeSet::new();
            for slot in &mut slots {
                let Some(seen) = slot.seen.get(name) else { continue };
                if source.alternative(seen).is_some_and(|path| offered.insert(path.clone())) {
                    slot.serves.insert(name.clone());
                } else {
                    slot.serves.remove(name);
                }
            }
        }
        if self.pool.slots != before {
            self.pool.moved = self.ledger.clock();
        }
    }

    /// Starts to free whichever of the prefixes gives the fewest paths. False if none is on its way out.
    fn retire_one(&mut self, prefixes: Vec<IpNet>) -> bool {
        let working = |prefix: &IpNet| {
            let slot = &self.pool.slots[prefix];
            let gains = |name: &&String| self.pool.sources.get(*name)?.alternative(slot.seen.get(*name)?);
            slot.serves.iter().filter(|name| gains(name).is_some()).count()
        };
        if let Some(prefix) = prefixes.into_iter().rev().min_by_key(working).filter(|_| !self.is_retiring()) {
            self.retire(prefix);
        }
        self.is_retiring()
    }

    fn retire(&mut self, prefix: IpNet) {
        if let Some(slot) = self.pool.slots.get_mut(&prefix) {
            slot.role = Role::Retiring;
            slot.serves.clear();
            self.pool.moved = self.ledger.clock();
        }
    }

    fn standing(&self) -> impl Iterator<Item = IpNet> {
        self.pool.slots.iter().filter(|(_, slot)| slot.role == Role::Standing).map(|(prefix, _)| *prefix)
    }

    fn is_retiring(&self) -> bool {
        self.pool.slots.values().any(|slot| slot.role == Role::Retiring)
    }

    fn handed_over(&self) -> bool {
        self.ledger.clock().saturating_sub(self.pool.moved) >= self.setup.handover()
    }
}
