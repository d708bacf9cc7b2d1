//! The replicated settings, parsed once for each change.

use std::sync::Arc;

use tango_consensus::raft::Cluster;
use tokio::sync::watch;

use super::Events;
use crate::config::Settings;

/// Settings that this release can't read leave the last good ones in force.
pub(super) fn follow(cluster: &Cluster, events: Events) -> watch::Receiver<Option<Arc<Settings>>> {
    let (settings, receiver) = watch::channel(None);
    let mut state = cluster.state();
    tokio::spawn(async move {
        let mut version = 0;
        while let Ok(state) =
            state.wait_for(|s| s.version(Settings::DOCUMENT) != version).await.map(|s| s.clone())
        {
            version = state.version(Settings::DOCUMENT);
            match Settings::committed(&state) {
                Ok(parsed) => drop(settings.send_replace(parsed.map(Arc::new))),
                Err(error) => events.emit(
                    "settings_unreadable",
                    None,
                    format!(
                        "version {version} of the settings is unreadable ({error}): upgrade this gateway"
                    ),
                ),
            }
        }
    });
    receiver
}
