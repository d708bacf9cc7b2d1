//! Answers other members, after checking who they are.

use std::convert::Infallible;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::pending;
use futures::stream::unfold;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::AppendEntriesResponse;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tango_proto::cluster::cluster_server::{Cluster, ClusterServer};
use tango_proto::cluster::{Call, Reply};
use tango_wire::Secret;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};
use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};
use tonic::{Request, Response, Status};

use super::links::root_cause;
use super::{Append, CONNECTION_WINDOW, LARGEST_MESSAGE, STREAM_WINDOW};
use crate::certs;
use crate::raft::machine::Applied;
use crate::raft::shared::{Heard, Shared};
use crate::raft::types::{Raft, Vote};
use crate::raft::{FORMAT, OpenError, Tls, envelope, submit};

/// For a handshake, and for a connection whose other end has vanished.
const IDLE_LIMIT: Duration = Duration::from_secs(5);

type Answer = Result<Response<Reply>, Status>;

pub(in crate::raft) struct Listener {
    socket: TcpListener,
    server: Server,
}

impl Listener {
    pub(in crate::raft) fn bind(address: SocketAddr, tls: &Tls) -> Result<Self, OpenError> {
        let tls = ServerTlsConfig::new()
            .identity(Identity::from_pem(&tls.cert, &*tls.key))
            .client_ca_root(Certificate::from_pem(&tls.ca))
            .timeout(IDLE_LIMIT);
        let server = Server::builder()
            .tls_config(tls)
            .map_err(|error| OpenError::Config(format!("can't use the certificate: {}", root_cause(&error))))?
            .http2_keepalive_interval(Some(IDLE_LIMIT))
            .http2_keepalive_timeout(Some(IDLE_LIMIT))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let socket = std::net::TcpListener::bind(address)
            .and_then(|socket| socket.set_nonblocking(true).and_then(|()| TcpListener::from_std(socket)))
            .map_err(|cause| OpenError::Listen { address, cause })?;
        Ok(Self { socket, server })
    }
}

pub(in crate::raft) async fn serve(shared: &Arc<Shared>, listener: Option<Listener>) -> Infallible {
    if let Some(Listener { socket, mut server }) = listener {
        let incoming = unfold(socket, async |socket| {
            loop {
                match socket.accept().await.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream))
                {
                    Ok(stream) => return Some((Ok::<_, std::io::Error>(stream), socket)),
                    // Out of descriptors, most likely, which passes.
                    Err(_) => sleep(Duration::from_millis(50)).await,
                }
            }
        });
        let service = ClusterServer::new(Service(shared.clone())).max_decoding_message_size(LARGEST_MESSAGE);
        // Given a shutdown signal, tonic also closes its connections when this future is dropped.
        let serving = server.add_service(service).serve_with_incoming_shutdown(incoming, pending());
        if let Err(error) = serving.await {
            tracing::error!(cause = root_cause(&error), "no longer listening for the other members");
        }
    }
    pending().await
}

struct Service(Arc<Shared>);

impl Service {
    /// Admits a caller that has a certificate in its name, and the cluster key.
    fn identify(&self, request: Request<Call>) -> Result<Call, Status> {
        let me = &self.0.me.name;
        let chain = request.peer_certs();
        let call = request.into_inner();
        if !chain
            .as_ref()
            .and_then(|chain| chain.first())
            .is_some_and(|own| certs::bears_name(own, &call.caller))
        {
            return Err(Status::unauthenticated("the caller's certificate doesn't bear its name"));
        }
        if call.format > FORMAT {
            return Err(Status::unimplemented(format!("{me} runs an older tango: upgrade it")));
        }
        if !call.key_proof[..].try_into().is_ok_and(|proof| Secret::new(proof) == self.0.links.key_proof) {
            return Err(Status::unauthenticated(format!("{me} has another cluster key")));
        }
        Ok(call)
    }

    /// Admits only a member of this cluster that means to call this member, and not one that it replaced.
    fn admit(&self, request: Request<Call>) -> Result<Vec<u8>, Status> {
        let (shared, me) = (&self.0, &self.0.me.name);
        let call = self.identify(request)?;
        let logged =
            shared.running().map(|raft| raft.server_metrics().borrow_watched().membership_config.clone());
        let roster = shared.roster.borrow();
        let ours =
            roster.as_ref().filter(|ours| call.cluster_id == ours.cluster.0 && call.callee_id == shared.id);
        let ours = ours.ok_or_else(|| Status::failed_precondition(format!("{me} is not in that cluster")))?;
        // A member can lead before this one has learnt that its joining was committed.
        let later =
            logged.as_ref().filter(|logged| logged.log_id().is_some_and(|made| made.index > ours.index));
        match ours.members.get(&call.caller_id).or_else(|| later?.get_node(&call.caller_id)) {
            Some(member) if member.name == call.caller => Ok(call.body),
            _ => Err(Status::permission_denied(format!("{me} doesn't know the caller as a member"))),
        }
    }

