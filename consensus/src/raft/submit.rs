//! Gets a request to the leader, whichever member that is by now.

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::net::{self, Method};
use super::shared::Shared;
use super::types::{Outcome, Proposal, Raft};
use super::{Member, ProposeError, membership};

const RETRY: Duration = Duration::from_millis(10);

/// Each can be repeated without harm.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Request {
    Propose(Proposal),
    Transfer(String),
    Add(Member),
    Remove {
        name: String,
        /// The asker took it for a member. If it is none by now, an earlier attempt has succeeded.
        known: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Answer {
    /// The effect is in the log at or before `index`.
    Done {
        index: u64,
        outcome: Outcome,
    },
    Refused(String),
    /// The callee isn't the leader, or stopped being it.
    Again,
}

/// Never returns [`Answer::Again`]. Each attempt ends when the leader changes, so a dead one holds nothing up.
pub(super) async fn submit(
    shared: &Arc<Shared>,
    request: &Request,
    limit: Duration,
) -> Result<Answer, ProposeError> {
    let attempts = async {
        loop {
            match attempt(shared, request).await {
                Answer::Again => sleep(RETRY).await,
                answer => return answer,
            }
        }
    };
    let mut status = shared.status.subscribe();
    // A member that removes itself would otherwise mistake its success for a fault.
    let leaving = matches!(request, Request::Remove { name, .. } if *name == shared.me.name);
    let fault = async {
        let status = status.wait_for(|status| status.fault.is_some()).await.ok()?;
        status.fault.clone()
    };
    let healthy = shared.status.borrow().fault.is_none();
    tokio::select! {
        biased;
        Some(fault) = fault => {
            let removed = shared.roster.borrow().as_ref().filter(|roster| !roster.members.contains_key(&shared.id)).map(|roster| roster.index);
            match removed {
                Some(index) if leaving && healthy => Ok(Answer::Done { index, outcome: Ok(()) }),
                _ => Err(ProposeError::Fault(fault)),
            }
        }
        answer = timeout(limit, attempts) => answer.map_err(|_| ProposeError::NoQuorum),
    }
}

async fn attempt(shared: &Arc<Shared>, request: &Request) -> Answer {
    let Some(raft) = shared.running() else { return Answer::Again };
    let mut server = raft.server_metrics();
    let Some(leader) = server.borrow_watched().current_leader else { return Answer::Again };
    let asking = async {
        if leader == shared.id {
            return serve(shared, &raft, request.clone()).await;
        }
        let member = shared.roster.borrow().as_ref().and_then(|roster| roster.members.get(&leader).cloned());
        let Some(member) = member else { return Answer::Again };
        net::call(shared, Method::Submit, leader, &member, request).await.unwrap_or(Answer::Again)
    };
    let replaced = async {
        while server.changed().await.is_ok() && server.borrow_watched().current_leader == Some(leader) {}
    };
    tokio::select! {
        biased;
        answer = asking => answer,
        () = replaced => Answer::Again,
    }
}

/// The leader's side.
pub(super) async fn serve(shared: &Arc<Shared>, raft: &Raft, request: Request) -> Answer {
    let (shared, raft) = (shared.clone(), raft.clone());
    // A change of members runs in a task of its own, so that a caller that goes away can't leave it half made.
    let change = match request {
        Request::Propose(proposal) => {
            return match raft.client_write(proposal).await {
                Ok(written) => Answer::Done { index: written.log_id.index, outcome: written.data },
                Err(_) => Answer::Again,
            };
        }
        Request::Transfer(name) => {
            tokio::spawn(async move { membership::transfer(&shared, &raft, &name).await })
        }
        Request::Add(member) => tokio::spawn(async move { membership::add(&shared, &raft, member).await }),
        Request::Remove { name, known } => {
            tokio::spawn(async move { membership::remove(&shared, &raft, &name, known).await })
        }
    };
    match change.await {
        Ok(Ok(index)) => Answer::Done { index, outcome: Ok(()) },
        Ok(Err(membership::Halt::Refused(cause))) => Answer::Refused(cause),
        Ok(Err(membership::Halt::NotLeading)) | Err(_) => Answer::Again,
    }
}
