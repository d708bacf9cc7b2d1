//! The hello thread's loop: gather what has changed, poll the succession, and do as it says.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tango_consensus::raft::Status;
use tango_consensus::state::State;
use tango_consensus::succession::{self, Action, Standing, Succession, Timing, Unfit};
use tango_dataplane::Gate;
use tango_wire::Tenure;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::handle::{Controls, Phase, View};
use super::links::{self, Links, Wanted};
use super::narration::narrate;
use super::switches;
use super::timer::{Timer, now};
use super::transport::Transport;
use crate::daemon::{EdgeClock, Role, Wiring};

/// A standby's estimate of the clock moves with most hellos. Smaller moves than this aren't passed on.
const CLOCK_STEP_NANOS: u64 = 100_000;

pub(super) struct Driver {
    succession: Succession,
    transport: Transport,
    timer: Timer,
    gate: Option<Arc<dyn Gate>>,
    gate_failed: bool,
    switch_lost: bool,
    wiring: Wiring,
    state: watch::Receiver<Arc<State>>,
    status: watch::Receiver<Status>,
    links: watch::Receiver<Links>,
    wanted: watch::Sender<Wanted>,
    role: watch::Sender<Role>,
    controls: Controls,
    /// The daemon's own, for whatever may block or take long.
    runtime: Handle,
}

impl Driver {
    pub(super) fn new(
        wiring: Wiring,
        role: watch::Sender<Role>,
        gate: Option<Arc<dyn Gate>>,
        controls: Controls,
        runtime: Handle,
    ) -> anyhow::Result<Self> {
        let gateway = &wiring.config.gateway;
        let transport = Transport::open(&wiring, gate.is_some())?;
        let (wanted, wishes) = watch::channel(Wanted::default());
        let (readings, links) = watch::channel(Links::default());
        if gate.is_some() {
            let names = [&gateway.lan].into_iter().chain(&gateway.wan).cloned().collect();
            let _on_the_daemons_runtime = runtime.enter();
            links::keep(names, wishes, readings)?;
        }
        runtime.spawn(narrate(wiring.clone(), controls.view.subscribe()));
        Ok(Self {
            succession: Succession::new(
                now(),
                wiring.holder.clone(),
                gateway.priority.into(),
                gateway.witness,
            ),
            transport,
            timer: Timer::new().context("can't make a timer for hellos")?,
            gate,
            gate_failed: false,
            switch_lost: false,
            state: wiring.cluster.state(),
            status: wiring.cluster.status(),
            wiring,
            links,
            wanted,
            role,
            controls,
            runtime,
        })
    }

    pub(super) async fn run(mut self) {
        let mut news = true;
        while self.controls.phase.has_changed().is_ok() && *self.controls.phase.borrow() != Phase::Stopped {
            news |=
                replace(&mut self.switch_lost, self.gate.as_ref().is_some_and(|gate| gate.has_lost_switch()));
            // Whatever woke us, a stall may have let commits pile up, and they come before any decision.
            if news || self.state.has_changed().unwrap_or(false) || self.status.has_changed().unwrap_or(false)
            {
                self.observe();
            }
            self.transport.drain(&mut self.succession);
            for action in self.succession.poll(now()) {
                self.perform(action);
            }
            self.publish();
            news = self.wait().await;
        }
        self.role.send_modify(|role| role.active = false);
        self.open_gate(Duration::ZERO, Duration::ZERO);
        drop(self.wanted);
        while self.links.changed().await.is_ok() {}
    }

    /// Returns whether a channel has changed.
    async fn wait(&mut self) -> bool {
        tokio::select! {
            Ok(()) = self.state.changed() => true,
            Ok(()) = self.status.changed() => true,
            Ok(()) = self.links.changed() => true,
            Ok(()) = self.wiring.settings.changed() => true,
            Ok(()) = self.wiring.serving.changed() => true,
            Ok(()) = self.wiring.routing.changed() => true,
            _ = self.controls.phase.changed() => true,
            Some(reply) = self.controls.probes.recv() => {
                let _ = reply.send(());
                false
            }
            () = self.transport.readable() => false,
            () = self.timer.until(self.succession.next_poll()) => false,
        }
    }

