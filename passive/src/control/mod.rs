//! The control loop's decisions. It takes routes, readings and a time, and has no IO and no clock.
//!
//! Every gateway works out its slots from the committed [`Record`]s and its own routes, so a withdrawal needs no
//! commit. Only the active weighs evidence, and a move that it chooses takes effect once it is committed.

mod destination;
mod next_hop;
mod report;
#[cfg(test)]
mod tests;
mod trim;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

pub use destination::{Record, Routes};
use ipnet::IpNet;
use rand::Rng;
pub use report::{DestinationReport, NextHopReport, UpstreamReport};

use self::destination::Destination;
use self::trim::{Gauge, Trim};
use crate::solver::{Plan, Problem, Unmet};
use crate::{Mode, Reading, Setup, Slot, Upstream};

/// Something that an operator would want to hear of.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    /// The plan is to give so many more slots to a next hop.
    Move {
        prefix: IpNet,
        to: IpAddr,
        slots: u16,
    },
    BackOff {
        prefix: IpNet,
        from: IpAddr,
        ceiling: u16,
        hold: Duration,
    },
    /// An upstream carried more than its capacity, so only this share of that is planned for.
    Trim {
        upstream: String,
        share: f64,
    },
    /// A next hop's route has gone, and its slots with it.
    Withdrawal {
        prefix: IpNet,
        from: IpAddr,
        slots: u16,
    },
}

/// A problem for the solver, and what its indices stand for.
#[derive(Clone, Debug, PartialEq)]
pub struct Question {
    pub problem: Problem,
    links: Vec<Upstream>,
    destinations: Vec<(IpNet, Vec<IpAddr>)>,
}

pub struct Controller {
    setup: Setup,
    destinations: BTreeMap<IpNet, Destination>,
    /// By the upstream's name.
    trims: BTreeMap<String, Trim>,
    /// The last question, without the present slots: moving towards an answer raises no new question.
    asked: Option<Question>,
    unmet: Vec<String>,
    notices: Vec<Notice>,
}

impl Controller {
    pub fn new(setup: Setup) -> Self {
        let (destinations, trims, unmet, notices) = Default::default();
        let mut controller = Self { setup: setup.clone(), destinations, trims, asked: None, unmet, notices };
        controller.configure(setup);
        controller
    }

    /// Destinations that stay keep their evidence.
    pub fn configure(&mut self, setup: Setup) {
        self.destinations.retain(|prefix, _| setup.destinations.contains_key(prefix));
        for (&prefix, &terms) in &setup.destinations {
            let destination = self.destinations.entry(prefix).or_default();
            destination.terms = terms;
            // A move that was only reported is news when it is carried out.
            destination.plan.take_if(|_| setup.mode != self.setup.mode);
            destination.lay_out(&setup);
        }
        self.trims.retain(|_, _| setup.upstreams == self.setup.upstreams);
        (self.setup, self.asked) = (setup, None);
    }

    /// For a gateway that becomes active, or ceases to be: all that it knows is then what is committed.
    pub fn forget(&mut self, trims: BTreeMap<String, f64>) {
        self.destinations.values_mut().for_each(|destination| destination.forget(&self.setup));
        (self.asked, self.unmet) = Default::default();
        self.trims = trims.into_iter().map(|(upstream, share)| (upstream, Trim::inherited(share))).collect();
    }

    /// To commit: for each upstream that is trimmed, the share of its capacity that is planned for.
    pub fn trims(&self) -> BTreeMap<String, f64> {
        let shares = self.trims.iter().map(|(upstream, trim)| (upstream.clone(), trim.share()));
        shares.filter(|&(_, share)| share < 1.0).collect()
    }

    pub fn set_routes(&mut self, prefix: IpNet, routes: Routes) {
        if let Some(destination) = self.destinations.get_mut(&prefix).filter(|held| held.routes != routes) {
            for &from in destination.routes.next_hops.iter().filter(|held| !routes.next_hops.contains(held)) {
                self.notices.push(Notice::Withdrawal { prefix, from, slots: destination.slots.count(from) });
            }
            destination.routes = routes;
            destination.lay_out(&self.setup);
        }
    }

    /// What is committed for a destination.
    pub fn set_record(&mut self, prefix: IpNet, record: Option<Record>) {
        if let Some(destination) = self.destinations.get_mut(&prefix).filter(|held| held.record != record) {
            destination.record = record;
            destination.lay_out(&self.setup);
        }
    }

    /// Every next hop of every destination.
    fn next_hops(&self) -> BTreeSet<IpAddr> {
        self.destinations.values().flat_map(|destination| &destination.routes.next_hops).copied().collect()
    }

    /// The slots for the kernel: of the destinations whose slots have changed since the last call, or of all.
    pub fn take_slots(&mut self, all: bool) -> impl Iterator<Item = (IpNet, Vec<Slot>)> {
        let setup = &self.setup;
        self.destinations.iter_mut().filter_map(move |(&prefix, destination)| {
            (std::mem::take(&mut destination.changed) || all).then(|| (prefix, destination.table(setup)))
        })
    }

    /// `elapsed` is the time that the reading covers.
    pub fn observe(&mut self, prefix: IpNet, next_hop: IpAddr, reading: Reading, elapsed: Duration) {
        if let Some(next_hop) = self.destinations.get_mut(&prefix).and_then(|held| held.next_hop(next_hop)) {
            next_hop.observe(reading, elapsed);
        }
    }

