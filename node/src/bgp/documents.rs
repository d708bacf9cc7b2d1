//! The replicated documents of BGP and discovery.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tango_bgp_adapter::discovery::Record;
use tango_consensus::state::{Command, State, Write};
use tango_wire::Tenure;

/// The [`Record`]. Only the active writes it.
pub(super) const RECORD: &str = "bgp";
/// For each peer, how many searches the operator has asked for.
pub(super) const REQUESTS: &str = "bgp/requests";

/// A document that doesn't exist reads as the default.
pub(super) fn read<T: DeserializeOwned + Default>(state: &State, name: &str) -> Result<T, serde_json::Error> {
    state.documents.get(name).map_or_else(|| Ok(T::default()), |document| T::deserialize(&*document.value))
}

pub(super) fn requests(state: &State) -> BTreeMap<String, u64> {
    read(state, REQUESTS).unwrap_or_default()
}

pub(super) fn request_searches(state: &State, peers: &[String]) -> Command {
    let mut requests = requests(state);
    for peer in peers {
        *requests.entry(peer.clone()).or_default() += 1;
    }
    write(None, REQUESTS.into(), Some(state.version(REQUESTS)), json!(requests))
}

pub(super) fn replace_record(by: Tenure, version: u64, record: &Record) -> Command {
    write(Some(by), RECORD.into(), Some(version), json!(record))
}

/// The ledger's revision that a gateway's GoBGP last held. `None` if the gateway has never announced.
pub(super) fn applied(state: &State, gateway: &str) -> Option<u32> {
    read(state, &applied_by(gateway)).ok().flatten()
}

pub(super) fn acknowledge(gateway: &str, revision: u32) -> Command {
    write(None, applied_by(gateway), None, json!(revision))
}

fn applied_by(gateway: &str) -> String {
    format!("bgp/applied/{gateway}")
}

fn write(by: Option<Tenure>, name: String, replaces: Option<u64>, value: Value) -> Command {
    Command::Write { by, writes: vec![Write { name, replaces, value: Some(Arc::new(value)) }] }
}
