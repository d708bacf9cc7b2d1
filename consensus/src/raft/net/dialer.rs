//! openraft's calls to other members.

use std::iter;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Append, Method, call};
use crate::raft::machine::Applied;
use crate::raft::shared::Shared;
use crate::raft::types::{RaftId, Snapshot, Types, Vote};
use crate::raft::{Member, monitor};

/// Constant, because there are few members and one that returns is wanted at once.
const RETRY: Duration = Duration::from_millis(100);

type Reply<T> = Result<T, RPCError<Types>>;

pub(in crate::raft) struct Dialer(pub(in crate::raft) Arc<Shared>);

pub(in crate::raft) struct Line {
    shared: Arc<Shared>,
    id: RaftId,
    member: Member,
}

impl RaftNetworkFactory<Types> for Dialer {
    type Network = Line;

    async fn new_client(&mut self, id: RaftId, member: &Member) -> Line {
        Line { shared: self.0.clone(), id, member: member.clone() }
    }
}

impl Line {
    async fn call<T: DeserializeOwned>(
        &mut self,
        method: Method,
        body: &(impl Serialize + Sync),
    ) -> Result<T, Unreachable<Types>> {
        // openraft keeps a line open through a change of address.
        if let Some(member) = self.shared.roster.borrow().as_ref().and_then(|held| held.members.get(&self.id))
        {
            self.member.address = member.address;
        }
        call(&self.shared, method, self.id, &self.member, body).await.map_err(Unreachable::from_string)
    }
}

impl RaftNetworkV2<Types> for Line {
    type SnapshotData = Arc<Applied>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<AppendEntriesResponse<Types>> {
        let leading =
            self.shared.running().and_then(|raft| monitor::leading(&raft.metrics().borrow_watched()));
        Ok(self.call(Method::Append, &Append { request, leading }).await?)
    }

    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Reply<VoteResponse<Types>> {
        Ok(self.call(Method::Vote, &request).await?)
    }

    async fn pre_vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Reply<VoteResponse<Types>> {
        Ok(self.call(Method::PreVote, &request).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Reply<TransferLeaderResponse<Types>> {
        Ok(self.call(Method::TransferLeader, &request).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let body = (vote, snapshot.snapshot);
        let sending = async {
            // Encoding a large state again and again for a member that is down would be the leader's main work.
            self.call::<serde::de::IgnoredAny>(Method::Probe, &()).await?;
            self.call(Method::Snapshot, &body).await
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            reply = sending => Ok(reply?),
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(iter::repeat(RETRY)))
    }
}
