//! Keeping circuits and reservations in the replicated state.

use std::sync::{Arc, OnceLock};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tango_consensus::ClusterKey;
use tango_consensus::state::{Sealed, State, Write};
use tango_wire::Secret;

pub(super) trait Document: Clone + Default + PartialEq + Serialize + DeserializeOwned {
    const NAME: &'static str;
}

/// A document that only the active writes. It acts on `live` at once, and vouches only for `committed`.
#[derive(Default)]
pub(super) struct Replicated<T> {
    pub live: T,
    pub committed: T,
    source: Option<Arc<Value>>,
}

impl<T: Document> Replicated<T> {
    /// One that can't be read counts as empty: holders order again, and waypoints grant again.
    pub(super) fn follow(&mut self, state: &State) {
        let source = state.documents.get(T::NAME).map(|document| &document.value);
        if source.map(Arc::as_ptr) != self.source.as_ref().map(Arc::as_ptr) {
            self.committed = source.and_then(|value| T::deserialize(&**value).ok()).unwrap_or_default();
            self.source = source.cloned();
        }
    }

    /// Drops what has not been committed.
    pub(super) fn revert(&mut self) {
        if self.live != self.committed {
            self.live = self.committed.clone();
        }
    }

    pub(super) fn write(&self) -> Option<Write> {
        let value = (self.live != self.committed).then(|| Arc::new(json!(self.live)));
        value.is_some().then(|| Write { name: T::NAME.into(), replaces: None, value })
    }
}

/// A segment's key. It is stored sealed, and opened once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Key {
    sealed: Sealed,
    #[serde(skip)]
    opened: OnceLock<Option<Secret>>,
}

impl Key {
    pub(super) fn new(secret: Secret, cluster: &ClusterKey) -> Self {
        Self { sealed: cluster.seal(secret.expose()), opened: Some(secret).into() }
    }

    /// `None` if it was sealed under a cluster key that is gone.
    pub(super) fn open(&self, cluster: &ClusterKey) -> Option<&Secret> {
        let open = || Some(Secret::new(cluster.open(&self.sealed).ok()?[..].try_into().ok()?));
        self.opened.get_or_init(open).as_ref()
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.sealed == other.sealed
    }
}
