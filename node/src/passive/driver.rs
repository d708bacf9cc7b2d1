//! The task that keeps the selector as the settings, the routes and the committed slots have it, and that on the
//! active also measures, plans and commits each step.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use tango_bgp_adapter::gobgp::GoBgp;
use tango_consensus::state::{Command, State};
use tango_passive::Mode;
use tango_passive::control::{self, Controller, Question, Record};
use tango_passive::kernel::{Exits, Selector};
use tango_passive::solver::Plan;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::routes::Routes;
use super::{Published, describe, documents};
use crate::config::{Passive, Settings};
use crate::daemon::Wiring;

const READING: Duration = Duration::from_millis(100);
const PUBLISHING: Duration = Duration::from_millis(250);
/// A new active plans nothing until it has seen this much of the demand.
const WARM_UP: Duration = Duration::from_secs(2);
/// After a plan the solver rests this many times as long as it worked, which bounds its share of a core.
const REST: u32 = 2;
const RETRY: Duration = Duration::from_millis(500);

pub(super) struct Driver {
    wiring: Wiring,
    settings: Option<Arc<Settings>>,
    passive: Passive,
    destinations: BTreeSet<IpNet>,
    /// The host's own networks within the destinations, which are not steered.
    spared: Vec<IpNet>,
    state: Arc<State>,
    active: bool,
    controller: Controller,
    routes: Routes,
    /// Each destination's routes, and whether the controller has yet to be given them.
    offered: BTreeMap<IpNet, control::Routes>,
    rerouted: bool,
    /// Declared first, so that packets cease to be marked before their routes go.
    selector: Selector,
    exits: Exits,
    /// The exit of each next hop, as the selector has it.
    numbers: BTreeMap<IpAddr, Option<u8>>,
    /// The kernel's last refusal of each job.
    faults: BTreeMap<&'static str, String>,
    problems: Vec<String>,
    /// Each holds one task at most.
    solving: JoinSet<(Question, Plan, Duration)>,
    committing: JoinSet<()>,
    solve_time: Duration,
    start: Instant,
    read: Instant,
    reset: Instant,
    published: Instant,
    solve_from: Instant,
}

impl Driver {
    pub(super) fn open(wiring: &Wiring, passive: Passive) -> anyhow::Result<Self> {
        let gateway = &wiring.config.gateway;
        let Some(socket) = &gateway.gobgp else {
            anyhow::bail!("set gateway.gobgp to the path of gobgpd's socket")
        };
        let (selector, now) = (Selector::load(passive.memory())?, Instant::now());
        Ok(Self {
            wiring: wiring.clone(),
            settings: None,
            destinations: BTreeSet::new(),
            spared: Vec::new(),
            state: Arc::default(),
            active: false,
            controller: Controller::new(passive.setup()),
            routes: Routes::new(GoBgp::new(socket)),
            offered: BTreeMap::new(),
            rerouted: false,
            selector,
            exits: Exits::open(gateway.wan.first().unwrap_or(&gateway.lan))?,
            numbers: BTreeMap::new(),
            faults: BTreeMap::new(),
            problems: Vec::new(),
            solving: JoinSet::new(),
            committing: JoinSet::new(),
            solve_time: Duration::ZERO,
            start: now,
            read: now,
            reset: now,
            published: now,
            solve_from: now,
            passive,
        })
    }

