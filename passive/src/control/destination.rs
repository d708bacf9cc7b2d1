//! One destination: its slots, its next hops, and the steps from the present to the plan.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use super::next_hop::{NextHop, Standings};
use crate::evidence::Demand;
use crate::solver::{self, Choice};
use crate::{Mode, Setup, Slot, Slots, Terms};

/// The first step is this part of the largest, and each doubles the last.
const FIRST_STEP: u16 = 4;
/// For this many readings a slot that has moved is not watched. Its flows are still resending what the old next hop
/// lost, and what the move reordered, and the new one must not be blamed for that.
const SETTLING: u8 = 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    /// Those that BGP allows, the one that it prefers first.
    pub next_hops: Vec<IpAddr>,
    /// The one that the host's own routes use.
    pub host: Option<IpAddr>,
}

/// The replicated state of a destination. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub slots: Slots,
    /// The reasons for them, without which a new active would try what this one has left.
    #[serde(default)]
    standings: BTreeMap<IpAddr, Standings>,
    /// The measured demand that they were planned for, in bits a second.
    #[serde(default)]
    demand: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Pace {
    pub due: Duration,
    size: u16,
}

#[derive(Default)]
pub(super) struct Destination {
    pub terms: Terms,
    pub routes: Routes,
    pub record: Option<Record>,
    /// Those in force: the record's, as far as the routes allow.
    pub slots: Slots,
    /// Whether the kernel has yet to be given them.
    pub changed: bool,
    /// For each slot, the readings for which it is still settling.
    settling: Vec<u8>,
    /// These two are in the order of the routes.
    pub next_hops: Vec<NextHop>,
    pub plan: Option<Vec<u16>>,
    pub pace: Option<Pace>,
    measured: Demand,
    pub moved_slots: u64,
    pub back_offs: u64,
}

impl Destination {
    /// Brings all else in line with the setup, the routes and the record.
    pub(super) fn lay_out(&mut self, setup: &Setup) {
        let usable = &self.routes.next_hops;
        let record = self.record.as_ref().filter(|_| setup.mode == Mode::Steer);
        // Starting where the host's routes already go, steering moves only the probes until it knows better.
        let home = Slots::from_iter(self.routes.host);
        let before = record.map_or(&home, |record| &record.slots);
        let slots = before.repaired(usable, setup.slots, setup.least(usable.len()));
        let pairs = self.slots.next_hops().iter().zip(slots.next_hops());
        self.settling.resize(slots.next_hops().len(), 0);
        for (_, settling) in pairs.zip(&mut self.settling).filter(|((old, new), _)| old != new) {
            (*settling, self.moved_slots) = (SETTLING, self.moved_slots + 1);
        }
        self.slots = slots;
        self.changed = true;
        let fits = |plan: &Vec<u16>| plan.iter().sum::<u16>() == setup.slots;
        self.plan = self
            .plan
            .take()
            .filter(fits)
            .filter(|_| self.next_hops.iter().map(|held| &held.address).eq(usable));
        self.pace.take_if(|_| self.plan.is_none() || setup.mode != Mode::Steer);
        let mut known: BTreeMap<_, _> = self.next_hops.drain(..).map(|held| (held.address, held)).collect();
        let stored =
            |address| record.and_then(|record| record.standings.get(&address)).copied().unwrap_or_default();
        let next_hop =
            |&address| known.remove(&address).unwrap_or_else(|| NextHop::new(address, stored(address)));
        self.next_hops = usable.iter().map(next_hop).collect();
    }

    pub(super) fn forget(&mut self, setup: &Setup) {
        let Self { terms, routes, record, .. } = std::mem::take(self);
        *self = Self { terms, routes, record, ..Self::default() };
        self.measured.planned = self.record.as_ref().map_or(0.0, |record| record.demand);
        self.lay_out(setup);
    }

    pub(super) fn next_hop(&mut self, address: IpAddr) -> Option<&mut NextHop> {
        self.next_hops.iter_mut().find(|held| held.address == address)
    }

    pub(super) fn table(&self, setup: &Setup) -> Vec<Slot> {
        let mut seen = BTreeMap::<IpAddr, u16>::new();
        let slot = |(&next_hop, &settling): (&IpAddr, &u8)| {
            let rank = seen.entry(next_hop).or_default();
            *rank += 1;
            let by_host = self.routes.host == Some(next_hop);
            let probes = !by_host && *rank <= setup.least(self.next_hops.len());
            let steered = setup.mode == Mode::Steer || probes;
            Slot {
                next_hop,
                steered,
                watched: settling == 0 && *rank <= setup.watched_slots && (steered || by_host),
            }
        };
        self.slots.next_hops().iter().zip(&self.settling).map(slot).collect()
    }

