//! The state of every path from one peer: which are up, and how they measure.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::delay::{Delay, push};
use crate::history::Span::{self, Medium, Short};
use crate::history::{Counts, History, Loss};
use crate::hold_down::HoldDown;
use crate::{Sample, Tuning};

/// A window counts as at least this long, since no sender or receiver keeps time more finely.
const SHORTEST_WINDOW: Duration = Duration::from_millis(10);
const ROUNDS_KEPT: usize = 256;
/// How much slower than the others a path that has never been heard is allowed to be.
const UNHEARD_GRACE: Duration = Duration::from_millis(300);
/// With no other path to show that probes were sent, a path is down after this long.
const ALL_SILENT: Duration = Duration::from_secs(1);

/// A path's measurements, for operators and for the sender.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score {
    pub up: bool,
    pub held_down: bool,
    /// One way, with the clocks' offset taken out. `None` until the path has been heard.
    pub delay: Option<Duration>,
    pub jitter: Duration,
    /// From 0 to 1, over the last five seconds.
    pub loss: f64,
    pub packets: u64,
    pub lost: u64,
    /// Packets that were among the lost until they came.
    pub late: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Path {
    pub(crate) up: bool,
    /// Whether the sender allows traffic on it.
    pub(crate) eligible: bool,
    /// Whether the last window brought a packet.
    pub(crate) fresh: bool,
    pub(crate) delay: Delay,
    pub(crate) hold_down: HoldDown,
    /// For how long the oldest probe that other paths have delivered has been on its way on this one.
    overdue: Duration,
    history: History,
    listed: Duration,
    last_sent: Duration,
}

impl Path {
    pub(crate) fn counts(&self, span: Span) -> Counts {
        self.history.over(span)
    }

    /// A path that has just slowed down shows it by the probes it still owes, before any of them arrives.
    pub(crate) fn delay_at_least(&self) -> Option<Duration> {
        self.delay.latest().map(|latest| latest.max(self.overdue))
    }
}

#[derive(Debug)]
pub struct Paths<P> {
    pub(crate) tuning: Tuning,
    pub(crate) now: Duration,
    pub(crate) paths: BTreeMap<P, Path>,
    /// When each recent round of probes was sent, as any path has shown.
    rounds: VecDeque<Duration>,
    last_arrival: Duration,
    /// The most probes that any path has delivered over the medium span.
    probes_sent: u64,
    paused_until: Duration,
    /// What a raw delay exceeds the true one by.
    offset: Duration,
}

impl<P: Copy + Ord> Paths<P> {
    pub fn new(tuning: Tuning) -> Self {
        let zero = Duration::ZERO;
        let (paths, rounds) = (BTreeMap::new(), VecDeque::new());
        Self {
            tuning,
            now: zero,
            paths,
            rounds,
            last_arrival: zero,
            probes_sent: 0,
            paused_until: zero,
            offset: zero,
        }
    }

    pub fn tune(&mut self, tuning: Tuning) {
        self.tuning = tuning;
    }

    /// Sets the estimate of what raw delays exceed true ones by. Only delay limits and scores depend on it.
    pub fn set_offset(&mut self, offset: Duration) {
        self.offset = offset;
    }

    /// Names the sender's paths, each with whether it may carry traffic.
    pub fn list(&mut self, now: Duration, listed: &BTreeMap<P, bool>) {
        self.paths.retain(|id, _| listed.contains_key(id));
        for (&id, &eligible) in listed {
            self.paths.entry(id).or_insert_with(|| Path { listed: now, ..Path::default() }).eligible =
                eligible;
        }
    }

    /// Takes one window's samples. A path without a sample brought nothing.
    pub fn observe(&mut self, now: Duration, samples: &BTreeMap<P, Sample>) {
        self.now = now;
        if samples.values().any(|sample| sample.packets() > 0) {
            // A lone path's silence can't be told from its loss, until it has lasted.
            let patience = if self.paths.len() > 1 { self.probes_missed_in() } else { self.all_silent_in() };
            let silence = now.saturating_sub(self.last_arrival);
            if silence > patience {
                self.pause(now);
            }
            // While nothing arrived at all, a path that has never been heard had no chance to be.
            if silence > patience.max(UNHEARD_GRACE) {
                let unheard = self.paths.values_mut().filter(|path| path.delay.latest().is_none());
                unheard.for_each(|path| path.listed = now);
            }
            self.last_arrival = now;
        }
        let paused = self.is_paused();
        let mut probes = Vec::new();
        for (id, path) in &mut self.paths {
            let sample = samples.get(id).copied().unwrap_or_default();
            path.fresh = sample.packets() > 0;
            // An outage says nothing about how the path will do now that it is back.
            let outage = path.fresh && sample.last_sent > path.last_sent + ALL_SILENT && !path.up;
            if outage {
                path.history.forget();
                path.delay = Delay::default();
            }
            path.history.observe(now, &sample, !paused && !outage);
            path.delay.observe(now, &sample);
            if path.fresh {
                path.last_sent = sample.last_sent;
                probes.extend(sample.last_probe_sent);
            }
        }
        self.probes_sent = self.paths.values().map(|path| path.counts(Medium).probes).max().unwrap_or(0);
        probes.sort_unstable();
        for sent in probes {
            if self.rounds.back().is_none_or(|&last| sent > last + self.round()) {
                push(&mut self.rounds, sent, ROUNDS_KEPT);
            }
        }
        self.judge_silence();
    }