    fn observe(&mut self) {
        let (succession, now) = (&mut self.succession, now());
        let status = self.status.borrow_and_update().clone();
        let members =
            status.members.iter().map(|member| (member.name.as_str(), status.voters.contains(&member.name)));
        succession.set_members(now, members);
        let standing = match (status.quorum && status.caught_up, status.leading) {
            (false, _) => Standing::Adrift,
            (true, false) => Standing::Following,
            (true, true) => Standing::Leading,
        };
        succession.set_standing(now, standing);
        succession.set_state(now, self.state.borrow_and_update().clone());
        succession.set_prepared(self.wiring.serving.borrow_and_update().unwrap_or(Tenure::NONE));
        self.transport.set_cluster(&status);

        if let Some(settings) = self.wiring.settings.borrow_and_update().clone() {
            let crate::config::Failover { hello_interval, missed_hellos, failback_after, .. } =
                settings.failover;
            succession.set_timing(Timing { hello_interval, missed_hellos, failback_after });
            let floating = &settings.edge.floating;
            self.wanted.send_if_modified(|wanted| replace(&mut wanted.floating, floating.clone()));
            let needed = switches::needed(&self.wiring.config.gateway, &settings);
            self.wanted.send_if_modified(|wanted| replace(&mut wanted.switches, needed));
        }
        if replace(&mut self.transport.links, self.links.borrow_and_update().clone()) {
            succession.announce_afresh(now);
        }

        let routing = match self.wiring.routing.borrow_and_update().as_ref() {
            Some(routing) => routing.session_down.then_some(Unfit::Bgp),
            None => Some(Unfit::Starting),
        };
        let troubles = [
            (*self.controls.phase.borrow_and_update() != Phase::Running).then_some(Unfit::Leaving),
            self.switch_lost.then_some(Unfit::Switch),
            self.transport.links.trouble(),
            status.fault.is_some().then_some(Unfit::Storage),
            routing.filter(|_| self.gate.is_some()),
        ];
        succession.set_trouble(troubles.into_iter().flatten().min());
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::OpenGate { answer, forward } => self.open_gate(answer, forward),
            Action::Announce(claim) => self.transport.announce(claim),
            Action::Send(hello) => self.transport.send(hello),
            Action::Propose(command) => {
                let cluster = self.wiring.cluster.clone();
                self.runtime.spawn(async move {
                    if let Err(error) = cluster.propose(command).await {
                        tracing::debug!("an appointment didn't take effect: {error}");
                    }
                });
            }
            Action::TransferLeadership(name) => {
                let cluster = self.wiring.cluster.clone();
                self.runtime.spawn(async move {
                    if let Err(error) = cluster.transfer_leadership(&name).await {
                        tracing::warn!("can't pass Raft leadership to {name}: {error}");
                    }
                });
            }
        }
    }

    fn open_gate(&mut self, answer: Duration, forward: Duration) {
        let error = self.gate.as_ref().and_then(|gate| gate.open(answer, forward).err());
        if let Some(error) = error.as_ref().filter(|_| !self.gate_failed) {
            tracing::error!("can't set the gate: {error}");
        }
        self.gate_failed = error.is_some();
    }

    fn publish(&mut self) {
        let role = self.succession.role();
        let active = matches!(role, succession::Role::Preparing | succession::Role::Active);
        let clock =
            self.succession.clock().map(|clock| EdgeClock { era: clock.era, offset: clock.offset_nanos });
        self.role.send_if_modified(|old| {
            let close = old.clock.zip(clock).is_some_and(|(old, new)| {
                old.era == new.era && old.offset.abs_diff(new.offset) < CLOCK_STEP_NANOS
            });
            (old.active != active || !close) && replace(old, Role { clock, active })
        });
        let held = matches!(role, succession::Role::Active | succession::Role::Lingering);
        self.wanted.send_if_modified(|wanted| replace(&mut wanted.held, held));
        let view = View { role, members: self.succession.members(now()) };
        // A write waits for readers, which load can hold up, so it is made only when there is a change.
        if *self.controls.view.borrow() != view {
            self.controls.view.send_replace(view);
        }
    }
}

/// Returns whether that changed anything.
fn replace<T: PartialEq>(place: &mut T, value: T) -> bool {
    let changed = *place != value;
    *place = value;
    changed
}
