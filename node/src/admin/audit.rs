//! Who changed what. The latest entries are replicated; each is also an event, and so in the member's log.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Deserialize;
use serde_json::json;
use tango_consensus::raft::ProposeError;
use tango_consensus::state::{Command, Rejection, State, Write};
use tango_proto::admin::{Audit, AuditEntry, Difference};

use super::caller::Author;
use super::change::ATTEMPTS;
use crate::daemon::Wiring;

const DOCUMENT: &str = "audit";
// The whole document is written with each entry, so these bound the cost of a change.
const MOST_ENTRIES: usize = 100;
const MOST_DIFFERENCES: usize = 16;
const MOST_VALUE_BYTES: usize = 120;

pub(super) fn read(state: &State) -> Audit {
    state.documents.get(DOCUMENT).and_then(|held| Audit::deserialize(&*held.value).ok()).unwrap_or_default()
}

pub(super) fn entry(
    wiring: &Wiring,
    author: &Author,
    action: &str,
    differences: &[Difference],
) -> AuditEntry {
    let shorten = |value: &Option<String>| {
        let value = value.as_ref()?;
        let end = value.floor_char_boundary(MOST_VALUE_BYTES);
        Some(format!("{}{}", &value[..end], if end < value.len() { "..." } else { "" }))
    };
    let kept = differences.iter().take(MOST_DIFFERENCES);
    AuditEntry {
        time: super::events::timestamp(SystemTime::now()),
        gateway: wiring.config.gateway.name.clone(),
        author: author.0.clone(),
        action: match differences.len() {
            count if count > MOST_DIFFERENCES => {
                format!("{action} (the first {MOST_DIFFERENCES} of {count} differences)")
            }
            _ => action.into(),
        },
        differences: kept
            .map(|d| Difference { setting: d.setting.clone(), old: shorten(&d.old), new: shorten(&d.new) })
            .collect(),
    }
}

/// The write that adds an entry, to be committed together with the change that it describes.
pub(super) fn append(state: &State, entry: AuditEntry) -> Write {
    let mut audit = read(state);
    audit.entries.push(entry);
    audit.entries.drain(..audit.entries.len().saturating_sub(MOST_ENTRIES));
    Write {
        name: DOCUMENT.into(),
        replaces: Some(state.version(DOCUMENT)),
        value: Some(Arc::new(json!(audit))),
    }
}

pub(super) fn announce(wiring: &Wiring, entry: &AuditEntry) {
    let settings: Vec<_> = entry.differences.iter().map(|difference| difference.setting.as_str()).collect();
    let detail = if settings.is_empty() { String::new() } else { format!(": {}", settings.join(", ")) };
    wiring.events.emit("audit", None, format!("{}: {}{detail}", entry.author, entry.action));
}

/// Records an action that is done and is no write of settings. Without a quorum only the log has it.
pub(super) async fn record(wiring: &Wiring, author: &Author, action: &str) {
    let entry = entry(wiring, author, action, &[]);
    announce(wiring, &entry);
    for _ in 0..ATTEMPTS {
        if !wiring.cluster.status().borrow().quorum {
            return;
        }
        let writes = vec![append(&wiring.cluster.state().borrow(), entry.clone())];
        let outcome = wiring.cluster.propose(Command::Write { by: None, writes }).await;
        if !matches!(outcome, Err(ProposeError::Rejected(Rejection::Conflict(_)))) {
            return;
        }
    }
}
