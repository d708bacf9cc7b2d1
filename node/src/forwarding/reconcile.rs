//! Brings the dataplane into line with the committed state, the settings and this gateway's role.
//! Start-up, takeover, renewal and repair are all this code.

use std::collections::BTreeSet;
use std::sync::Arc;

use tango_consensus::faults;
use tango_consensus::lease::Lease;
use tango_consensus::state::Cause;
use tango_dataplane::{EdgeSetup, Error, Grant, PeerSetup};
use tango_wire::PeerId;

use super::forwarder::{Active, Forwarder, Slot};
use super::schedule::Turn;
use crate::config::Settings;
use crate::peering::{Peer, Plan};

impl Forwarder {
    pub(super) fn reconcile(&mut self) {
        let role = *self.wiring.role.borrow();
        self.state = self.wiring.cluster.state().borrow().clone();
        self.routing = self.wiring.routing.borrow().clone();
        let Some(settings) = self.wiring.settings.borrow().clone() else { return };
        self.replan(&settings);

        let era = self.state.appointment.as_ref().map(|appointment| appointment.era);
        let clock = role.clock.filter(|clock| Some(clock.era) == era);
        if clock != self.clock {
            let outcome = clock.map_or(Ok(()), |clock| self.dataplane.set_clock(clock.offset));
            self.clock = clock.filter(|_| self.note("can't set the dataplane's clock", outcome));
        }
        self.install_edge(&settings);

        let terms = self.wiring.config.lease_terms(&settings);
        let now = self.now().filter(|_| role.active);
        let lease = now.and_then(|now| Lease::granted(&self.state, &self.wiring.holder, terms, now));
        let since = self.state.appointment.as_ref().map(|appointment| appointment.since).unwrap_or_default();
        let deposed = self.active.take_if(|active| lease.is_none() || active.since != since).is_some();
        let new_lease = lease.filter(|lease| lease.tenure() > self.spent);
        let appointed = new_lease.is_some() && self.active.is_none();

        self.load_peers(deposed || appointed);
        if let Some(lease) = new_lease {
            faults::crash_point("after-lease-commit");
            let resumed = appointed.then(|| self.plant_resumption(&lease)).flatten();
            let outcome = resumed.unwrap_or_else(|| self.dataplane.set_grant(grant(&lease)));
            if self.note("can't give the dataplane its lease", outcome) {
                (self.spent, self.active) = (lease.tenure(), Some(Active { lease, since }));
            }
        }
        let serving = self.active.as_ref().map(|active| active.lease.tenure());
        self.channels.serving.send_if_modified(|held| std::mem::replace(held, serving) != serving);
        if new_lease.is_some() {
            // The takeover notice.
            self.slots.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| {
                self.with_peer(id, |_, _| {});
            });
        }
    }

    fn replan(&mut self, settings: &Arc<Settings>) {
        if self.settings.as_ref().is_some_and(|planned| Arc::ptr_eq(planned, settings)) {
            return;
        }
        self.waypoints.configured = settings.uses_waypoints();
        let mut rules = Arc::default();
        let plans = settings.peers.iter().map(|peer| {
            let preshared = peer.load_preshared_key().map_err(|problem| problem.to_string());
            let mut plan = Plan::new(settings.clone(), peer.clone(), &self.identities, preshared);
            if plan.rules == rules {
                plan.rules = Arc::clone(&rules);
            }
            rules = Arc::clone(&plan.rules);
            (peer.name.clone(), Arc::new(plan))
        });
        (self.plans, self.settings) = (plans.collect(), Some(settings.clone()));
    }

    fn install_edge(&mut self, settings: &Settings) {
        let locals = settings.peers.iter().flat_map(|peer| &peer.paths).map(|path| path.local);
        let tunnels = self.routing.iter().flat_map(|routing| &routing.addresses);
        let tunnels = tunnels.chain(settings.transits.iter().flat_map(|offer| &offer.ingress));
        let addresses: BTreeSet<_> =
            settings.edge.endpoints.iter().chain(tunnels).copied().chain(locals).collect();
        let edge = EdgeSetup {
            prefixes: settings.edge.prefixes.clone(),
            addresses: addresses.into_iter().collect(),
            port: settings.edge.port,
            floating: settings.edge.floating.iter().map(|address| address.addr()).collect(),
            tenure: self.state.tenure(),
            flowlet_gap: settings.steering.flowlet_gap,
            flowlet_limit: settings.steering.flowlet_limit,
        };
        if self.edge.as_ref() != Some(&edge) {
            let outcome = self.dataplane.set_edge(&edge);
            self.edge = self.note("the dataplane refuses this edge's settings", outcome).then_some(edge);
        }
    }

    /// A standby's pairings follow the committed state. An active's are ahead of it, unless `afresh`.
    fn load_peers(&mut self, afresh: bool) {
        let state = self.state.clone();
        let ids: BTreeSet<_> = state.peers.values().map(|peer| peer.id).collect();
        for (id, slot) in self.slots.extract_if(.., |id, _| !ids.contains(id)).collect::<Vec<_>>() {
            let outcome = self.dataplane.remove_peer(id);
            self.note(&refusal_of(&slot), outcome);
        }
        let now = self.now().unwrap_or_default();
        // A gateway that lost a link may have used numbers on packets that never left it.
        let inherits =
            state.appointment.as_ref().is_some_and(|appointment| appointment.cause != Cause::Unfit);
        for (name, committed) in &state.peers {
            let (id, slot) = (committed.id, self.slots.get_mut(&committed.id));
            let kept = slot.as_ref().map(|slot| slot.peer.plan());
            let Some(plan) = self.plans.get(name).or(kept).cloned() else { continue };
            match slot {
                Some(slot)
                    if !afresh && (self.active.is_some() || Arc::ptr_eq(&slot.committed, committed)) =>
                {
                    if faults::BUILT_IN && slot.committed.assignments != committed.assignments {
                        faults::crash_point("after-update-commit");
                    }
                    slot.touched |= !Arc::ptr_eq(&slot.committed, committed);
                    slot.committed = committed.clone();
                    if !Arc::ptr_eq(slot.peer.plan(), &plan) {
                        slot.peer.set_plan(plan);
                    }
                }
                slot => {
                    let mut peer = Peer::new(now, plan, committed, &self.wiring.key);
                    if inherits {
                        peer.inherit(committed.checkpoint.sent.clone());
                    }
                    self.session_ids.0.extend(peer.session_ids().map(|session| (session, id)));
                    let installed = slot.and_then(|slot| slot.installed.take());
                    let (committed, turn) = (committed.clone(), Turn::default());
                    self.slots.insert(id, Slot { peer, committed, installed, touched: true, turn });
                }
            }
        }
        self.reconcile_waypoints();
        if self.active.is_none() {
            ids.into_iter().for_each(|id| self.install(id));
        }
        self.session_ids.0.retain(|session, id| {
            self.slots.get(id).is_some_and(|slot| slot.peer.session_ids().any(|held| held == *session))
        });
    }

    pub(super) fn install(&mut self, id: PeerId) {
        let (now, routing) = (self.now(), self.routing.clone().unwrap_or_default());
        let Some(slot) = self.slots.get_mut(&id) else { return };
        let setup = slot.peer.setup(now, &routing);
        let plan = slot.peer.plan();
        if !slot.installed.as_ref().is_some_and(|held| held.0 == setup && Arc::ptr_eq(&held.1, plan)) {
            let outcome =
                self.dataplane.set_peer(id, &PeerSetup { rules: plan.rules.to_vec(), ..setup.clone() });
            slot.installed = outcome.is_ok().then(|| (setup, plan.clone()));
            let what = refusal_of(slot);
            self.note(&what, outcome);
        }
    }

    /// Keeps what has gone wrong in the dataplane between calls as an alarm, for as long as it lasts.
    pub(super) fn check_dataplane(&mut self) {
        let gateway = &self.wiring.holder.gateway;
        let trouble =
            self.dataplane.fault().map(|cause| format!("the dataplane of {gateway} has a fault: {cause}"));
        // Only its beginning is an event, since its wording may change with every retry.
        if let Some(alarm) = trouble.as_ref().filter(|_| self.trouble.is_none()) {
            self.wiring.events.emit("dataplane_fault", None, alarm);
        }
        self.trouble = trouble;
    }

    /// Keeps a failure as an alarm until the same thing succeeds. Returns whether it did.
    pub(super) fn note(&mut self, what: &str, outcome: Result<(), Error>) -> bool {
        let Err(Error(cause)) = outcome else {
            self.faults.remove(what);
            return true;
        };
        if self.faults.insert(what.into(), cause.clone()).as_ref() != Some(&cause) {
            self.wiring.events.emit("dataplane_fault", None, format!("{what}: {cause}"));
        }
        false
    }
}

pub(super) fn grant(lease: &Lease) -> Grant {
    Grant { tenure: lease.tenure(), sequence_numbers: lease.numbers(), until: lease.until() }
}

fn refusal_of(slot: &Slot) -> String {
    format!("the dataplane refuses peer {}", slot.peer.plan().peer.name)
}
