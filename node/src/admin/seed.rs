//! From the config file's shared sections to the replicated settings.
//!
//! The cluster remembers what each member's file said when it last started, and a start applies only what has
//! been edited since. So an edit takes effect on a restart, and an old file undoes no change made since.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tango_consensus::raft::ProposeError;
use tango_consensus::state::{Command, State, Write};
use tonic::Status;

use super::caller::Author;
use super::change::{Plan, in_force};
use crate::config::{Settings, carry_edits, differences};
use crate::daemon::Wiring;

const RETRY: Duration = Duration::from_millis(100);

/// Returns once the file's edits are committed or refused, however long the quorum takes to come.
pub async fn seed(wiring: Wiring) {
    let Some(file) = &wiring.config.settings else { return };
    let author = Author(format!("file {}", wiring.config.file.display()));
    let mut status = wiring.cluster.status();
    while status.wait_for(|status| status.quorum && status.caught_up).await.is_ok() {
        let state = wiring.cluster.state().borrow().clone();
        let plan = match pending(&wiring, &state) {
            Ok(None) => return note_differences(&wiring, file),
            Ok(Some(plan)) => plan,
            Err(refusal) => return wiring.events.emit("settings_refused", None, refused(&wiring, &refusal)),
        };
        let remember =
            Write { name: record_name(&wiring), replaces: None, value: Some(Arc::new(json!(file))) };
        match plan.commit(&wiring, &state, (&author, "start"), Some(remember)).await {
            Ok(_) => {}
            Err(error @ ProposeError::Invalid(_)) => {
                return wiring.events.emit("settings_refused", None, error.to_string());
            }
            Err(_) => {
                tokio::time::sleep(RETRY).await;
                // The write may have been committed after all, which the next look must see.
                let _ = wiring.cluster.propose(Command::Write { by: None, writes: Vec::new() }).await;
            }
        }
    }
}

/// Stands for as long as the file has edits that can't be applied.
pub(super) fn alarm(wiring: &Wiring, state: &State) -> Option<String> {
    pending(wiring, state).err().map(|refusal| refused(wiring, &refusal))
}

fn refused(wiring: &Wiring, refusal: &Status) -> String {
    let file = wiring.config.file.display();
    format!(
        "the edits to {file} don't fit the cluster's settings (see `tango settings`), so {}",
        refusal.message()
    )
}

/// What this member's file still has to contribute.
fn pending(wiring: &Wiring, state: &State) -> Result<Option<Plan>, Status> {
    let Some(file) = &wiring.config.settings else { return Ok(None) };
    if state.version(Settings::DOCUMENT) == 0 {
        return Plan::new(wiring, state, file.clone()).map(Some);
    }
    let before =
        state.documents.get(&record_name(wiring)).and_then(|held| Settings::deserialize(&*held.value).ok());
    if before.as_ref() == Some(file) {
        return Ok(None);
    }
    let running = in_force(state)?;
    // A member that starts for the first time has edited nothing.
    let edited = carry_edits(before.as_ref().unwrap_or(file), file, &running);
    let malformed =
        || Status::invalid_argument("nothing was changed: use `tango apply` to replace them whole");
    Plan::new(wiring, state, edited.ok_or_else(malformed)?).map(Some)
}

fn record_name(wiring: &Wiring) -> String {
    record_of(&wiring.config.gateway.name)
}

/// The document that holds a member's file as it was at its last start.
pub(super) fn record_of(member: &str) -> String {
    format!("file/{member}")
}

fn note_differences(wiring: &Wiring, file: &Settings) {
    let running = Settings::committed(&wiring.cluster.state().borrow()).ok().flatten();
    let count = differences(running.as_ref(), file).len();
    if count > 0 {
        let file = wiring.config.file.display();
        let message = format!(
            "the cluster's settings are in force, and {count} of them differ from {file}: `tango apply --dry-run` shows which"
        );
        wiring.events.emit("settings_differ", None, message);
    }
}
