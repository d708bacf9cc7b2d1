//! The replicated documents of passive steering. Only the active writes them.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use serde::Deserialize;
use serde_json::{Value, json};
use tango_consensus::state::{Command, State, Write};
use tango_passive::control::Record;

const ALL: &str = "passive/";
/// The key of the selector's hash, which puts a flow in the same slot on every gateway.
const KEY: &str = "passive/key";
/// Followed by a prefix: that destination's [`Record`]. A step writes only what it changes.
const SLOTS: &str = "passive/slots/";
/// For each upstream that has overrun its capacity, the share of it that is planned for.
const TRIMS: &str = "passive/trims";

pub(super) fn trims(state: &State) -> BTreeMap<String, f64> {
    state.documents.get(TRIMS).and_then(|held| BTreeMap::deserialize(&*held.value).ok()).unwrap_or_default()
}

/// `None` if these are committed.
pub(super) fn replace_trims(state: &State, wanted: BTreeMap<String, f64>) -> Option<Write> {
    (wanted != trims(state)).then(|| Write {
        name: TRIMS.into(),
        replaces: None,
        value: Some(Arc::new(json!(wanted))),
    })
}

pub(crate) fn key(state: &State) -> Option<u64> {
    state.documents.get(KEY)?.value.as_u64()
}

pub(crate) fn record(state: &State, prefix: IpNet) -> Option<&Arc<Value>> {
    Some(&state.documents.get(&format!("{SLOTS}{prefix}"))?.value)
}

/// Writes these records, and a key if there is none.
pub(super) fn writes(state: &State, records: Vec<(IpNet, Record)>) -> Vec<Write> {
    let write = |name, replaces, value| Write { name, replaces, value: Some(Arc::new(value)) };
    let fresh = || write(KEY.into(), Some(state.version(KEY)), json!(rand::random::<u64>()));
    let records =
        records.into_iter().map(|(prefix, record)| write(format!("{SLOTS}{prefix}"), None, json!(record)));
    records.chain(key(state).is_none().then(fresh)).collect()
}

/// Deletes the records of destinations that are not steered.
pub(super) fn deletions(state: &State, is_steered: impl Fn(IpNet) -> bool) -> Vec<Write> {
    let is_stale = |name: &&String| {
        name.strip_prefix(SLOTS).is_some_and(|prefix| !prefix.parse().is_ok_and(&is_steered))
    };
    state.documents.keys().filter(is_stale).map(delete).collect()
}

pub(super) fn clear(state: &State) -> Command {
    let writes = state.documents.keys().filter(|name| name.starts_with(ALL)).map(delete).collect();
    Command::Write { by: Some(state.tenure()), writes }
}

fn delete(name: impl Into<String>) -> Write {
    Write { name: name.into(), replaces: None, value: None }
}
