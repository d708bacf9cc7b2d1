//! Everything that a member stores, and the changes that are made to it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::ClusterKey;
use crate::raft::machine::Applied;
use crate::raft::roster::Roster;
use crate::raft::types::{Entry, LogId, RaftId, Vote};
use crate::state::{Sealed, State};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::raft) struct Contents {
    /// `None` from a restore until the first start.
    pub(in crate::raft) owner: Option<String>,
    pub(in crate::raft) id: RaftId,
    /// Nothing, sealed: only the right cluster key opens it.
    pub(in crate::raft) key_check: Sealed,
    /// A backup's state, until a cluster is founded or joined.
    pub(in crate::raft) restored: Option<Arc<State>>,
    /// The cluster as this member found it. `None` while it is empty.
    pub(in crate::raft) joined: Option<Roster>,
    pub(in crate::raft) vote: Option<Vote>,
    pub(in crate::raft) snapshot: Option<Arc<Applied>>,
    pub(in crate::raft) purged: Option<LogId>,
    pub(in crate::raft) log: BTreeMap<u64, Entry>,
    /// May lag on disk, and is never ahead.
    pub(in crate::raft) committed: Option<LogId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::raft) enum Change {
    /// The founder has the log's beginning as a snapshot, which the others get from it.
    Join {
        roster: Roster,
        beginning: Option<Arc<Applied>>,
    },
    Vote(Vote),
    Append(Vec<Entry>),
    /// Drops the entries from this index on.
    Truncate(u64),
    Purge(LogId),
    Commit(Option<LogId>),
    Snapshot(Arc<Applied>),
}

impl Contents {
    pub(in crate::raft) fn empty(key: &ClusterKey) -> Self {
        Self {
            owner: None,
            id: rand::random(),
            key_check: key.seal(&[]),
            restored: None,
            joined: None,
            vote: None,
            snapshot: None,
            purged: None,
            log: BTreeMap::new(),
            committed: None,
        }
    }

    pub(super) fn apply(&mut self, change: Change) {
        match change {
            Change::Join { roster, beginning } => {
                self.joined = Some(roster);
                self.restored = None;
                self.purged = beginning.as_ref().and_then(|beginning| beginning.last);
                self.snapshot = beginning;
            }
            Change::Vote(vote) => self.vote = Some(vote),
            Change::Append(entries) => self.log.extend(entries.into_iter().map(|e| (e.log_id.index, e))),
            Change::Truncate(from) => drop(self.log.split_off(&from)),
            Change::Purge(last) => {
                self.log.retain(|index, _| *index > last.index);
                self.purged = self.purged.max(Some(last));
            }
            Change::Commit(committed) => self.committed = committed,
            Change::Snapshot(snapshot) => {
                // One that was being built may finish after a later one has come from the leader.
                if self.snapshot.as_ref().is_none_or(|held| held.last <= snapshot.last) {
                    self.snapshot = Some(snapshot);
                }
            }
        }
    }

    /// The state after all that is known to be committed.
    pub(in crate::raft) fn replay(&self) -> Applied {
        let mut applied = self.snapshot.as_deref().cloned().unwrap_or_default();
        let after = applied.index().map_or(Bound::Unbounded, Bound::Excluded);
        for (&index, entry) in self.log.range((after, Bound::Unbounded)) {
            let follows = index.checked_sub(1) == applied.index();
            if !follows || self.committed.is_none_or(|committed| committed.index < index) {
                break;
            }
            // A rejection is an outcome like any other.
            let _ = applied.apply(entry.clone());
        }
        applied
    }
}
