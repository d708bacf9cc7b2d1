//! What the rest of the daemon can see and ask of failover, on any member.

use std::time::Duration;

use tango_consensus::raft::{Cluster, ProposeError};
use tango_consensus::state::{Cause, Command, Rejection, State};
use tango_consensus::succession::{self, Presence, Refusal, Role, Sighting};
use tango_wire::Tenure;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use crate::daemon::Wiring;

/// How long a committed move may take to show in hellos.
const MOVE: Duration = Duration::from_secs(5);
/// A member lacks a quorum for a moment whenever leadership moves, as it may after a handover.
const ELECTION: Duration = Duration::from_secs(1);
/// How long a shutdown waits for each of its steps.
const FAREWELL: Duration = Duration::from_secs(2);

/// The members as this one hears them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub role: Role,
    /// By name, this one included.
    pub members: Vec<Sighting>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Moved {
    pub active: String,
    pub tenure: Tenure,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Uncommitted(#[from] ProposeError),
    #[error("the change is committed, but no other gateway has taken over yet: see `tango status`")]
    Unfinished,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Running,
    Leaving,
    Stopped,
}

/// The driver's ends of the handle's channels. It drops `view` last, once the addresses are gone.
pub(super) struct Controls {
    pub(super) view: watch::Sender<View>,
    pub(super) phase: watch::Receiver<Phase>,
    pub(super) probes: mpsc::Receiver<oneshot::Sender<()>>,
}

/// Failover stops when the last clone is dropped.
#[derive(Clone)]
pub struct Failover {
    name: String,
    cluster: Cluster,
    view: watch::Receiver<View>,
    phase: watch::Sender<Phase>,
    probe: mpsc::Sender<oneshot::Sender<()>>,
}

impl Failover {
    pub(super) fn new(wiring: &Wiring) -> (Self, Controls) {
        let (viewed, view) = watch::channel(View::default());
        let (phase, phases) = watch::channel(Phase::Running);
        let (probe, probes) = mpsc::channel(1);
        let handle =
            Self { name: wiring.holder.gateway.clone(), cluster: wiring.cluster.clone(), view, phase, probe };
        (handle, Controls { view: viewed, phase: phases, probes })
    }

    pub fn view(&self) -> View {
        self.view.borrow().clone()
    }

    /// Makes `to` active, or else the first in line. Returns once it has announced itself.
    pub async fn handover(&self, to: Option<&str>) -> Result<Moved, RequestError> {
        let since = |state: &State| state.appointment.as_ref().map(|appointment| appointment.since);
        let state = self.cluster.state();
        let before = state.borrow().clone();
        loop {
            match self.propose(|state, members| succession::handover(state, members, to)).await {
                // A renewal got in first, which changes nothing about the request.
                Err(RequestError::Uncommitted(ProposeError::Rejected(Rejection::Superseded(_))))
                    if since(&state.borrow()) == since(&before) => {}
                outcome => break outcome?,
            }
        }
        self.moved(|moved| moved.tenure > before.tenure()).await
    }

    /// Takes a gateway out of the succession or puts it back. If it was active, returns once it is replaced.
    pub async fn drain(&self, gateway: &str, drained: bool) -> Result<Option<Moved>, RequestError> {
        let before = self.cluster.state().borrow().clone();
        self.propose(|state, members| succession::drain(state, members, gateway, drained)).await?;
        // Only the state after the commit is sure to be current, and the move may be in it already.
        let after = self.cluster.state().borrow().appointment.clone();
        let moves = after.is_some_and(|held| {
            held.holder.gateway == gateway || (held.cause == Cause::Drain && held.since > before.tenure())
        });
        if !drained || !moves {
            return Ok(None);
        }
        self.moved(|moved| moved.tenure > before.tenure() && moved.active != gateway).await.map(Some)
    }

    /// Passes on the active's role and Raft's leadership if it can, then shuts the gate and removes the addresses.
    pub async fn leave(&self) {
        let (mut view, mut status) = (self.view.clone(), self.cluster.status());
        self.phase.send_replace(Phase::Leaving);
        let relieved = view.wait_for(|view| view.role == Role::Standby || !self.has_heir(view));
        if timeout(FAREWELL, relieved).await.is_err() {
            tracing::warn!("stopping while active: no other gateway took over in time");
        }
        let present =
            self.view().members.iter().filter(|member| member.presence == Presence::Present).count();
        // Leadership is worth passing on only if the others have a quorum without us.
        if present > status.borrow().voters.len() / 2 + 1 {
            drop(timeout(FAREWELL, status.wait_for(|status| !status.leading)).await);
        }
        self.phase.send_replace(Phase::Stopped);
        drop(timeout(FAREWELL, self.stopped()).await);
    }

    /// Returns once the hello thread's loop has come round, or has ended.
    pub async fn probe(&self) {
        let (reply, answer) = oneshot::channel();
        let _ = self.probe.send(reply).await;
        let _ = answer.await;
    }

    /// Returns once the hello thread has ended.
    pub async fn stopped(&self) {
        drop(self.view.clone().wait_for(|_| false).await);
    }

    fn has_heir(&self, view: &View) -> bool {
        let state = self.cluster.state().borrow().clone();
        let mut others = view.members.iter().filter(|member| member.name != self.name);
        view.role == Role::Lingering || others.any(|member| member.is_eligible(&state))
    }

    async fn propose(
        &self,
        plan: impl FnOnce(&State, &[Sighting]) -> Result<Command, Refusal>,
    ) -> Result<(), RequestError> {
        let mut status = self.cluster.status();
        let settled =
            timeout(ELECTION, status.wait_for(|status| status.quorum || status.fault.is_some())).await;
        let fault = settled.ok().and_then(Result::ok).ok_or(Refusal::NoQuorum)?.fault.clone();
        if let Some(fault) = fault {
            return Err(ProposeError::Fault(fault).into());
        }
        let state = self.cluster.state().borrow().clone();
        let command = plan(&state, &self.view().members)?;
        Ok(self.cluster.propose(command).await?)
    }

    async fn moved(&self, wanted: impl Fn(&Moved) -> bool) -> Result<Moved, RequestError> {
        let find = |view: &View| {
            let serving =
                view.members.iter().filter_map(|member| member.report.as_ref().filter(|r| r.serving));
            let moves =
                serving.map(|r| Moved { active: r.holder.gateway.clone(), tenure: r.committed.tenure });
            moves.filter(&wanted).max_by_key(|moved| moved.tenure)
        };
        let mut view = self.view.clone();
        let seen = timeout(MOVE, view.wait_for(|view| find(view).is_some())).await;
        let moved =
            seen.ok().and_then(Result::ok).and_then(|view| find(&view)).ok_or(RequestError::Unfinished)?;
        // A hello can outrun the commit, and the caller goes on to read this member's state.
        let mut state = self.cluster.state();
        drop(timeout(MOVE, state.wait_for(|state| state.tenure() >= moved.tenure)).await);
        Ok(moved)
    }
}
