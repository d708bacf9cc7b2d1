//! A member's view of its cluster.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::Member;

/// Drawn at random when a cluster is founded, also from a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClusterId(pub [u8; 16]);

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// `None` until this member has founded or joined a cluster.
    pub cluster_id: Option<ClusterId>,
    /// `None` without a quorum.
    pub leader: Option<String>,
    /// This member is the leader, a quorum has just confirmed that, and its state holds every earlier commit.
    pub leading: bool,
    /// This member is leading, or has just heard from one that is.
    pub quorum: bool,
    /// The state has been current at some time since the start. It stays true when the quorum is lost.
    pub caught_up: bool,
    /// By name. Until there is a cluster, the configured members.
    pub members: Vec<Member>,
    pub voters: BTreeSet<String>,
    /// Why this member takes no part, and what to do about it.
    pub fault: Option<String>,
}
