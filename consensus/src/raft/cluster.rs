//! The handle through which the rest of Tango uses its cluster.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::net::{self, Links};
use super::shared::Shared;
use super::store::Store;
use super::submit::{Answer, Request, submit};
use super::types::Proposal;
use super::{
    CallError, Member, MemberError, OpenError, Options, ProposeError, Status, backup, envelope, membership,
    monitor, supervisor, trim,
};
use crate::state::{Command, State};

/// Long enough to ride out an election.
const PROPOSE_LIMIT: Duration = Duration::from_secs(2);
const LARGEST_COMMAND: usize = 4 << 20;

/// What another member passed to [`Cluster::call`], and where the answer goes.
pub type Question = (Vec<u8>, oneshot::Sender<Vec<u8>>);

/// One member of an edge's cluster. It runs until [`Self::shutdown`], or until the last clone is dropped.
#[derive(Clone)]
pub struct Cluster {
    shared: Arc<Shared>,
    stop: watch::Sender<bool>,
}

impl Cluster {
    /// Returns before there is a quorum, with the state that is known to be committed.
    pub fn open(options: Options) -> BoxFuture<'static, Result<Self, OpenError>> {
        async move {
            let me = options.me()?;
            let state_dir = options.state_dir.clone();
            let loading = options.clone();
            let (directory, contents) =
                tokio::task::spawn_blocking(move || Store::load(&loading))
                    .await
                    .map_err(|error| OpenError::Io { path: state_dir.clone(), cause: error.into() })??;
            let tls = options.network.as_ref().map(|network| &network.tls);
            let listener = tls.map(|tls| net::Listener::bind(me.address, tls)).transpose()?;
            let links = Links::new(&me, tls, &options.key);
            let shared = Arc::new(Shared::new(options, me, Store::start(directory, contents)?, links));
            monitor::publish(&shared);
            let (stop, stopping) = watch::channel(false);
            let running = Running(shared.clone());
            tokio::spawn(async move { running.until(stopping, listener, &state_dir).await });
            Ok(Self { shared, stop })
        }
        .boxed()
    }

    /// Committed and applied. After a restart it may be old until [`Status::caught_up`].
    pub fn state(&self) -> watch::Receiver<Arc<State>> {
        self.shared.machine.state.subscribe()
    }

    pub fn status(&self) -> watch::Receiver<Status> {
        self.shared.status.subscribe()
    }

    /// Commits `command` through the leader, within a few seconds or not at all as far as the caller can tell.
    /// On success or rejection, [`Self::state`] is at least as new as the command.
    pub fn propose(&self, command: Command) -> BoxFuture<'static, Result<(), ProposeError>> {
        let shared = self.shared.clone();
        async move {
            let size = check_storable(&command)?;
            let limit = PROPOSE_LIMIT + net::allowance(size);
            let proposal = Proposal { id: rand::random(), command: Arc::new(command), size: size as u32 };
            match submit(&shared, &Request::Propose(proposal), limit).await? {
                Answer::Done { index, outcome } => {
                    reach(&shared, index).await?;
                    outcome.map_err(ProposeError::Rejected)
                }
                Answer::Refused(_) | Answer::Again => Err(ProposeError::NoQuorum),
            }
        }
        .boxed()
    }

    /// Returns once `name` is leading. Refused, with no pause in commits, if `name` is down or behind.
    pub fn transfer_leadership(&self, name: &str) -> BoxFuture<'static, Result<(), MemberError>> {
        self.change(Request::Transfer(name.into()), PROPOSE_LIMIT)
    }

    /// Gives a running, empty machine the state and then a vote. It replaces any member of the same name.
    pub fn add_member(&self, member: Member) -> BoxFuture<'static, Result<(), MemberError>> {
        self.change(Request::Add(member), membership::START_UP + membership::CATCH_UP + 2 * PROPOSE_LIMIT)
    }

    /// Refused if the members that remain would have no quorum.
    pub fn remove_member(&self, name: &str) -> BoxFuture<'static, Result<(), MemberError>> {
        let known = self.shared.status.borrow().members.iter().any(|member| member.name == name);
        // Removing the leader takes a transfer of leadership, a probe of every member and two commits.
        self.change(Request::Remove { name: name.into(), known }, 6 * PROPOSE_LIMIT)
    }

    /// This member's state, for [`restore`](super::restore). Needs no quorum, and secrets in it stay sealed.
    ///
    /// Refused while the member has no state, since a backup of nothing would pass for a good one.
    pub fn backup(&self) -> Result<Vec<u8>, ProposeError> {
        let applied = self.shared.machine.applied.borrow().clone();
        if applied.last.is_none() {
            let cause = format!("{} has no state to back up yet: ask another member", self.shared.me.name);
            return Err(ProposeError::Fault(cause));
        }
        Ok(backup::make(applied.state, &self.shared.key))
    }

    /// Asks another member's daemon a question, outside the log. Needs no quorum, and takes at most 10 s.
    pub fn call(&self, member: &str, question: Vec<u8>) -> BoxFuture<'static, Result<Vec<u8>, CallError>> {
        let (shared, member) = (self.shared.clone(), member.to_owned());
        async move {
            let roster = shared.roster.borrow().clone();
            let answer = match roster.as_ref().and_then(|roster| roster.by_name().remove(&*member)) {
                Some((id, callee)) => net::exchange(&shared, net::Method::Ask, id, callee, question).await,
                None => Err("it is not a member".into()),
            };
            answer.map_err(|cause| CallError { member, cause })
        }
        .boxed()
    }

    /// The questions from other members' [`Self::call`]. Only the first caller gets them.
    pub fn calls(&self) -> Option<mpsc::Receiver<Question>> {
        let (questions, receiver) = mpsc::channel(16);
        self.shared.questions.set(questions).ok().map(|()| receiver)
    }

    /// Returns once the port and the state directory are free.
    pub fn shutdown(&self) -> BoxFuture<'static, ()> {
        let stop = self.stop.clone();
        async move {
            stop.send_replace(true);
            stop.closed().await;
        }
        .boxed()
    }

    fn change(&self, request: Request, limit: Duration) -> BoxFuture<'static, Result<(), MemberError>> {
        let shared = self.shared.clone();
        async move {
            if shared.links.is_lone() && matches!(request, Request::Add(_)) {
                let cause = "this gateway has no [cluster] section: add one and restart it first";
                return Err(MemberError::Refused(cause.into()));
            }
            // Without this, a member that has no quorum would keep the caller for the whole of `limit`.
            let mut status = shared.status.subscribe();
            let ready = status.wait_for(|status| status.quorum || status.fault.is_some());
            drop(timeout(PROPOSE_LIMIT, ready).await.map_err(|_| ProposeError::NoQuorum)?);
            match submit(&shared, &request, limit).await? {
                Answer::Done { .. } if matches!(&request, Request::Remove { name, .. } if *name == shared.me.name) =>
                    {}
                Answer::Done { index, .. } => reach(&shared, index).await?,
                Answer::Refused(cause) => return Err(MemberError::Refused(cause)),
                Answer::Again => return Err(ProposeError::NoQuorum.into()),
            }
            monitor::publish(&shared);
            Ok(())
        }
        .boxed()
    }
}

