//! How other tasks reach the forwarding task, on this gateway or on the active.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tango_consensus::raft::Cluster;
use tokio::sync::{mpsc, oneshot};

use super::View;

/// A handshake, both edges' commits and the switch take a few round trips. This allows for retries.
const REKEY_PATIENCE: Duration = Duration::from_secs(10);
const VIEW_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    View,
    Atlas,
    Rekey { peer: String },
}

/// The view after the request, or the reason for refusing it.
pub(super) type Reply = Result<View, String>;

#[derive(Clone)]
pub struct Forwarding {
    pub(super) gateway: String,
    pub(super) cluster: Cluster,
    pub(super) requests: mpsc::Sender<(Request, oneshot::Sender<Reply>)>,
}

impl Forwarding {
    /// This gateway's own view. A witness's is empty.
    pub async fn local_view(&self) -> View {
        self.ask_here(Request::View).await.unwrap_or_default()
    }

    /// The active's view, or this gateway's own if the active doesn't answer.
    pub async fn view(&self) -> View {
        match tokio::time::timeout(VIEW_PATIENCE, self.ask_active(Request::View)).await {
            Ok(Ok(view)) => view,
            _ => self.local_view().await,
        }
    }

    pub async fn atlas(&self) -> Result<tango_proto::admin::Atlas, String> {
        let view = self.ask_active(Request::Atlas).await?;
        view.atlas.filter(|_| view.live).ok_or_else(|| "a failover is under way: try again".into())
    }

    /// Returns the generation of the new session, once this edge sends in it.
    pub async fn rekey(&self, peer: &str) -> Result<u64, String> {
        let generation = |view: View| {
            view.peers
                .into_iter()
                .find(|listed| listed.name == peer)?
                .session
                .map(|session| session.generation)
        };
        let before = generation(self.ask_active(Request::Rekey { peer: peer.into() }).await?);
        let switched = async {
            loop {
                tokio::time::sleep(Duration::from_millis(50)).await;
                match generation(self.view().await) {
                    Some(after) if Some(after) > before => return after,
                    _ => {}
                }
            }
        };
        tokio::time::timeout(REKEY_PATIENCE, switched).await.map_err(|_| {
            format!("{peer} has not completed a handshake; the present keys stay in use. See `tango events`")
        })
    }

    /// Answers the other members' requests, for as long as the cluster passes them on.
    pub(super) async fn answer_members(self) {
        let Some(mut calls) = self.cluster.calls() else { return };
        while let Some((request, answer)) = calls.recv().await {
            let reply = match serde_json::from_slice(&request) {
                Ok(request) => self.ask_here(request).await,
                Err(error) => Err(format!("{} doesn't know this request: {error}", self.gateway)),
            };
            // The caller may have given up.
            let _ = answer.send(serde_json::to_vec(&reply).unwrap_or_default());
        }
    }

    async fn ask_active(&self, request: Request) -> Reply {
        let appointment = self.cluster.state().borrow().appointment.clone();
        let active = appointment.ok_or("the edge has no active gateway yet")?.holder.gateway;
        if active == self.gateway {
            return self.ask_here(request).await;
        }
        let failed =
            |error: &dyn std::fmt::Display| format!("can't ask the active gateway {active}: {error}");
        let request = serde_json::to_vec(&request).map_err(|error| failed(&error))?;
        let reply = self.cluster.call(&active, request).await.map_err(|error| failed(&error))?;
        serde_json::from_slice(&reply).map_err(|error| failed(&error))?
    }

    async fn ask_here(&self, request: Request) -> Reply {
        let stopped = || format!("{} does not forward", self.gateway);
        let (reply, answer) = oneshot::channel();
        self.requests.send((request, reply)).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }
}
