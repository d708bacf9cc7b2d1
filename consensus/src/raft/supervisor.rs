//! A member's life: store, join, run Raft, and after a storage fault wait for the disk and run it again.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep};
use tracing::info;

use super::machine::Applied;
use super::pace::{Pace, Sight};
use super::shared::Shared;
use super::types::{self, Raft};
use super::{founding, net};

const RETRY: Duration = Duration::from_millis(500);

pub(super) async fn run(shared: &Arc<Shared>, state_dir: &Path) -> Infallible {
    settle(shared, state_dir).await;
    shared.stored.send_replace(true);
    if shared.roster.borrow().is_none() {
        shared.store.defer(founding::enter(shared).await);
        settle(shared, state_dir).await;
        let (roster, applied) = shared.store.read(|contents| (contents.joined.clone(), contents.replay()));
        shared.machine.update(|held: &mut Applied| *held = applied);
        shared.roster.send_replace(roster);
    }
    let mut stretch = 1;
    loop {
        let cause = match run_raft(shared, stretch).await {
            Ok(next) => {
                info!(times = next, "changing the election timeouts to suit this cluster's speed");
                stretch = next;
                settle(shared, state_dir).await;
                continue;
            }
            Err(cause) => cause,
        };
        // The disk's own error says more than openraft's wrapping of it.
        let fault = shared.store.sync().await.map_or_else(|error| unwritable(state_dir, &error), |()| cause);
        shared.fault.send_replace(Some(fault));
        sleep(RETRY).await;
        settle(shared, state_dir).await;
    }
}

/// Waits until the disk holds all that memory does. Raft assumes that of whatever it reads as it starts.
async fn settle(shared: &Shared, state_dir: &Path) {
    while let Err(error) = shared.store.sync().await {
        shared.fault.send_replace(Some(unwritable(state_dir, &error)));
        sleep(RETRY).await;
    }
    shared.fault.send_replace(None);
}

fn unwritable(state_dir: &Path, error: &std::io::Error) -> String {
    format!("can't write to {}: {error}. This member resumes by itself once it can", state_dir.display())
}

/// Runs Raft until its timeouts need another stretch, or until it fails.
async fn run_raft(shared: &Arc<Shared>, stretch: u64) -> Result<u64, String> {
    let (config, network) = (types::config(stretch), net::Dialer(shared.clone()));
    let raft = Raft::new(shared.id, config, network, shared.store.clone(), shared.machine.clone()).await;
    let raft = raft.map_err(|fatal| format!("Raft can't start: {fatal}"))?;
    shared.raft.send_replace(Some(raft.clone()));
    let sole_voter = shared.machine.applied.borrow().membership.voter_ids().eq([shared.id]);
    if sole_voter {
        // A failure to take this shows in the metrics below.
        let _ = raft.trigger().elect(false).await;
    }
    // A lone gateway has nobody to time out on or to send heartbeats to.
    raft.runtime_config().tick(!(sole_voter && shared.links.is_lone()));

    let next = watch_pace(shared, &raft, stretch).await;
    stop(shared).await;
    next.ok_or_else(|| match &raft.metrics().borrow_watched().running_state {
        Err(fatal) => format!("Raft stopped and is starting again: {fatal}"),
        Ok(()) => "Raft stopped and is starting again".into(),
    })
}

/// `None` when Raft has stopped, for any reason.
async fn watch_pace(shared: &Shared, raft: &Raft, stretch: u64) -> Option<u64> {
    let (mut server, mut status) = (raft.server_metrics(), shared.status.subscribe());
    let look = || {
        let term = shared.store.read(|contents| contents.vote.map_or(0, |vote| vote.leader_id.term));
        let status = shared.status.borrow();
        Sight { at: Instant::now(), term, quorum: status.quorum, leading: status.leading }
    };
    let mut pace = Pace::new(stretch, look());
    loop {
        tokio::select! {
            changed = server.changed() => changed.ok()?,
            _ = status.changed() => {}
            () = sleep(Duration::from_secs(5)), if stretch > 1 => {}
        }
        if let Some(next) = pace.review(look()) {
            return Some(next);
        }
    }
}

pub(super) async fn stop(shared: &Shared) {
    if let Some(raft) = shared.raft.send_replace(None) {
        // An error says that it had stopped already.
        let _ = raft.shutdown().await;
    }
}