/// Waits until this member has applied the entry at `index`.
async fn reach(shared: &Shared, index: u64) -> Result<(), ProposeError> {
    let mut applied = shared.machine.applied.subscribe();
    let reached = timeout(PROPOSE_LIMIT, applied.wait_for(|applied| applied.index() >= Some(index))).await;
    reached.map(drop).map_err(|_| ProposeError::NoQuorum)
}

/// Returns the command's size. JSON is written to any depth and read only to 128 levels, so a deep document
/// would make a store that can't be opened.
fn check_storable(command: &Command) -> Result<usize, ProposeError> {
    const WRAPPING: usize = 16;
    let json = envelope::json(command);
    if json.len() > LARGEST_COMMAND {
        return Err(ProposeError::Invalid(format!("it is {} bytes, over {LARGEST_COMMAND}", json.len())));
    }
    if matches!(command, Command::Write { .. }) {
        let wrapped = [&[b'['; WRAPPING][..], &json, &[b']'; WRAPPING]].concat();
        serde_json::from_slice::<serde_json::Value>(&wrapped)
            .map_err(|_| ProposeError::Invalid("it is nested too deeply".into()))?;
    }
    Ok(json.len())
}

/// Lets go of the directory even if the runtime drops the task.
struct Running(Arc<Shared>);

impl Running {
    async fn until(
        self,
        mut stopping: watch::Receiver<bool>,
        listener: Option<net::Listener>,
        dir: &std::path::Path,
    ) {
        let shared = &self.0;
        tokio::select! {
            _ = stopping.wait_for(|stop| *stop) => {}
            never = supervisor::run(shared, dir) => match never {},
            never = net::serve(shared, listener) => match never {},
            never = monitor::run(shared) => match never {},
            never = monitor::keep_in_touch(shared) => match never {},
            never = membership::tidy(shared) => match never {},
            never = trim::run(shared) => match never {},
        }
        shared.fault.send_replace(Some("this member has stopped".into()));
        monitor::publish(shared);
        supervisor::stop(shared).await;
        shared.links.keep(&[]);
        let _ = shared.store.close().await;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Raft's network holds `Shared` in turn.
        self.0.raft.send_replace(None);
        drop(self.0.store.close());
    }
}
