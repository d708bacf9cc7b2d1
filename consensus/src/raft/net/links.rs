//! One lasting connection to each other member.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tango_proto::cluster::Call;
use tango_proto::cluster::cluster_client::ClusterClient;
use tango_wire::Secret;
use tokio::time::timeout;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::{CONNECTION_WINDOW, LARGEST_MESSAGE, STREAM_WINDOW, allowance};
use crate::ClusterKey;
use crate::raft::founding::Report;
use crate::raft::shared::Shared;
use crate::raft::types::RaftId;
use crate::raft::{FORMAT, Member, Tls, envelope};

/// Under the second that TCP waits to repeat a SYN, so that a healed link is noticed sooner.
const CONNECT_LIMIT: Duration = Duration::from_millis(400);
/// A connection that is silent this long is replaced. Left alone, TCP would back off for minutes.
const SILENCE_LIMIT: Duration = Duration::from_secs(1);
const CALL_LIMIT: Duration = Duration::from_secs(2);
const ASK_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::raft) enum Method {
    Probe,
    PreVote,
    Vote,
    Append,
    Snapshot,
    TransferLeader,
    Submit,
    Ask,
}

pub(in crate::raft) struct Links {
    me: Member,
    tls: Option<ClientTlsConfig>,
    pub(super) key_proof: Secret,
    clients: Mutex<HashMap<Member, ClusterClient<Channel>>>,
}

impl Links {
    pub(in crate::raft) fn new(me: &Member, tls: Option<&Tls>, key: &ClusterKey) -> Self {
        let tls = tls.map(|tls| {
            ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(&tls.ca))
                .identity(Identity::from_pem(&tls.cert, &*tls.key))
                .timeout(SILENCE_LIMIT)
        });
        Self { me: me.clone(), tls, key_proof: key.derive("tango 1 member"), clients: Mutex::default() }
    }

    pub(in crate::raft) fn is_lone(&self) -> bool {
        self.tls.is_none()
    }

    /// Closes the connections to all but `members`.
    pub(in crate::raft) fn keep(&self, members: &[Member]) {
        self.clients().retain(|member, _| members.contains(member));
    }

    fn clients(&self) -> MutexGuard<'_, HashMap<Member, ClusterClient<Channel>>> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn client(&self, to: &Member) -> Result<ClusterClient<Channel>, String> {
        let mut clients = self.clients();
        if let Some(client) = clients.get(to) {
            return Ok(client.clone());
        }
        let tls = self.tls.clone().ok_or("this gateway has no [cluster] section")?;
        // The kernel might otherwise pick a floating address, which goes away just when a commit is needed.
        let source = Some(self.me.address.ip()).filter(|ip| ip.is_ipv4() == to.address.is_ipv4());
        let channel = Endpoint::from_shared(format!("https://{}", to.address))
            .and_then(|endpoint| endpoint.tls_config(tls.domain_name(&to.name)))
            .map_err(|error| root_cause(&error))?
            .local_address(source)
            .tcp_nodelay(true)
            .connect_timeout(CONNECT_LIMIT)
            .http2_keep_alive_interval(SILENCE_LIMIT / 2)
            .keep_alive_timeout(SILENCE_LIMIT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .connect_lazy();
        let client = ClusterClient::new(channel).max_decoding_message_size(LARGEST_MESSAGE);
        clients.insert(to.clone(), client.clone());
        Ok(client)
    }
}

pub(in crate::raft) async fn probe(shared: &Shared, member: &Member) -> Result<Report, String> {
    if *member == shared.me {
        return shared.report().ok_or_else(|| "it is starting".into());
    }
    call(shared, Method::Probe, 0, member, &()).await
}

pub(in crate::raft) async fn call<T: DeserializeOwned>(
    shared: &Shared,
    method: Method,
    callee_id: RaftId,
    callee: &Member,
    body: &impl Serialize,
) -> Result<T, String> {
    let reply = exchange(shared, method, callee_id, callee, envelope::json(body)).await?;
    serde_json::from_slice(&reply).map_err(|error| format!("its reply is unreadable: {error}"))
}

pub(in crate::raft) async fn exchange(
    shared: &Shared,
    method: Method,
    callee_id: RaftId,
    callee: &Member,
    body: Vec<u8>,
) -> Result<Vec<u8>, String> {
    let limit = match method {
        Method::Probe => SILENCE_LIMIT,
        Method::Ask => ASK_LIMIT,
        // The caller has its own deadline.
        Method::Submit => Duration::MAX,
        _ => CALL_LIMIT + allowance(body.len()),
    };
    if body.len() > LARGEST_MESSAGE {
        return Err(format!("a message of {} bytes is too large to send", body.len()));
    }
    let call = Call {
        cluster_id: shared.roster.borrow().as_ref().map(|roster| roster.cluster.0.into()).unwrap_or_default(),
        caller: shared.me.name.clone(),
        caller_id: shared.id,
        callee_id,
        body,
        format: FORMAT,
        key_proof: shared.links.key_proof.expose().into(),
    };
    let mut client = shared.links.client(callee)?;
    let reply = timeout(limit, async {
        match method {
            Method::Probe => client.probe(call).await,
            Method::PreVote => client.pre_vote(call).await,
            Method::Vote => client.vote(call).await,
            Method::Append => client.append(call).await,
            Method::Snapshot => client.snapshot(call).await,
            Method::TransferLeader => client.transfer_leader(call).await,
            Method::Submit => client.submit(call).await,
            Method::Ask => client.ask(call).await,
        }
    });
    match reply.await {
        Ok(Ok(reply)) => Ok(reply.into_inner().body),
        Ok(Err(status)) => Err(status.source().map_or_else(|| status.message().into(), root_cause)),
        Err(_) => Err("no answer".into()),
    }
}

/// tonic's outer errors say no more than "transport error".
pub(super) fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
