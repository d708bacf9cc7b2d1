//! Raft, as far as its users can tell: one order of commits, a leader that needs a quorum, and delays.

use std::sync::Arc;

use rand::RngExt;
use tango_consensus::state::{Command, State};
use tango_consensus::succession::Standing;

use super::schedule::NAMES;
use super::world::{Event, World};
use super::{MILLISECOND, Nanos, SECOND};

/// The longest that a commit takes, and then its way to a member, while nothing is wrong.
pub(super) const COMMIT: Nanos = 4 * MILLISECOND;

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) state: Arc<State>,
    /// Counts the tenures ever begun, up to this state's.
    pub(super) grant: u64,
    pub(super) committed: Nanos,
}

pub(super) struct Log {
    /// The state after each commit. Never empty.
    pub(super) entries: Vec<Entry>,
    /// It goes on believing that it leads until `election`, even without a quorum.
    pub(super) leader: Option<usize>,
    pub(super) election: Option<Nanos>,
    /// Changes with a restore.
    pub(super) cluster: u64,
    pub(super) grants: u64,
}

impl Log {
    pub(super) fn new() -> Self {
        let mut state = State::default();
        state.apply(Command::AddPeer { name: "peer".into() }).expect("adding a peer is never rejected");
        let entries = vec![Entry { state: Arc::new(state), grant: 0, committed: 0 }];
        Self { entries, leader: None, election: Some(0), cluster: 0, grants: 0 }
    }

    pub(super) fn last(&self) -> &Entry {
        &self.entries[self.entries.len() - 1]
    }
}

impl World {
    fn linked(&self, one: usize, other: usize) -> bool {
        let awake = self.machines[one].awake() && self.machines[other].awake();
        awake && (one == other || (self.reaches(one, other) && self.reaches(other, one)))
    }

    fn has_quorum(&self, member: usize) -> bool {
        let members = self.machines.len();
        (0..members).filter(|&other| self.linked(member, other)).count() > members / 2
    }

    fn working_leader(&self) -> Option<usize> {
        self.log.leader.filter(|&leader| self.has_quorum(leader))
    }

    /// Elects a leader if one is needed and due, and brings each member's view up to date.
    pub(super) fn heartbeat(&mut self) {
        if self.working_leader().is_some() {
            self.log.election = None;
        } else {
            let timeout = self.rng.random_range(200 * MILLISECOND..700 * MILLISECOND);
            if *self.log.election.get_or_insert(self.now + timeout) <= self.now {
                let able: Vec<_> =
                    (0..self.machines.len()).filter(|&member| self.has_quorum(member)).collect();
                self.log.leader = able.get(self.rng.random_range(0..able.len().max(1))).copied();
            }
        }
        let leader = self.working_leader();
        (0..self.machines.len()).for_each(|member| self.inform(member, leader));
    }

    pub(super) fn replicate(&mut self, member: usize) {
        self.inform(member, self.working_leader());
    }

    fn inform(&mut self, member: usize, leader: Option<usize>) {
        if !self.machines[member].awake() {
            return;
        }
        let in_touch = leader.is_some_and(|leader| self.linked(leader, member));
        let standing = match in_touch {
            _ if self.log.leader == Some(member) => Standing::Leading,
            true => Standing::Following,
            false => Standing::Adrift,
        };
        let entry = (in_touch && !self.lags(member)).then(|| self.log.last().clone());
        if self.machines[member].learn(self.now, standing, entry) {
            self.poll(member);
        }
    }

    pub(super) fn propose(&mut self, member: usize, command: Command) {
        if self.log.leader.is_some_and(|leader| self.linked(leader, member)) {
            let delay = self.commit_delay();
            self.after(delay, Event::Commit(self.log.cluster, Box::new(command)));
        }
    }

    fn commit_delay(&mut self) -> Nanos {
        let longest = if self.commits_are_slow() { SECOND } else { COMMIT };
        self.rng.random_range(MILLISECOND / 2..longest)
    }

    pub(super) fn commit(&mut self, command: Box<Command>) {
        if self.working_leader().is_none() {
            // An entry that reached some members may be committed by a later leader, or overwritten.
            if self.rng.random_ratio(3, 4) {
                self.after(200 * MILLISECOND, Event::Commit(self.log.cluster, command));
            }
            return;
        }
        let last = self.log.last().clone();
        let mut state = State::clone(&last.state);
        if state.apply(*command).is_err() {
            return;
        }
        let mut grant = last.grant;
        if let Some(appointment) = state.appointment.as_ref().filter(|new| new.tenure != last.state.tenure())
        {
            self.log.grants += 1;
            grant = self.log.grants;
            self.note(appointment);
        }
        self.log.entries.push(Entry { state: Arc::new(state), grant, committed: self.now });
        for member in 0..self.machines.len() {
            let delay = self.commit_delay();
            self.after(delay, Event::Replicate(member));
        }
    }

    pub(super) fn transfer_leadership(&mut self, from: usize, to: &str) {
        let to = NAMES.iter().position(|name| *name == to);
        if self.log.leader == Some(from) && to.is_some_and(|to| self.linked(from, to) && self.has_quorum(to))
        {
            self.log.leader = to;
        }
    }
}
