//! Backups: the replicated state alone, with nothing of the cluster that held it.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::OpenError;
use super::envelope::{self, Flaw};
use super::store::{Contents, Directory};
use crate::ClusterKey;
use crate::state::{Sealed, State};

#[derive(Serialize, Deserialize)]
struct Backup {
    key_check: Sealed,
    state: Arc<State>,
}

pub(super) fn make(state: Arc<State>, key: &ClusterKey) -> Vec<u8> {
    envelope::wrap("backup", &Backup { key_check: key.seal(&[]), state })
}

/// Prepares `state_dir` so that the member that starts there founds a new cluster from `backup`, once all the
/// other members that it lists are running and empty. Blocks, and refuses a directory that holds any state.
pub fn restore(state_dir: &Path, backup: &[u8], key: &ClusterKey) -> Result<(), OpenError> {
    let Backup { key_check, mut state } = envelope::unwrap("backup", backup).map_err(|flaw| match flaw {
        Flaw::Newer(found) => OpenError::Newer { what: "the backup".into(), found },
        Flaw::Broken(cause) => OpenError::BadBackup(cause),
    })?;
    key.open(&key_check).map_err(|_| OpenError::WrongKey("the backup".into()))?;
    let (mut directory, held) = Directory::open(state_dir)?;
    if held.is_some_and(|held| held.joined.is_some() || held.restored.is_some()) {
        return Err(OpenError::Occupied(state_dir.into()));
    }
    // A drain is about a machine of the old cluster, and could keep the new one from having an active.
    Arc::make_mut(&mut state).drained.clear();
    let contents = Contents { restored: Some(state), ..Contents::empty(key) };
    directory.rewrite(&contents).map_err(|cause| OpenError::Io { path: state_dir.into(), cause })
}
