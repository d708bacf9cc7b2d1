//! Joins [`tango_tenancy`] to the cluster. Nothing of it runs on an edge that has never had a tenant.

mod describe;
mod task;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use tango_bgp_adapter::guard::tenants::Approved;
use tango_consensus::state::State;
use tango_proto::admin as api;
use tango_tenancy::Gate;
use tokio::sync::watch;

use crate::daemon::Wiring;
use crate::forwarding::Forwarding;

/// The name of the replicated [`tango_tenancy::Record`]. Only the active writes it.
pub(crate) const RECORD: &str = "tenancy";

/// What every gateway's GoBGP is to announce for tenants.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delegated {
    /// Of the record that this comes from.
    pub version: u64,
    pub approved: Arc<Approved>,
    /// By exit.
    pub neighbours: BTreeMap<u8, IpAddr>,
}

#[derive(Clone, Debug, Default)]
pub struct View {
    /// `None` on an edge with no tenants.
    pub status: Option<api::Tenancy>,
    pub alarms: Vec<String>,
}

#[derive(Clone)]
pub struct Tenancy {
    pub delegated: watch::Receiver<Delegated>,
    pub view: watch::Receiver<View>,
}

/// A witness has no `gate`, and only describes the record.
pub fn start(wiring: &Wiring, forwarding: Forwarding, gate: Option<Arc<Gate>>) -> Tenancy {
    let (delegated, view) = (watch::Sender::default(), watch::Sender::default());
    let handle = Tenancy { delegated: delegated.subscribe(), view: view.subscribe() };
    tokio::spawn(task::Task::new(wiring.clone(), forwarding, gate, delegated, view).run());
    handle
}

/// By tenant: the address from which a gateway connects to its router. Each gateway writes its own.
pub(crate) fn addresses(state: &State, gateway: &str) -> BTreeMap<String, IpAddr> {
    let document = state.documents.get(&addresses_of(gateway));
    document.and_then(|document| serde::Deserialize::deserialize(&*document.value).ok()).unwrap_or_default()
}

fn addresses_of(gateway: &str) -> String {
    format!("{RECORD}/addresses/{gateway}")
}
