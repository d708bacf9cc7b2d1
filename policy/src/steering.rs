//! When one class moves, and where to.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::Objective;
use crate::paths::{Path, Paths};

/// A path that fails within this time of winning a class has lured it.
const PROBATION: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move<P> {
    pub to: P,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The path in use is silent, or the sender no longer has it.
    Down,
    /// The sender no longer allows the class on the path in use.
    Barred,
    Better,
    Pinned,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Down => "its path is down",
            Self::Barred => "its constraints bar its path",
            Self::Better => "the new path serves its objective better",
            Self::Pinned => "it is pinned there",
        })
    }
}

/// One class's memory between windows.
#[derive(Debug)]
pub struct Steering<P> {
    /// For how many windows in a row each path has been better than the one in use.
    streaks: BTreeMap<P, u32>,
    /// When the class last moved, and the delay that won it.
    won: Option<(Duration, Duration)>,
    barred: Vec<P>,
}

impl<P> Default for Steering<P> {
    fn default() -> Self {
        Self { streaks: BTreeMap::new(), won: None, barred: Vec::new() }
    }
}

impl<P: Copy + Ord> Steering<P> {
    /// Names the paths that the class must not take, however they measure.
    pub fn bar(&mut self, paths: impl IntoIterator<Item = P>) {
        self.barred.clear();
        self.barred.extend(paths);
    }

    /// Call it once after each [`Paths::observe`]. It takes a returned move as made.
    pub fn decide(&mut self, paths: &mut Paths<P>, objective: Objective<P>, current: P) -> Option<Move<P>> {
        if paths.is_paused() {
            self.streaks.clear();
            return None;
        }
        let barred = self.barred.contains(&current);
        let decision = match paths.paths.get(&current).filter(|_| !barred) {
            Some(path) if paths.is_awaited(path) => return None,
            Some(path) if path.up && path.eligible => self.improve(paths, objective, current, path)?,
            _ => {
                let pinned =
                    candidates(paths, &self.barred).find(|&(id, _)| objective == Objective::Pinned(id));
                let best =
                    || candidates(paths, &self.barred).min_by_key(|(_, path)| paths.rank(objective, path));
                Move {
                    to: pinned.or_else(best)?.0,
                    reason: if barred { Reason::Barred } else { Reason::Down },
                }
            }
        };
        let next = &paths.paths[&decision.to];
        let won = next.delay.latest().map(|delay| (paths.now, delay));
        if paths.paths.get(&current).is_some_and(|left| self.was_lured(paths, left, next)) {
            let (now, first) = (paths.now, paths.tuning.hold_down);
            paths.paths.entry(current).and_modify(|left| left.hold_down.strike(now, first));
        }
        (self.streaks, self.won) = (BTreeMap::new(), won);
        Some(decision)
    }

    fn improve(
        &mut self,
        paths: &Paths<P>,
        objective: Objective<P>,
        id: P,
        current: &Path,
    ) -> Option<Move<P>> {
        if objective == Objective::Pinned(id) {
            return None;
        }
        let is_pin = |id| objective == Objective::Pinned(id);
        let others = || {
            candidates(paths, &self.barred)
                .filter(move |&(other, path)| other != id && !path.hold_down.holds(paths.now))
        };
        self.streaks = others()
            .filter(|&(other, path)| is_pin(other) || paths.is_better(objective, path, current))
            // A path that has fallen silent, and is not yet called down, still has its old scores.
            .filter(|&(other, path)| is_pin(other) || path.fresh || self.streaks.contains_key(&other))
            .map(|(id, path)| {
                (id, self.streaks.get(&id).unwrap_or(&0) + u32::from(path.fresh || current.fresh))
            })
            .collect();
        if self.streaks.values().all(|&streak| streak < paths.tuning.better_windows) {
            return None;
        }
        // One path has shown that the class should move. The best of them all gets it.
        let (to, _) = others()
            .filter(|&(other, path)| is_pin(other) || !paths.loses_heavily(path, current))
            .min_by_key(|&(other, path)| (!is_pin(other), paths.rank(objective, path)))?;
        Some(Move { to, reason: if is_pin(to) { Reason::Pinned } else { Reason::Better } })
    }

    fn was_lured(&self, paths: &Paths<P>, left: &Path, next: &Path) -> bool {
        let failed_at_once = self.won.is_some_and(|(at, delay)| {
            let slower = left.delay.latest() > Some(delay + paths.tuning.delay_margin);
            paths.now < at + PROBATION && (!left.up || slower || paths.loses_heavily(left, next))
        });
        failed_at_once || paths.favours_probes(left)
    }
}

fn candidates<'a, P: Copy + Eq>(paths: &'a Paths<P>, barred: &'a [P]) -> impl Iterator<Item = (P, &'a Path)> {
    let usable = |path: &Path| path.up && path.eligible && path.delay.latest().is_some();
    paths
        .paths
        .iter()
        .filter(move |(id, path)| usable(path) && !barred.contains(id))
        .map(|(&id, path)| (id, path))
}
