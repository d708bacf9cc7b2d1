//! *A skip is not a loss* and *routes survive*, for one edge's traffic.
//!
//! False loss shows as a route update, or a change of path, that leaves a path which nothing has beaten.
//! Every class is taken to minimise delay.

use std::collections::BTreeMap;
use std::time::Duration;

use tango_wire::{ClassId, Cursor, Header, PathId, Tenure};

use super::Invariant::{NoWallClock, RoutesSurvive, SkipIsNotLoss};
use super::wan::Wan;
use super::{Invariant, Verdict};
use crate::history::Gateway;

/// An update is repeated at least once a second until it is committed, so a longer quiet shows that it is.
const UNSETTLED: Duration = Duration::from_millis(1500);
/// Flows move one at a time, so a class may use its old path and its new one for a moment.
const FLOWLETS: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
struct Ride {
    gateway: Gateway,
    tenure: Tenure,
    path: PathId,
    /// When the class last changed paths.
    moved: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Routes {
    rides: BTreeMap<ClassId, Ride>,
    /// The peer's highest update, and when it was last sent.
    newest: Option<(Cursor, Duration)>,
    /// When an update below that one last arrived.
    stale_arrived: Option<Duration>,
    /// When the peer first steered this edge since it was new or lost its state. Until then its classes ride
    /// whichever path came up first.
    steered: Option<Duration>,
    /// The path on which the next gateway must start.
    expected: Option<u8>,
}

impl Routes {
    pub(super) fn forget(&mut self) {
        self.rides.clear();
        self.steered = None;
    }

    pub(super) fn expect(&mut self, path: u8) {
        self.expected = Some(path);
    }

    fn is_unsettled(&self, verdict: &Verdict) -> bool {
        self.newest.is_some_and(|(_, sent)| verdict.since(sent) < UNSETTLED)
    }

    pub(super) fn update_sent(&mut self, verdict: &mut Verdict, wan: &Wan, decider: Gateway, index: Cursor) {
        let newest = self.newest.map(|(newest, _)| newest);
        if Some(index) > newest {
            verdict.judged(SkipIsNotLoss);
            let content = |ride: &Ride| !wan.is_beaten(verdict.now, ride.path);
            // An update that was never acknowledged is issued again to a new active.
            if self.steered.is_some()
                && !self.rides.is_empty()
                && self.rides.values().all(content)
                && !self.is_unsettled(verdict)
            {
                let what = format!(
                    "{} sent route update {index}, with every class on its best path",
                    verdict.name(decider)
                );
                verdict.broken(blame(verdict, SkipIsNotLoss), what);
            }
        }
        if Some(index) >= newest {
            self.steered.get_or_insert(verdict.now);
            self.newest = Some((index, verdict.now));
        }
    }

    pub(super) fn update_arrived(&mut self, now: Duration, index: Cursor) {
        if self.newest.is_some_and(|(newest, _)| index < newest) {
            self.stale_arrived = Some(now);
        }
    }

    pub(super) fn data_sent(&mut self, verdict: &mut Verdict, wan: &Wan, gateway: Gateway, header: &Header) {
        let (tenure, path, unsettled) = (header.cursor.tenure(), header.path, self.is_unsettled(verdict));
        let ride = self.rides.entry(header.class).or_insert(Ride { gateway, tenure, path, moved: None });
        // A replaced active forwards for a moment longer, and hears no more updates.
        if tenure < ride.tenure || (tenure == ride.tenure && path == ride.path) {
            return;
        }
        let moved = if path == ride.path { ride.moved } else { Some(verdict.now) };
        let before = std::mem::replace(ride, Ride { gateway, tenure, path, moved });
        verdict.judged(SkipIsNotLoss);
        let (name, from) = (verdict.name(gateway), before.path);
        let heir = gateway != before.gateway && header.class == ClassId::DEFAULT;
        if let Some(expected) = self.expected.take_if(|_| heir).filter(|&expected| expected != path.get()) {
            verdict
                .broken(RoutesSurvive, format!("{name} began on path {path}, not the committed {expected}"));
        }
        let moving = before.moved.is_some_and(|at| verdict.since(at) < FLOWLETS);
        let steered = self.steered.is_some_and(|at| verdict.since(at) > FLOWLETS);
        let excused = path == from || !steered || moving || wan.is_beaten(verdict.now, from);
        if tenure > before.tenure && !unsettled {
            verdict.judged(RoutesSurvive);
            if !excused {
                verdict.broken(
                    RoutesSurvive,
                    format!("{name} began tenure {tenure} on path {path}, not {from}"),
                );
            }
        } else if tenure == before.tenure && !excused {
            let replayed = self.stale_arrived.is_some_and(|at| verdict.since(at) < FLOWLETS);
            let invariant = if replayed { RoutesSurvive } else { blame(verdict, SkipIsNotLoss) };
            verdict.broken(invariant, format!("{name} left path {from}, the best, for {path}"));
        }
    }
}

fn blame(verdict: &Verdict, otherwise: Invariant) -> Invariant {
    if verdict.clock_changed { NoWallClock } else { otherwise }
}
