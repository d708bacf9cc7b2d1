//! What the active commits, one proposal at a time: its lease first, then its peers, then what they learn.

use std::time::Duration;

use tango_consensus::raft::{Cluster, Status};
use tango_consensus::state::{Command, PeerChange};
use tango_wire::{EdgeTime, PeerId};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::forwarder::Forwarder;
use crate::peering::Peer;

const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(50);

pub(super) struct Commits {
    cluster: Cluster,
    status: watch::Receiver<Status>,
    /// The runtime that the cluster runs on.
    runtime: Handle,
    in_flight: Option<JoinHandle<()>>,
    checkpointed: EdgeTime,
}

impl Commits {
    pub(super) fn new(cluster: Cluster, runtime: Handle) -> Self {
        Self {
            status: cluster.status(),
            cluster,
            runtime,
            in_flight: None,
            checkpointed: EdgeTime::default(),
        }
    }

    pub(super) fn has_quorum(&self) -> bool {
        self.status.borrow().quorum
    }

    /// Waits for the proposal in flight to be applied or to fail. Either way the state tells what is left.
    pub(super) async fn finished(&mut self) {
        match &mut self.in_flight {
            Some(proposal) => drop(proposal.await),
            None => std::future::pending().await,
        }
        self.in_flight = None;
    }

    fn propose(&mut self, command: Command) {
        let cluster = self.cluster.clone();
        self.in_flight = Some(self.runtime.spawn(async move {
            if let Err(error) = cluster.propose(command).await {
                tracing::debug!("a proposal failed: {error}");
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }));
    }
}

impl Forwarder {
    pub(super) fn commit(&mut self) {
        if self.commits.in_flight.is_some() && !self.plant_haste() {
            return;
        }
        let Some(now) = self.now() else { return };
        let urgent = self.renewal(now).or_else(|| self.roster());
        if let Some(command) = urgent.or_else(|| self.learnings(now)).or_else(|| self.waypoint_writes()) {
            self.plant_before(&command, now);
            self.commits.propose(command);
        }
    }

    /// The pairings that have run since their learnings were last collected. No other can need a commit.
    fn touched(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        self.slots.iter().filter(|(_, slot)| slot.touched).map(|(&id, slot)| (id, &slot.peer))
    }

    pub(super) fn renewal(&self, now: EdgeTime) -> Option<Command> {
        let after = self.state.tenure();
        let peers = || self.touched().map(|(_, peer)| peer);
        let above = peers().map(Peer::tenure_floor).max().unwrap_or_default();
        let due = match &self.active {
            Some(active) => {
                let cursors = peers().flat_map(Peer::cursors).chain(self.waypoints.last_serial);
                after <= above || active.lease.needs_renewal(now, cursors)
            }
            // Back in a tenure that this run has already used and left.
            None => {
                let ours = self.state.appointment.as_ref()?.holder == self.wiring.holder;
                ours && after == self.spent && self.wiring.role.borrow().active
            }
        };
        (due && after == self.spent).then_some(Command::Renew { after, above })
    }

    /// Adds and removes peers until the state has those of the settings.
    fn roster(&self) -> Option<Command> {
        self.active.as_ref()?;
        if let Some((id, _)) = self.touched().find(|(_, peer)| peer.is_reborn()) {
            return Some(Command::RemovePeer { id });
        }
        if self.plans.keys().eq(self.state.peers.keys()) {
            return None;
        }
        let gone = self.state.peers.iter().find(|(name, _)| !self.plans.contains_key(*name));
        let new = || self.plans.keys().find(|name| !self.state.peers.contains_key(*name));
        let removal = gone.map(|(_, peer)| Command::RemovePeer { id: peer.id });
        removal.or_else(|| Some(Command::AddPeer { name: new()?.clone() }))
    }

    fn learnings(&mut self, now: EdgeTime) -> Option<Command> {
        let by = self.active.as_ref()?.lease.tenure();
        let checkpoint =
            now - self.commits.checkpointed >= CHECKPOINT_EVERY || now < self.commits.checkpointed;
        if checkpoint {
            self.commits.checkpointed = now;
        }
        let mut changes = Vec::new();
        for (&id, slot) in &mut self.slots {
            if std::mem::take(&mut slot.touched) {
                changes.extend(slot.peer.changes(&slot.committed).into_iter().map(|change| (id, change)));
            }
            let reached = checkpoint.then(|| slot.peer.checkpoint(now, &slot.committed.checkpoint)).flatten();
            changes.extend(reached.map(|reached| (id, PeerChange::Checkpoint(reached))));
        }
        (!changes.is_empty()).then_some(Command::ChangePeers { by, changes })
    }
}