    /// Returns when passive steering is turned off, or needs monitors of another size.
    pub(super) async fn run(mut self, publish: &watch::Sender<Published>) {
        let Wiring { mut settings, mut role, cluster, .. } = self.wiring.clone();
        let mut state = cluster.state();
        loop {
            let Some(wanted) = settings.borrow_and_update().clone() else { return };
            let is_loaded = |passive: &&Passive| passive.memory() == self.passive.memory();
            let Some(passive) = wanted.passive.as_ref().filter(is_loaded) else { return };
            if !self.settings.as_ref().is_some_and(|held| Arc::ptr_eq(held, &wanted)) {
                self.configure(&wanted, passive);
            }
            self.follow_state(state.borrow_and_update().clone());
            self.follow_role(role.borrow_and_update().active);
            if self.read.elapsed() >= READING {
                self.measure();
            }
            self.install();
            if self.active && self.committing.is_empty() {
                self.commit();
            }
            let notices = self.controller.take_notices();
            if self.active {
                describe::narrate(&self.wiring.events, notices);
            }
            if self.published.elapsed() >= PUBLISHING {
                self.publish(publish);
            }

            let step = self.controller.next_step().filter(|_| self.committing.is_empty());
            let wake = step.map(|due| self.start + due).into_iter().fold(self.read + READING, Instant::min);
            tokio::select! {
                () = sleep_until(wake) => {}
                () = self.routes.changed() => self.route(),
                Ok(()) = settings.changed() => {}
                Ok(()) = role.changed() => {}
                Ok(()) = state.changed() => {}
                Some(_) = self.committing.join_next() => {}
                Some(Ok((question, plan, took))) = self.solving.join_next() => {
                    (self.solve_time, self.solve_from) = (took, Instant::now() + took * REST);
                    self.controller.answer(&question, plan);
                }
            }
        }
    }

    fn configure(&mut self, settings: &Arc<Settings>, passive: &Passive) {
        (self.settings, self.passive) = (Some(settings.clone()), passive.clone());
        self.destinations = passive.destinations.iter().map(|destination| destination.prefix).collect();
        self.solving.detach_all();
        self.controller.configure(passive.setup());
        self.offered.retain(|prefix, _| self.destinations.contains(prefix));
        self.routes.follow(&self.destinations);
        self.select(true);
        self.route();
        // Has the records of new destinations read.
        self.state = Arc::default();
    }

    /// Tells the selector what to steer, if that has changed or `anew` says to.
    fn select(&mut self, anew: bool) {
        let Some(settings) = self.settings.clone() else { return };
        let is_within = |network: &IpNet| {
            let mut wider = std::iter::successors(network.supernet(), IpNet::supernet);
            wider.any(|prefix| self.destinations.contains(&prefix)) && !self.destinations.contains(network)
        };
        let spared = self
            .exits
            .host_networks()
            .map(|networks| networks.into_iter().filter(is_within).collect::<Vec<_>>());
        if !anew
            && spared.as_ref().is_ok_and(|spared| *spared == self.spared)
            && !self.faults.contains_key("destinations")
        {
            return;
        }
        let listed = spared.map(|spared| self.spared = spared);
        let matched = self
            .selector
            .set_destinations(&self.destinations, &[settings.unsteered(), self.spared.clone()].concat());
        self.note("destinations", listed.and(matched));
    }

    fn route(&mut self) {
        for &prefix in &self.destinations {
            if let Some(next_hops) = self.routes.next_hops(prefix, self.passive.routes) {
                let host = self.exits.host_next_hop(prefix);
                self.offered.insert(prefix, control::Routes { next_hops, host });
                self.rerouted = true;
            }
        }
    }

    fn follow_state(&mut self, state: Arc<State>) {
        let before = std::mem::replace(&mut self.state, state);
        if Arc::ptr_eq(&before, &self.state) {
            return;
        }
        for &prefix in &self.destinations {
            let [old, new] = [&before, &self.state].map(|state| documents::record(state, prefix));
            if new.is_none() || old.map(Arc::as_ptr) != new.map(Arc::as_ptr) {
                self.controller.set_record(prefix, new.and_then(|value| Record::deserialize(&**value).ok()));
            }
        }
        let Some(key) = documents::key(&self.state) else { return };
        self.selector.tune(key, self.passive.caps());
        if documents::key(&before).is_none() {
            self.attach();
        }
    }

    fn attach(&mut self) {
        let attached = self.selector.attach(&self.wiring.config.gateway.lan);
        self.note("attach", attached);
    }

    fn follow_role(&mut self, active: bool) {
        if std::mem::replace(&mut self.active, active) != active {
            self.solving.detach_all();
            self.controller.forget(documents::trims(&self.state));
            self.selector.reset();
            self.selector.read(|_, _, _| {});
            (self.read, self.reset) = (Instant::now(), Instant::now());
            self.solve_from = self.read + WARM_UP;
        }
    }

