//! The replicated state machine. Applying a command is pure, so every member reaches the same state.
//!
//! These types are the stored format: a new field needs a default, and no field changes its meaning.

mod appointment;
mod peer;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use appointment::{Appointment, COLD_START_MARGIN, Cause, Holder};
pub use peer::{Anchor, Checkpoint, Path, PeerChange, PeerState, Record, Sealed, Session};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tango_wire::{PeerId, Tenure};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// `None` until the first tenure.
    pub appointment: Option<Appointment>,
    /// Gateways that an operator has taken out of the succession.
    pub drained: BTreeSet<String>,
    /// By name.
    pub peers: BTreeMap<String, Arc<PeerState>>,
    /// State that the cluster stores without interpreting it, such as the edge's settings, by name.
    pub documents: BTreeMap<String, Document>,
    peers_added: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Document {
    /// Starts at 1 and grows with each write.
    pub version: u64,
    pub value: Arc<Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Begins a tenure for a gateway, unless the edge has moved on from tenure `after`. `cold` says that the
    /// gateway doesn't have the edge's clock, so that the edge starts a new one, with fresh keys.
    Appoint {
        after: Tenure,
        holder: Holder,
        cold: bool,
        cause: Cause,
    },
    /// Begins another tenure for the active, higher than `above` too, unless it has moved on from `after`.
    Renew {
        after: Tenure,
        above: Tenure,
    },
    Drain {
        gateway: String,
        drained: bool,
    },
    /// Does nothing if the peer exists.
    AddPeer {
        name: String,
    },
    /// Begins another tenure too, so that the peer's cursors don't start over if it is added again.
    RemovePeer {
        id: PeerId,
    },
    /// Changes made by the active during tenure `by`. Those for a peer that is gone are dropped.
    ChangePeers {
        by: Tenure,
        changes: Vec<(PeerId, PeerChange)>,
    },
    /// All of the writes or none. With `by`, only while the gateway that held that tenure is still active.
    Write {
        by: Option<Tenure>,
        writes: Vec<Write>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub name: String,
    /// The version that the writer read, which is 0 for a document that doesn't exist. `None` overwrites.
    pub replaces: Option<u64>,
    /// `None` deletes.
    pub value: Option<Arc<Value>>,
}

/// Why a committed command changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Rejection {
    #[error("the edge has moved on to tenure {0}")]
    Superseded(Tenure),
    #[error("the edge has used all its tenures: give it a new identity and empty state")]
    TenuresExhausted,
    #[error("{0} changed in the meantime: read it and try again")]
    Conflict(String),
}

impl State {
    pub fn tenure(&self) -> Tenure {
        self.appointment.as_ref().map_or(Tenure::NONE, |appointment| appointment.tenure)
    }

    /// The version of a document, or 0 if it doesn't exist.
    pub fn version(&self, document: &str) -> u64 {
        self.documents.get(document).map_or(0, |document| document.version)
    }

    /// A rejected command leaves the state as it was.
    pub fn apply(&mut self, command: Command) -> Result<(), Rejection> {
        match command {
            Command::Appoint { after, holder, cold, cause } => self.appoint(after, holder, cold, cause)?,
            Command::Renew { after, above } => self.renew(after, above)?,
            Command::Drain { gateway, drained: true } => drop(self.drained.insert(gateway)),
            Command::Drain { gateway, drained: false } => drop(self.drained.remove(&gateway)),
            Command::AddPeer { name } => {
                self.peers.entry(name).or_insert_with(|| {
                    self.peers_added += 1;
                    Arc::new(PeerState::new(PeerId(self.peers_added)))
                });
            }
            Command::RemovePeer { id } => self.remove_peer(id)?,
            Command::ChangePeers { by, changes } => {
                self.check_still_active(by)?;
                for (id, change) in changes {
                    if let Some(peer) = self.peers.values_mut().find(|peer| peer.id == id) {
                        Arc::make_mut(peer).apply(change);
                    }
                }
            }
            Command::Write { by, writes } => self.write(by, writes)?,
        }
        Ok(())
    }

    fn remove_peer(&mut self, id: PeerId) -> Result<(), Rejection> {
        if self.appointment.is_some() && self.peers.values().any(|peer| peer.id == id) {
            self.renew(self.tenure(), Tenure::NONE)?;
        }
        self.peers.retain(|_, peer| peer.id != id);
        Ok(())
    }

    fn write(&mut self, by: Option<Tenure>, writes: Vec<Write>) -> Result<(), Rejection> {
        if let Some(by) = by {
            self.check_still_active(by)?;
        }
        if let Some(stale) =
            writes.iter().find(|w| w.replaces.is_some_and(|read| read != self.version(&w.name)))
        {
            return Err(Rejection::Conflict(stale.name.clone()));
        }
        for Write { name, value, .. } in writes {
            let version = self.version(&name) + 1;
            match value {
                Some(value) => self.documents.insert(name, Document { version, value }),
                None => self.documents.remove(&name),
            };
        }
        Ok(())
    }
}
