//! BGP: every gateway keeps its own GoBGP in line with the replicated record, and the active runs discovery.

mod documents;
pub(crate) mod messages;
mod responder;
mod routing;
mod searcher;
mod snapshot;
mod speaker;
pub mod watchdog;

use std::sync::Arc;

pub use snapshot::Snapshot;
pub use speaker::Health;
use tango_bgp_adapter::gobgp::GoBgp;
use tango_consensus::raft::{Cluster, ProposeError};
use tango_proto::peer::Discovery;
use tokio::sync::{mpsc, watch};

use crate::daemon::{Routing, Wiring};
use crate::tenancy::Delegated;

/// Reports that may wait for the searcher. Any more are dropped, and asked for again.
const REPORT_QUEUE: usize = 256;

/// A handle for the admin API. Cheap to clone.
#[derive(Clone)]
pub struct Bgp {
    cluster: Cluster,
    snapshot: snapshot::Receiver,
    health: watch::Receiver<Option<Health>>,
}

pub fn start(
    wiring: &Wiring,
    routing: watch::Sender<Option<Arc<Routing>>>,
    to_peers: mpsc::Sender<(String, Discovery)>,
    from_peers: mpsc::Receiver<(String, Discovery)>,
    delegated: watch::Receiver<Delegated>,
) -> Bgp {
    let gateway = &wiring.config.gateway;
    let gobgp = gateway.gobgp.as_deref().filter(|_| !gateway.witness).map(GoBgp::new);
    let snapshot = snapshot::follow(wiring);
    let health = speaker::start(wiring, gobgp.clone(), snapshot.clone(), delegated);
    let (reports, reports_out) = mpsc::channel(REPORT_QUEUE);

    tokio::spawn(routing::publish(snapshot.clone(), health.clone(), routing));
    let responder = responder::Responder {
        gobgp,
        snapshot: snapshot.clone(),
        health: health.clone(),
        to_peers: to_peers.clone(),
    };
    tokio::spawn(responder.run(from_peers, reports));
    let searcher = searcher::Searcher {
        wiring: wiring.clone(),
        snapshot: snapshot.clone(),
        health: health.clone(),
        to_peers,
    };
    tokio::spawn(searcher.run(reports_out));
    Bgp { cluster: wiring.cluster.clone(), snapshot, health }
}

impl Bgp {
    /// `None` until there are settings.
    pub fn snapshot(&self) -> Option<Arc<Snapshot>> {
        self.snapshot.borrow().clone()
    }

    /// This gateway's GoBGP. `None` until it has been tried.
    pub fn health(&self) -> Option<Health> {
        self.health.borrow().clone()
    }

    /// Whether discovery has nothing left to do, which also holds where it is off.
    pub fn is_done(&self) -> bool {
        self.snapshot().is_some_and(|snapshot| snapshot.record.is_done(&snapshot.setup))
    }

    /// What keeps BGP or discovery from working, each with its remedy.
    pub fn problems(&self) -> Vec<String> {
        let replicated = self.snapshot().and_then(|snapshot| snapshot.problem.clone());
        replicated.into_iter().chain(self.health().into_iter().flat_map(|health| health.problems)).collect()
    }

    /// Starts the searches with these peers over, in both directions. Any member may ask.
    pub async fn rerun(&self, peers: &[String]) -> Result<(), ProposeError> {
        let command = documents::request_searches(&self.cluster.state().borrow(), peers);
        self.cluster.propose(command).await
    }
}
