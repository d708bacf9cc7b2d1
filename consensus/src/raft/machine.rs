//! Applies committed entries to the state, in memory. Only snapshots of it are written.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotMetaOf;
use openraft::{EntryPayload, RaftSnapshotBuilder, SnapshotMeta};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::store::{Change, Store};
use super::types::{Entry, LogId, Membership, Outcome, Snapshot, Types};
use crate::state::{Command, State};

/// Far more proposals than are committed in the two seconds for which one is retried.
const REMEMBERED: usize = 256;

/// The result of applying the log up to one entry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Applied {
    pub(super) last: Option<LogId>,
    pub(super) membership: Membership,
    pub(super) state: Arc<State>,
    /// The latest proposals, by id.
    pub(super) outcomes: VecDeque<(u64, Outcome)>,
}

impl Applied {
    pub(super) fn apply(&mut self, entry: Entry) -> Outcome {
        self.last = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => Ok(()),
            EntryPayload::Membership(membership) => {
                self.membership = Membership::new(self.last, membership);
                Ok(())
            }
            EntryPayload::Normal(proposal) => {
                if let Some((_, outcome)) = self.outcomes.iter().find(|(id, _)| *id == proposal.id) {
                    return outcome.clone();
                }
                let outcome = Arc::make_mut(&mut self.state).apply(Command::clone(&proposal.command));
                if self.outcomes.len() >= REMEMBERED {
                    self.outcomes.pop_front();
                }
                self.outcomes.push_back((proposal.id, outcome.clone()));
                outcome
            }
        }
    }

    pub(super) fn index(&self) -> Option<u64> {
        self.last.map(|last| last.index)
    }

    pub(super) fn into_snapshot(self: Arc<Self>) -> Snapshot {
        let meta = SnapshotMeta { last_log_id: self.last, last_membership: self.membership.clone() };
        Snapshot { meta, snapshot: self }
    }
}

/// Outlives each run of Raft, so the published state never goes back when Raft starts again after a fault.
#[derive(Clone)]
pub(super) struct Machine {
    store: Store,
    pub(super) applied: watch::Sender<Applied>,
    pub(super) state: watch::Sender<Arc<State>>,
}

impl Machine {
    pub(super) fn new(store: Store) -> Self {
        let applied = store.read(|contents| contents.replay());
        Self { store, state: watch::Sender::new(applied.state.clone()), applied: watch::Sender::new(applied) }
    }

    /// Changes the state and publishes it, before anyone who waits on `applied` can look.
    pub(super) fn update(&self, change: impl FnOnce(&mut Applied)) {
        self.applied.send_modify(|applied| {
            change(applied);
            if !Arc::ptr_eq(&applied.state, &self.state.borrow()) {
                self.state.send_replace(applied.state.clone());
            }
        });
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Arc<Applied>;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, Membership)> {
        let applied = self.applied.borrow();
        Ok((applied.last, applied.membership.clone()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let entries: Vec<_> = entries.try_collect().await?;
        let mut answers = Vec::new();
        self.update(|applied| {
            answers.extend(entries.into_iter().map(|(entry, responder)| (applied.apply(entry), responder)));
        });
        for (outcome, responder) in answers {
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder { store: self.store.clone(), applied: Arc::new(self.applied.borrow().clone()) }
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        snapshot: Arc<Applied>,
    ) -> io::Result<()> {
        self.store.write(Change::Snapshot(snapshot.clone())).await?;
        self.update(|applied| *applied = Applied::clone(&snapshot));
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.store.read(|contents| contents.snapshot.clone()).map(Applied::into_snapshot))
    }
}

pub(super) struct Builder {
    store: Store,
    applied: Arc<Applied>,
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Arc<Applied>;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        // No sync of its own: the purge that relies on it is written after it.
        self.store.defer(Change::Snapshot(self.applied.clone()));
        Ok(self.applied.clone().into_snapshot())
    }
}

#[cfg(test)]
mod tests {
    use openraft::impls::leader_id_adv::LeaderId;
    use tango_wire::Tenure;

    use super::*;
    use crate::raft::types::Proposal;
    use crate::state::{Cause, Holder, Rejection};

    fn appoint(applied: &mut Applied, id: u64) -> Outcome {
        let holder = Holder { gateway: "x1".into(), incarnation: 1 };
        let command =
            Arc::new(Command::Appoint { after: Tenure::NONE, holder, cold: true, cause: Cause::Start });
        let log_id = LogId::new(LeaderId { term: 1, node_id: 1 }, applied.index().map_or(0, |last| last + 1));
        applied.apply(Entry { log_id, payload: EntryPayload::Normal(Proposal { id, command, size: 0 }) })
    }

    #[test]
    fn a_repeated_proposal_gets_its_first_outcome_and_the_memory_of_them_is_bounded() {
        let mut applied = Applied::default();
        assert_eq!(appoint(&mut applied, 0), Ok(()));
        assert_eq!(appoint(&mut applied, 0), Ok(()));
        let first = Tenure::new(1).unwrap();
        (1..1000).for_each(|id| assert_eq!(appoint(&mut applied, id), Err(Rejection::Superseded(first))));
        assert_eq!((applied.state.tenure(), applied.outcomes.len()), (first, REMEMBERED));
    }
}
