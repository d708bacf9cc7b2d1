//! What a member's tasks have in common.

use std::sync::OnceLock;

use tokio::sync::{Mutex, mpsc, oneshot, watch};
use tokio::time::Instant;

use super::founding::{Report, Standing};
use super::machine::Machine;
use super::net::Links;
use super::roster::Roster;
use super::store::Store;
use super::types::{Raft, RaftId};
use super::{Member, Options, Question, Status, envelope};
use crate::ClusterKey;

/// The last word from a leader that had a quorum.
#[derive(Clone, Copy, Debug)]
pub(super) struct Heard {
    pub(super) leader: RaftId,
    pub(super) at: Instant,
    /// How far the leader had applied the log.
    pub(super) applied: u64,
}

pub(super) struct Shared {
    pub(super) me: Member,
    pub(super) id: RaftId,
    pub(super) key: ClusterKey,
    /// The configured members, sorted.
    pub(super) listed: Vec<Member>,
    pub(super) store: Store,
    pub(super) machine: Machine,
    pub(super) links: Links,
    /// The newest known; see [`Self::learn`]. `None` while this member is empty.
    pub(super) roster: watch::Sender<Option<Roster>>,
    /// Set by the supervisor while Raft runs.
    pub(super) raft: watch::Sender<Option<Raft>>,
    /// Set by the supervisor once `id` is on disk.
    pub(super) stored: watch::Sender<bool>,
    /// Set by the supervisor: why Raft isn't running.
    pub(super) fault: watch::Sender<Option<String>>,
    /// Set by the service.
    pub(super) heard: watch::Sender<Option<Heard>>,
    /// Set by the monitor.
    pub(super) status: watch::Sender<Status>,
    /// Held through a change of members, which takes several commits.
    pub(super) changing: Mutex<()>,
    /// Set once somebody takes the other members' questions.
    pub(super) questions: OnceLock<mpsc::Sender<Question>>,
}

impl Shared {
    pub(super) fn new(options: Options, me: Member, store: Store, links: Links) -> Self {
        let mut listed = options.network.map_or_else(|| vec![me.clone()], |network| network.members);
        listed.sort();
        let (id, roster) = store.read(|contents| (contents.id, contents.joined.clone()));
        let shared = Self {
            me,
            id,
            key: options.key,
            listed,
            machine: Machine::new(store.clone()),
            store,
            links,
            roster: watch::Sender::new(roster),
            raft: watch::Sender::new(None),
            stored: watch::Sender::new(false),
            fault: watch::Sender::new(None),
            heard: watch::Sender::new(None),
            status: watch::Sender::default(),
            changing: Mutex::new(()),
            questions: OnceLock::new(),
        };
        shared.learn_from_log();
        shared
    }

    pub(super) fn running(&self) -> Option<Raft> {
        self.raft.borrow().clone()
    }

    /// Takes `roster` if it is a later one of this member's cluster.
    pub(super) fn learn(&self, roster: Roster) {
        self.roster.send_if_modified(|held| {
            let later = held.as_ref().is_some_and(|held| roster.supersedes(held));
            if later {
                *held = Some(roster);
            }
            later
        });
    }

    pub(super) fn learn_from_log(&self) {
        let Some((cluster, index)) = self.roster.borrow().as_ref().map(|held| (held.cluster, held.index))
        else {
            return;
        };
        let applied = self.machine.applied.borrow();
        let later = applied.membership.log_id().is_some_and(|made| made.index > index);
        let roster = later.then(|| Roster::of(cluster, &applied.membership)).flatten();
        drop(applied);
        if let Some(roster) = roster {
            self.learn(roster);
        }
    }

    /// Has this member's daemon answer a question.
    pub(super) async fn ask(&self, question: Vec<u8>) -> Result<Vec<u8>, &'static str> {
        let (reply, answer) = oneshot::channel();
        let questions = self.questions.get().ok_or("it takes no questions")?;
        questions.send((question, reply)).await.map_err(|_| "it takes no questions")?;
        answer.await.map_err(|_| "it gave no answer")
    }

    /// `None` while this member's entry into a cluster is on its way to the disk. It is not yet in that cluster,
    /// and no longer has a backup to show: to call it empty would let another member found a twin.
    pub(super) fn report(&self) -> Option<Report> {
        let roster = self.roster.borrow().clone();
        let standing = roster.map(Standing::Joined).or_else(|| {
            let restored =
                self.store.read(|contents| contents.joined.is_none().then(|| contents.restored.clone()))?;
            let backup = restored.map(|state| envelope::digest(&envelope::json(&state)));
            Some(Standing::Empty { listed: self.listed.clone(), backup })
        })?;
        Some(Report { id: self.id, standing })
    }
}
