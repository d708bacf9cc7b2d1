//! Counts events and remembers takeovers as they happen, since sampling would miss some.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use tango_consensus::state::Appointment;
use tokio::sync::watch;

use crate::daemon::{Event, Wiring};

const TAKEOVERS_KEPT: usize = 100;

#[derive(Default)]
pub(super) struct Tally {
    pub events: BTreeMap<&'static str, u64>,
    /// By peer.
    pub reroutes: BTreeMap<String, u64>,
    /// Appointments that replaced one which this member knew to be current.
    pub takeovers: u64,
    pub latest_takeovers: VecDeque<(Instant, Appointment)>,
}

impl Tally {
    fn count(&mut self, event: Event) {
        *self.events.entry(event.kind).or_default() += 1;
        if let ("reroute", Some(peer)) = (event.kind, event.peer) {
            *self.reroutes.entry(peer).or_default() += 1;
        }
    }

    fn take_over(&mut self, appointment: Appointment) {
        self.takeovers += 1;
        if self.latest_takeovers.len() == TAKEOVERS_KEPT {
            self.latest_takeovers.pop_front();
        }
        self.latest_takeovers.push_back((Instant::now(), appointment));
    }
}

pub(super) fn start(wiring: &Wiring) -> watch::Receiver<Tally> {
    // A counter must be seen at zero for its first increase to show in a rate.
    let events = Event::CHANGES.iter().chain(Event::OTHERS).map(|&kind| (kind, 0)).collect();
    let mut first = Tally { events, ..Tally::default() };
    let (recent, mut live) = wiring.events.subscribe();
    recent.into_iter().for_each(|event| first.count(event));
    let (tally, receiver) = watch::channel(first);
    let (mut state, mut status) = (wiring.cluster.state(), wiring.cluster.status());
    let counting = tally.clone();
    tokio::spawn(async move {
        loop {
            match live.recv().await {
                Ok(event) => counting.send_modify(|tally| tally.count(event)),
                Err(_) if live.is_closed() => return,
                Err(_) => {}
            }
        }
    });
    tokio::spawn(async move {
        // The log that a member replays as it starts holds takeovers of long ago.
        if status.wait_for(|status| status.caught_up).await.is_err() {
            return;
        }
        let mut known = state.borrow().appointment.as_ref().map(|appointment| appointment.since);
        while state.changed().await.is_ok() {
            let Some(appointment) = state.borrow().appointment.clone() else { continue };
            if known.replace(appointment.since).is_some_and(|since| since != appointment.since) {
                tally.send_modify(|tally| tally.take_over(appointment));
            }
        }
    });
    receiver
}
