//! The task that owns the dataplane and the pairings.
//!
//! On a standby it keeps the dataplane as the committed state describes it. On the active it also runs the
//! pairings under the lease, and commits what they learn.

mod commits;
mod forwarder;
mod handle;
mod planted;
mod reconcile;
mod schedule;
#[cfg(test)]
mod tests;
mod view;
mod waypoints;

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::{process, thread};

use anyhow::Context;
pub use handle::Forwarding;
use tango_dataplane::{Dataplane, Event, Gate};
use tango_proto::peer::Discovery;
use tango_wire::Tenure;
use tokio::sync::{mpsc, oneshot, watch};
pub use view::{ClassView, InboundView, Measurement, OutboundView, PeerView, SessionView, View};

use self::forwarder::Forwarder;
use crate::daemon::Wiring;

/// The channels that the task writes, and those that only it reads.
pub struct Channels {
    pub serving: watch::Sender<Option<Tenure>>,
    /// Discovery messages, each with its peer's name.
    pub from_peers: mpsc::Sender<(String, Discovery)>,
    pub to_peers: mpsc::Receiver<(String, Discovery)>,
    /// Passive steering's status, which members pass to each other with the view.
    pub passive: watch::Receiver<crate::passive::Published>,
}

/// A running task. Dropping it stops the task, and leaves the dataplane in place with its gate shut.
pub struct Running {
    pub gate: Arc<dyn Gate>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.stop.take());
        let _ = self.thread.take().map(thread::JoinHandle::join);
    }
}

/// Starts the task on a thread of its own, so that probes and decisions wait for nothing else.
/// A witness has no dataplane and runs no task.
pub fn start(
    wiring: &Wiring,
    dataplane: Option<(Box<dyn Dataplane>, mpsc::Receiver<Event>)>,
    channels: Channels,
) -> anyhow::Result<(Forwarding, Option<Running>)> {
    let (requests, inbox) = mpsc::channel(16);
    let handle =
        Forwarding { gateway: wiring.holder.gateway.clone(), cluster: wiring.cluster.clone(), requests };
    tokio::spawn(handle.clone().answer_members());
    let Some((dataplane, events)) = dataplane else { return Ok((handle, None)) };

    let gateway = &wiring.config.gateway;
    let identities =
        std::iter::once(gateway.load_identity()?).chain(gateway.load_previous_identity()?).collect();
    let gate = dataplane.gate();
    let (stop, stopped) = oneshot::channel();
    let forwarder = Forwarder::new(wiring.clone(), dataplane, identities, channels);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let thread = thread::Builder::new()
        .name("forwarding".into())
        .spawn(move || {
            // Without this task the gateway would go on sending hellos. A dead one is replaced by a standby.
            let run = AssertUnwindSafe(|| runtime.block_on(forwarder.run(events, inbox, stopped)));
            panic::catch_unwind(run).unwrap_or_else(|_| process::exit(101));
        })
        .context("can't start the forwarding thread")?;
    Ok((handle, Some(Running { gate, stop: Some(stop), thread: Some(thread) })))
}
