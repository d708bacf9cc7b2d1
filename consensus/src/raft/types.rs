//! openraft's types and settings, as Tango fills them in.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use openraft::type_config::alias;
use openraft::{Config, SnapshotPolicy};
use serde::{Deserialize, Serialize};

use super::Member;
use super::machine::{Applied, Machine};
use crate::state::{Command, Rejection};

openraft::declare_raft_types!(pub(super) Types: D = Proposal, R = Outcome, Node = Member);

/// Drawn at random when a store is made, so that a wiped member is a stranger to its old cluster.
pub(super) type RaftId = u64;
pub(super) type Outcome = Result<(), Rejection>;
pub(super) type Raft = openraft::Raft<Types, Machine>;
pub(super) type Metrics = openraft::RaftMetrics<Types>;
pub(super) type Entry = alias::EntryOf<Types>;
pub(super) type LogId = alias::LogIdOf<Types>;
pub(super) type Vote = alias::VoteOf<Types>;
pub(super) type Membership = alias::StoredMembershipOf<Types>;
pub(super) type Snapshot = alias::SnapshotOf<Types, Arc<Applied>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Proposal {
    /// Random. A proposal that is sent again after a change of leader takes effect once.
    pub(super) id: u64,
    pub(super) command: Arc<Command>,
    /// The bytes that the command takes to store.
    #[serde(default)]
    pub(super) size: u32,
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "proposal {:x}", self.id)
    }
}

/// How long a quorum's acknowledgement keeps a leader in place.
pub(super) const LEADER_LEASE: Duration = Duration::from_millis(250);

/// `stretch` multiplies the election timeouts.
pub(super) fn config(stretch: u64) -> Arc<Config> {
    Arc::new(Config {
        cluster_name: "tango".into(),
        // A follower stands for election once the lease and then a timeout from this range have passed.
        // The minimum is also the time that a voter has to sync its vote and answer.
        election_timeout_min: 150 * stretch,
        election_timeout_max: LEADER_LEASE.as_millis() as u64 * stretch,
        heartbeat_interval: 70,
        enable_pre_vote: Some(true),
        // The commit index on disk lags, so a restarted leader needs an election to learn the true one.
        enable_leader_restore: Some(false),
        // Send entries while the leader's own disk syncs them.
        broadcast_submitted_on_append: Some(true),
        max_payload_entries: 32,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(256),
        max_in_snapshot_log_to_keep: 64,
        install_snapshot_timeout: 60_000,
        // The alternative is that the leader panics when a follower's disk has lost acknowledged writes.
        allow_log_reversion: Some(true),
        ..Config::default()
    })
}