    /// Holds decisions, and forgives gaps, until every path has had time to show how it stands.
    pub fn pause(&mut self, now: Duration) {
        let delays = || self.paths.values().filter_map(|path| path.delay.typical());
        let spread = delays().max().unwrap_or_default() - delays().min().unwrap_or_default();
        self.paused_until = now + spread + self.probes_missed_in();
    }

    /// Forgets every delay and sending time, because the offset in them has changed.
    pub fn rebaseline(&mut self, now: Duration) {
        self.pause(now);
        self.rounds.clear();
        for path in self.paths.values_mut() {
            (path.delay, path.listed) = (Delay::default(), now);
        }
    }

    /// Counts packets that the sender says it sent after the last one that arrived in a tenure.
    pub fn add_lost(&mut self, id: P, packets: u32) {
        if let Some(path) = self.paths.get_mut(&id) {
            path.history.add_lost(packets);
        }
    }

    /// Every path that has been heard, or has had the time to be.
    pub fn scores(&self) -> impl Iterator<Item = (P, Score)> {
        self.paths.iter().filter(|(_, path)| !self.is_awaited(path)).map(|(&id, path)| {
            let (recent, total) = (path.counts(Medium), path.history.total());
            let score = Score {
                up: path.up,
                held_down: path.hold_down.holds(self.now),
                delay: path.delay.typical().map(|raw| self.true_delay(raw)),
                jitter: path.counts(Short).jitter(),
                loss: if path.up || path.counts(Short).probes > 0 { recent.loss().rate() } else { 1.0 },
                packets: total.probes + total.data,
                lost: total.lost(),
                late: path.history.late(),
            };
            (id, score)
        })
    }

    /// Which of [`Self::scores`] are up, without the cost of the rest.
    pub fn states(&self) -> impl Iterator<Item = (P, bool)> {
        self.paths.iter().filter(|(_, path)| !self.is_awaited(path)).map(|(&id, path)| (id, path.up))
    }

    /// Whether some paths are back from a silence, and others may be about to follow.
    pub fn is_returning(&self) -> bool {
        let any = |up| self.paths.values().any(|path| path.up == up);
        self.is_paused() && any(true) && any(false)
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.now < self.paused_until
    }

    /// Whether a path is too new to be called down.
    pub(crate) fn is_awaited(&self, path: &Path) -> bool {
        path.delay.latest().is_none() && self.now < path.listed + UNHEARD_GRACE + self.probes_missed_in()
    }

    pub(crate) fn true_delay(&self, raw: Duration) -> Duration {
        raw.saturating_sub(self.offset)
    }

    /// The loss of data alone over the medium span: all loss, less the probes that other paths show to be missing.
    pub(crate) fn data_loss(&self, path: &Path) -> Loss {
        let counts = path.counts(Medium);
        Loss { lost: counts.lost().saturating_sub(self.probes_sent - counts.probes), arrived: counts.data }
    }

    /// A path is down once it has missed probes that other paths show were sent. Time is read from the
    /// newest arrival and not from the clock, so a stall of either edge makes no path look silent.
    fn judge_silence(&mut self) {
        let arrival = |path: &Path| path.delay.latest().map(|delay| path.last_sent + delay);
        let newest = self.paths.values().filter_map(arrival).max().unwrap_or_default();
        let all_silent = self.now.saturating_sub(self.last_arrival) > self.all_silent_in();
        let (paused, round) = (self.is_paused(), self.round());
        for path in self.paths.values_mut() {
            let Some(delay) = path.delay.latest() else {
                path.up &= self.now < path.listed + ALL_SILENT;
                continue;
            };
            let allowance = delay + 2 * path.counts(Short).jitter();
            let since = self.rounds.iter().rev().take_while(|&&sent| sent > path.last_sent + round);
            path.overdue = since.clone().last().map_or(Duration::ZERO, |&sent| newest.saturating_sub(sent));
            let missed = since.filter(|&&sent| sent + allowance <= newest + round).count();
            let silent = all_silent || (!paused && missed >= self.tuning.missed_probes as usize);
            path.up = path.fresh || (path.up && !silent);
        }
    }

    /// How long the sender takes to send as many probes as a path may miss.
    fn probes_missed_in(&self) -> Duration {
        let recent = self.rounds.iter().rev().take(6);
        let mut gaps: Vec<_> =
            recent.clone().zip(recent.skip(1)).map(|(&later, &earlier)| later - earlier).collect();
        gaps.sort_unstable();
        let assumed = self.tuning.probe_interval.max(self.tuning.window).max(SHORTEST_WINDOW);
        gaps.get(gaps.len() / 2).copied().unwrap_or(assumed) * self.tuning.missed_probes
    }

    /// The sender probes all paths at once, or nearly. Probes sent closer together than this are one round.
    fn round(&self) -> Duration {
        self.tuning.window.max(SHORTEST_WINDOW) / 5
    }

    fn all_silent_in(&self) -> Duration {
        ALL_SILENT.max(self.probes_missed_in())
    }
}