    /// Draws conclusions from a round of readings.
    pub fn judge(&mut self, now: Duration) {
        for (&prefix, destination) in &mut self.destinations {
            destination.judge(now, &self.setup, |from, ceiling, hold| {
                self.notices.push(Notice::BackOff { prefix, from, ceiling, hold });
                self.asked = None;
            });
        }
        for Upstream { name, next_hops, capacity } in &self.setup.upstreams {
            let Some(capacity) = *capacity else { continue };
            let trimmed = self.trims.entry(name.clone()).or_default().review(now, capacity, || {
                let mut gauge = Gauge { bytes: 0, expected: 0.0 };
                for destination in self.destinations.values() {
                    for held in destination.next_hops.iter().filter(|held| next_hops.contains(&held.address))
                    {
                        let share =
                            f64::from(destination.slots.count(held.address)) / f64::from(self.setup.slots);
                        gauge.bytes += held.totals.bytes;
                        gauge.expected += destination.demand() * share;
                    }
                }
                gauge
            });
            self.notices.extend(trimmed.map(|share| Notice::Trim { upstream: name.clone(), share }));
        }
    }

    /// `None` if nothing that matters has changed since the last one.
    pub fn question(&mut self) -> Option<Question> {
        let links = self.links();
        let link_of =
            |next_hop| links.iter().position(|link| link.next_hops.contains(&next_hop)).unwrap_or(0);
        let routed = || self.destinations.iter().filter(|(_, held)| !held.routes.next_hops.is_empty());
        let room =
            |link: &Upstream| Some(link.capacity? * self.trims.get(&link.name).map_or(1.0, Trim::share));
        let problem = Problem {
            links: links.iter().map(room).collect(),
            destinations: routed().map(|(_, held)| held.for_solver(&self.setup, link_of)).collect(),
            objectives: self.setup.objectives.clone(),
        };
        let destinations = routed().map(|(&prefix, held)| (prefix, held.routes.next_hops.clone())).collect();
        let question = Question { problem, links, destinations };
        let mut essence = question.clone();
        let choices =
            essence.problem.destinations.iter_mut().flat_map(|destination| &mut destination.choices);
        choices.for_each(|choice| choice.present = 0);
        let is_lost = routed().any(|(_, held)| held.plan.is_none());
        (self.asked.replace(essence) != self.asked || is_lost).then_some(question)
    }

    /// Takes the solver's plan, except for destinations whose routes have changed meanwhile.
    pub fn answer(&mut self, question: &Question, plan: Plan) {
        for ((prefix, next_hops), slots) in question.destinations.iter().zip(plan.slots) {
            let Some(destination) = self.destinations.get_mut(prefix) else { continue };
            if destination.routes.next_hops == *next_hops && slots.iter().sum::<u16>() == self.setup.slots {
                let news = destination.aim(slots).filter(|_| self.setup.mode == Mode::Steer);
                self.notices.extend(news.map(|(to, slots)| Notice::Move { prefix: *prefix, to, slots }));
            }
        }
        self.unmet = plan.unmet.iter().map(|unmet| question.describe(unmet)).collect();
    }

    /// The records to commit: the next step of each move that is due, and slots that BGP has moved.
    pub fn steps(&mut self, now: Duration, random: &mut impl Rng) -> Vec<(IpNet, Record)> {
        let steered = self.destinations.iter_mut().filter(|_| self.setup.mode == Mode::Steer);
        steered.filter_map(|(&prefix, held)| Some((prefix, held.step(now, &self.setup, random)?))).collect()
    }

    /// When [`Self::steps`] next has a step to take, if a move is under way.
    pub fn next_step(&self) -> Option<Duration> {
        self.destinations.values().filter_map(|destination| Some(destination.pace?.due)).min()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// The constraints that the last plan could not meet, each with its remedy.
    pub fn unmet(&self) -> &[String] {
        &self.unmet
    }

    /// The upstreams that have a route to some destination. A next hop that the setup doesn't list is its own.
    fn links(&self) -> Vec<Upstream> {
        let mut unlisted = self.next_hops();
        let mut links = self.setup.upstreams.clone();
        links.retain(|link| link.next_hops.iter().filter(|next_hop| unlisted.remove(next_hop)).count() > 0);
        let own = |next_hop: IpAddr| Upstream {
            name: next_hop.to_string(),
            next_hops: vec![next_hop],
            capacity: None,
        };
        links.into_iter().chain(unlisted.into_iter().map(own)).collect()
    }
}

impl Question {
    fn describe(&self, unmet: &Unmet) -> String {
        match unmet {
            Unmet::Limits { destination, limits } => {
                let limits = limits.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ");
                let (prefix, _) = self.destinations[*destination];
                format!("every next hop to {prefix} is over its {limits}, so its slots stay: raise the limit")
            }
            Unmet::Capacity { links, because } => {
                let names =
                    links.iter().map(|&link| &*self.links[link].name).collect::<Vec<_>>().join(" and ");
                let (given, remedy) = match because {
                    Some(limit) => (format!(" under {limit}"), "raise one or the other"),
                    None => (String::new(), "raise it, or lower the demands"),
                };
                format!("the demands don't fit the capacity of {names}{given}, so all slots stay: {remedy}")
            }
            Unmet::Unsolved(cause) => {
                format!(
                    "the solver gave up ({cause}), so all slots stay: use fewer destinations or looser limits"
                )
            }
        }
    }
}
