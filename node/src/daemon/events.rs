//! Things that an operator would want to hear of: each is logged, remembered for a while and broadcast.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use tokio::sync::broadcast;

const REMEMBERED: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Only for people to read. Nothing depends on the time of day.
    pub time: SystemTime,
    /// A stable name, such as `reroute` or `takeover`.
    pub kind: &'static str,
    pub peer: Option<String>,
    pub message: String,
}

impl Event {
    /// The kinds that tell of a change in a path, a peer or a gateway.
    pub const CHANGES: &[&str] = &[
        "path_up",
        "path_down",
        "reroute",
        "peer_up",
        "peer_down",
        "peer_takeover",
        "takeover",
        "step_aside",
        "member_silent",
        "member_heard",
        "member_unfit",
        "member_fit",
        "quorum_lost",
        "quorum_back",
        "lease_ended",
        "bgp_down",
        "bgp_up",
        "passive_back_off",
        "passive_problem",
        "tenant_up",
        "tenant_down",
        "tenant_problem",
        "circuit_moved",
        "circuit_fault",
    ];
    /// Every other kind.
    pub const OTHERS: &[&str] = &[
        "route_update",
        "session",
        "circuit",
        "reservation",
        "passive_move",
        "announcement",
        "discovery_done",
        "bgp_problem",
        "exit",
        "tenant_refused",
        "address_conflict",
        "dataplane_fault",
        "audit",
        "settings_differ",
        "settings_refused",
        "settings_unreadable",
    ];
}

#[derive(Clone)]
pub struct Events {
    recent: Arc<Mutex<VecDeque<Event>>>,
    live: broadcast::Sender<Event>,
}

impl Default for Events {
    fn default() -> Self {
        Self { recent: Arc::default(), live: broadcast::Sender::new(REMEMBERED) }
    }
}

impl Events {
    pub fn emit(&self, kind: &'static str, peer: Option<&str>, message: impl Into<String>) {
        let event =
            Event { time: SystemTime::now(), kind, peer: peer.map(Into::into), message: message.into() };
        tracing::info!(event = kind, peer, "{}", event.message);
        let mut recent = self.recent();
        if recent.len() == REMEMBERED {
            recent.pop_front();
        }
        recent.push_back(event.clone());
        // An error means that nobody is listening.
        let _ = self.live.send(event);
    }

    /// The remembered events, oldest first, and every one that follows them.
    pub fn subscribe(&self) -> (Vec<Event>, broadcast::Receiver<Event>) {
        let recent = self.recent();
        (recent.iter().cloned().collect(), self.live.subscribe())
    }

    fn recent(&self) -> MutexGuard<'_, VecDeque<Event>> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