    fn for_raft<T: DeserializeOwned>(&self, request: Request<Call>) -> Result<(Raft, T), Status> {
        let body = self.admit(request)?;
        let raft = self.0.running().ok_or_else(|| self.unavailable())?;
        Ok((
            raft,
            serde_json::from_slice(&body).map_err(|error| Status::invalid_argument(error.to_string()))?,
        ))
    }

    fn unavailable(&self) -> Status {
        Status::unavailable(self.0.fault.borrow().as_deref().unwrap_or("it is starting"))
    }
}

fn reply(result: Result<impl Serialize, impl Display>) -> Answer {
    let body = result.map_err(|error| Status::unavailable(error.to_string()))?;
    Ok(Response::new(Reply { body: envelope::json(&body) }))
}

#[tonic::async_trait]
impl Cluster for Service {
    async fn probe(&self, request: Request<Call>) -> Answer {
        self.identify(request)?;
        let joined = self.0.roster.borrow().is_some();
        // An id that isn't on disk must not get into a roster, and a member that can't vote must not seem to.
        if !*self.0.stored.borrow() || (joined && self.0.running().is_none()) {
            return Err(self.unavailable());
        }
        reply(Ok::<_, Infallible>(self.0.report().ok_or_else(|| self.unavailable())?))
    }

    async fn pre_vote(&self, request: Request<Call>) -> Answer {
        let (raft, request) = self.for_raft(request)?;
        reply(raft.pre_vote(request).await)
    }

    async fn vote(&self, request: Request<Call>) -> Answer {
        let (raft, request) = self.for_raft(request)?;
        reply(raft.vote(request).await)
    }

    async fn append(&self, request: Request<Call>) -> Answer {
        let (raft, Append { request, leading }) = self.for_raft(request)?;
        let leader = request.vote.leader_id.node_id;
        let response = raft.append_entries(request).await;
        if let (Some(applied), Ok(AppendEntriesResponse::Success | AppendEntriesResponse::Conflict)) =
            (leading, &response)
        {
            let quorum = self.0.status.borrow().quorum;
            self.0.heard.send_if_modified(|heard| {
                let last = heard.replace(Heard { leader, at: Instant::now(), applied });
                // A heartbeat that changes nothing needn't wake the monitor.
                !quorum || last.is_none_or(|last| last.leader != leader)
            });
        }
        reply(response)
    }

    async fn snapshot(&self, request: Request<Call>) -> Answer {
        let (raft, (vote, applied)): (_, (Vote, Arc<Applied>)) = self.for_raft(request)?;
        reply(raft.install_full_snapshot(vote, applied.into_snapshot()).await)
    }

    async fn transfer_leader(&self, request: Request<Call>) -> Answer {
        let (raft, request) = self.for_raft(request)?;
        reply(raft.handle_transfer_leader(request).await)
    }

    async fn submit(&self, request: Request<Call>) -> Answer {
        let (raft, request) = self.for_raft(request)?;
        reply(Ok::<_, Infallible>(submit::serve(&self.0, &raft, request).await))
    }

    async fn ask(&self, request: Request<Call>) -> Answer {
        let body = self.0.ask(self.admit(request)?).await.map_err(Status::unavailable)?;
        Ok(Response::new(Reply { body }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ClusterKey;
    use crate::certs::Authority;
    use crate::raft::net::{Links, probe};
    use crate::raft::store::Store;
    use crate::raft::{Member, Options};

    /// A member that skips the checks of its own credentials that `Cluster::open` makes.
    fn member(me: &Member, tls: &Tls) -> Arc<Shared> {
        let (directory, key) = (tempfile::tempdir().unwrap(), ClusterKey::new(Secret::new([1; 32])));
        let links = Links::new(me, Some(tls), &key);
        let options =
            Options { name: me.name.clone(), state_dir: directory.path().into(), key, network: None };
        let (directory, contents) = Store::load(&options).unwrap();
        let shared = Shared::new(options, me.clone(), Store::start(directory, contents).unwrap(), links);
        shared.stored.send_replace(true);
        Arc::new(shared)
    }

    #[tokio::test]
    async fn a_caller_needs_this_edges_certificate_in_its_own_name() {
        let authority = Authority::generate().unwrap();
        let tls = |name| authority.issue(name).unwrap();
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &tls("x1")).unwrap();
        let x1 = Member { name: "x1".into(), address: listener.socket.local_addr().unwrap() };
        let x2 = Member { name: "x2".into(), ..x1.clone() };
        let callee = member(&x1, &tls("x1"));
        tokio::spawn(async move { serve(&callee, Some(listener)).await });

        let refusal = probe(&member(&x2, &tls("x3")), &x1).await.unwrap_err();
        assert!(refusal.contains("doesn't bear its name"), "{refusal}");
        let foreign = Tls { ca: tls("x2").ca, ..Authority::generate().unwrap().issue("x2").unwrap() };
        probe(&member(&x2, &foreign), &x1).await.unwrap_err();
        probe(&member(&x2, &tls("x2")), &x1).await.unwrap();
    }
}