    pub(super) fn judge(
        &mut self,
        now: Duration,
        setup: &Setup,
        mut backed_off: impl FnMut(IpAddr, u16, Duration),
    ) {
        self.changed |= self.settling.contains(&1);
        self.settling.iter_mut().for_each(|left| *left = left.saturating_sub(1));
        let rate: f64 = self.next_hops.iter().map(|next_hop| next_hop.rate.get()).sum();
        self.measured.follow(now, rate);
        let Some(&NextHop { standings: base, delay, loss, .. }) = self.incumbent() else { return };
        for next_hop in &mut self.next_hops {
            // These are zero unless another next hop has come to have the most slots.
            next_hop.standings.delay.gap -= base.delay.gap;
            next_hop.standings.loss.gap -= base.loss.gap;
            next_hop.standings.delay.follow(next_hop.delay, delay);
            next_hop.standings.loss.follow(next_hop.loss, loss);
            let slots = self.slots.count(next_hop.address);
            if let Some((ceiling, hold)) = next_hop.review(now, slots, setup.hold_down) {
                (self.plan, self.pace, self.back_offs) = (None, None, self.back_offs + 1);
                backed_off(next_hop.address, ceiling, hold);
            }
        }
    }

    fn incumbent(&self) -> Option<&NextHop> {
        let address = self.slots.largest(&self.routes.next_hops)?;
        self.next_hops.iter().find(|held| held.address == address)
    }

    pub(super) fn demand(&self) -> f64 {
        self.terms.demand.unwrap_or(self.measured.planned)
    }

    pub(super) fn for_solver(&self, setup: &Setup, link_of: impl Fn(IpAddr) -> usize) -> solver::Destination {
        let base = self.incumbent().map(|incumbent| incumbent.standings).unwrap_or_default();
        let choice = |next_hop: &NextHop| Choice {
            link: link_of(next_hop.address),
            present: self.slots.count(next_hop.address),
            ceiling: next_hop.ceiling,
            delay: base.delay.level + next_hop.standings.delay.gap,
            loss: next_hop.standings.loss.gap,
            over: next_hop.over(self.terms.limits),
        };
        solver::Destination {
            demand: self.demand(),
            least: setup.least(self.next_hops.len()),
            most_next_hops: self.terms.limits.next_hops,
            choices: self.next_hops.iter().map(choice).collect(),
        }
    }

    /// For each next hop, how many more slots the plan gives it.
    pub(super) fn shortfalls(&self) -> Vec<i32> {
        let pairs = self.next_hops.iter().zip(self.plan.iter().flatten());
        pairs
            .map(|(next_hop, &planned)| i32::from(planned) - i32::from(self.slots.count(next_hop.address)))
            .collect()
    }

    /// The next hop that gains most by the plan, if any does, and how many slots.
    fn gainer(&self) -> Option<(IpAddr, u16)> {
        let gains = self.next_hops.iter().zip(self.shortfalls()).filter(|&(_, gain)| gain > 0);
        gains.max_by_key(|&(_, gain)| gain).map(|(next_hop, gain)| (next_hop.address, gain as u16))
    }

    /// Takes a plan. If it begins a move, returns where to and how many slots.
    pub(super) fn aim(&mut self, plan: Vec<u16>) -> Option<(IpAddr, u16)> {
        let before = self.gainer().map(|(to, _)| to);
        self.plan = Some(plan);
        let begun = self.gainer().filter(|&(to, _)| Some(to) != before);
        self.pace.take_if(|_| begun.is_some());
        begun
    }

    pub(super) fn step(&mut self, now: Duration, setup: &Setup, random: &mut impl Rng) -> Option<Record> {
        let mut shortfalls = self.shortfalls();
        if shortfalls.iter().all(|&shortfall| shortfall == 0) {
            self.pace = None;
            let is_committed = self.record.as_ref().is_some_and(|record| record.slots == self.slots);
            return (!is_committed && !self.next_hops.is_empty()).then(|| self.record_of(self.slots.clone()));
        }
        // The jitter keeps gateways that see the same event, at this edge or another, from moving in step.
        let mut after = |shares| now + setup.step_interval.mul_f64(random.random_range(shares));
        let first = setup.step_slots.div_ceil(FIRST_STEP);
        let Pace { due, size } = *self.pace.get_or_insert_with(|| Pace { due: after(0.0..0.5), size: first });
        if now < due {
            return None;
        }
        self.pace = Some(Pace { due: after(0.5..1.5), size: (2 * size).min(setup.step_slots) });
        let mut slots = self.slots.clone();
        for _ in 0..size {
            let indices = || 0..shortfalls.len();
            let (from, to) =
                (indices().min_by_key(|&at| shortfalls[at])?, indices().max_by_key(|&at| shortfalls[at])?);
            if shortfalls[to] <= 0 {
                break;
            }
            let (NextHop { address, delay, loss, .. }, receiver) =
                (&self.next_hops[from], self.next_hops[to].address);
            let (left, held) = ([*delay, *loss], slots.count(receiver));
            slots.shift(*address, receiver);
            self.next_hops[to].receive(now, held, left);
            (shortfalls[from], shortfalls[to]) = (shortfalls[from] + 1, shortfalls[to] - 1);
        }
        Some(self.record_of(slots))
    }

    fn record_of(&self, slots: Slots) -> Record {
        Record {
            slots,
            standings: self.next_hops.iter().map(|held| (held.address, held.standings)).collect(),
            demand: self.measured.planned,
        }
    }
}
