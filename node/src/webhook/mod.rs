//! Posts this member's events to a URL, in order. A receiver that is slow or gone costs only events.

mod post;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use post::Receiver;
use serde_json::json;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;

use crate::admin::timestamp;
use crate::config::{Problem, Webhook};
use crate::daemon::{Event, Events, Wiring};

const QUEUE: usize = 256;
const ATTEMPTS: u32 = 5;
const PACE: Pace = Pace { timeout: Duration::from_secs(5), first_pause: Duration::from_secs(1) };

#[derive(Clone, Copy)]
struct Pace {
    /// For one attempt, from looking the name up to reading the status.
    timeout: Duration,
    /// It doubles after each attempt.
    first_pause: Duration,
}

/// What became of the events so far.
#[derive(Debug, Default)]
pub(crate) struct Outcomes {
    pub delivered: AtomicU64,
    /// Refused by the receiver, or out of attempts.
    pub failed: AtomicU64,
    /// The queue was full.
    pub dropped: AtomicU64,
}

pub(crate) fn start(wiring: &Wiring) -> Result<Option<Arc<Outcomes>>, Problem> {
    let Some(webhook) = &wiring.config.webhook else { return Ok(None) };
    let settings = wiring.settings.clone();
    let edge = move || settings.borrow().as_ref().map(|settings| settings.edge.name.clone());
    spawn(webhook, &wiring.events, wiring.holder.gateway.clone(), edge, PACE).map(Some)
}

fn spawn(
    webhook: &Webhook,
    events: &Events,
    gateway: String,
    edge: impl Fn() -> Option<String> + Send + 'static,
    pace: Pace,
) -> Result<Arc<Outcomes>, Problem> {
    let receiver = Receiver::new(webhook)?;
    let outcomes = Arc::<Outcomes>::default();
    let (queue, queued) = mpsc::channel(QUEUE);
    tokio::spawn(deliver(receiver, queued, pace, outcomes.clone()));

    let (chosen, counts) = (webhook.events.clone(), outcomes.clone());
    let (recent, mut live) = events.subscribe();
    tokio::spawn(async move {
        let mut recent = recent.into_iter();
        loop {
            let next = match recent.next() {
                Some(event) => Ok(event),
                None => live.recv().await,
            };
            let lost = match next {
                Ok(event) if is_wanted(&chosen, event.kind) => {
                    queue.try_send(body(&event, &gateway, edge())).is_err().into()
                }
                Ok(_) => 0,
                Err(RecvError::Lagged(count)) => count,
                Err(RecvError::Closed) => return,
            };
            counts.dropped.fetch_add(lost, Ordering::Relaxed);
        }
    });
    Ok(outcomes)
}

fn is_wanted(chosen: &[String], kind: &str) -> bool {
    if chosen.is_empty() { Event::CHANGES.contains(&kind) } else { chosen.iter().any(|name| name == kind) }
}

fn body(Event { time, kind, peer, message }: &Event, gateway: &str, edge: Option<String>) -> String {
    let about = peer.as_ref().map(|peer| format!(", peer {peer}")).unwrap_or_default();
    // Chat services read these three characters as markup.
    let text = format!("{gateway}{about}: {message}")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    let id = format!("{:032x}", rand::random::<u128>());
    json!({
        "id": id, "time": timestamp(*time), "edge": edge, "gateway": gateway,
        "kind": kind, "peer": peer, "message": message, "text": text,
    })
    .to_string()
}

async fn deliver(
    receiver: Receiver,
    mut queued: mpsc::Receiver<String>,
    pace: Pace,
    outcomes: Arc<Outcomes>,
) {
    while let Some(body) = queued.recv().await {
        let mut attempts = 0;
        let outcome = loop {
            attempts += 1;
            match receiver.post(&body, pace.timeout).await {
                Ok(()) => break &outcomes.delivered,
                Err(error) if error.may_pass() && attempts < ATTEMPTS => {
                    tokio::time::sleep(pace.first_pause * (1 << (attempts - 1))).await;
                }
                Err(error) => {
                    tracing::warn!(attempts, "an event is not delivered to {}: {error}", receiver.url);
                    break &outcomes.failed;
                }
            }
        };
        outcome.fetch_add(1, Ordering::Relaxed);
    }
}
