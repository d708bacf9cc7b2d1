//! Who belongs to the cluster.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::types::{Membership, RaftId};
use super::{ClusterId, Member};

/// A committed list of members. Members pass these around outside the log too: one that was down while the
/// leader joined must know the leader before it will take the log from it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Roster {
    pub(super) cluster: ClusterId,
    /// The index of the log entry that made this list.
    pub(super) index: u64,
    pub(super) members: BTreeMap<RaftId, Member>,
    pub(super) voters: BTreeSet<RaftId>,
}

impl Roster {
    pub(super) fn of(cluster: ClusterId, membership: &Membership) -> Option<Self> {
        Some(Self {
            cluster,
            index: membership.log_id().as_ref()?.index,
            members: membership.nodes().map(|(id, member)| (*id, member.clone())).collect(),
            voters: membership.voter_ids().collect(),
        })
    }

    pub(super) fn supersedes(&self, other: &Self) -> bool {
        self.cluster == other.cluster && self.index > other.index
    }

    /// One for each name. While a member is being replaced, that is the one with the vote.
    pub(super) fn by_name(&self) -> BTreeMap<&str, (RaftId, &Member)> {
        let (voters, others): (Vec<_>, Vec<_>) =
            self.members.iter().partition(|(id, _)| self.voters.contains(id));
        others.into_iter().chain(voters).map(|(id, member)| (member.name.as_str(), (*id, member))).collect()
    }
}