    fn measure(&mut self) {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.read, now);
        if now - self.reset >= self.passive.reset_interval {
            self.reset = now;
            self.selector.reset();
            // The host's routes and interfaces may have changed too.
            self.select(false);
            self.route();
            if documents::key(&self.state).is_some() {
                self.attach();
            }
        }
        if !self.active {
            return;
        }
        self.selector
            .read(|prefix, next_hop, reading| self.controller.observe(prefix, next_hop, reading, elapsed));
        self.controller.judge(now - self.start);
        if self.solving.is_empty()
            && now >= self.solve_from
            && let Some(question) = self.controller.question()
        {
            self.solving.spawn_blocking(move || {
                let (began, plan) = (Instant::now(), question.problem.solve());
                (question, plan, began.elapsed())
            });
        }
    }

    fn install(&mut self) {
        let next_hops = self.offered.values().flat_map(|routes| &routes.next_hops).copied().collect();
        let routed = self.exits.set(&next_hops);
        self.note("exits", routed);
        let numbers = next_hops.into_iter().map(|next_hop| (next_hop, self.exits.number(next_hop))).collect();
        let renumbered = std::mem::replace(&mut self.numbers, numbers) != self.numbers;
        if std::mem::take(&mut self.rerouted) || renumbered {
            for (&prefix, mut routes) in self.offered.iter().map(|(prefix, routes)| (prefix, routes.clone()))
            {
                // One whose link is down is as good as withdrawn, however long BGP takes to notice.
                routes.next_hops.retain(|&next_hop| self.exits.number(next_hop).is_some());
                self.controller.set_routes(prefix, routes);
            }
        }
        for (prefix, slots) in self.controller.take_slots(renumbered) {
            self.selector.set_slots(prefix, &slots, |next_hop| self.exits.number(next_hop));
        }
    }

    fn commit(&mut self) {
        let mut writes =
            documents::writes(&self.state, self.controller.steps(self.start.elapsed(), &mut rand::rng()));
        writes.extend(documents::replace_trims(&self.state, self.controller.trims()));
        let steers = self.passive.mode == Mode::Steer;
        writes.extend(documents::deletions(&self.state, |prefix| {
            steers && self.destinations.contains(&prefix)
        }));
        if !writes.is_empty() {
            let proposal =
                self.wiring.cluster.propose(Command::Write { by: Some(self.state.tenure()), writes });
            self.committing.spawn(async {
                // Without a quorum the slots stay, and the step is worked out again.
                if proposal.await.is_err() {
                    tokio::time::sleep(RETRY).await;
                }
            });
        }
    }

    fn note(&mut self, job: &'static str, outcome: Result<(), tango_dataplane::Error>) {
        match outcome {
            Ok(()) => self.faults.remove(job),
            Err(error) => self.faults.insert(job, error.0),
        };
    }

    fn publish(&mut self, publish: &watch::Sender<Published>) {
        self.published = Instant::now();
        let unroutable = self.exits.refusals().values().map(|refusal| {
            format!("{refusal}, so it is not used: a next hop must be on a connected network")
        });
        let problems =
            self.faults.values().cloned().chain(unroutable).chain(self.controller.unmet().iter().cloned());
        let problems: Vec<_> =
            problems.take(describe::MOST_TOLD).map(|text| format!("passive steering: {text}")).collect();
        for problem in problems.iter().filter(|problem| !self.problems.contains(problem)) {
            self.wiring.events.emit("passive_problem", None, problem);
        }
        let mut status =
            if self.active { describe::status(&self.passive, &self.controller) } else { Default::default() };
        (status.solve_ms, status.capped) = (self.solve_time.as_secs_f64() * 1e3, self.selector.capped());
        status.spared = self.spared.iter().take(describe::MOST_SPARED).map(ToString::to_string).collect();
        (status.problems, self.problems) = (problems.clone(), problems);
        publish.send_replace(Some(Arc::new(status)));
    }
}
