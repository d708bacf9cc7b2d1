//! Everything that tenants need of the kernel. A thread of its own does it, as a full table takes seconds.

mod abi;
mod board;
pub(crate) mod fuzzing;
mod keeper;
mod kernel;
mod plan;
mod presence;
mod surroundings;
mod transaction;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, mpsc};

pub use board::{Counts, Gate};
use ipnet::IpNet;
use tango_dataplane::kit::{Doing, KernelClock};
use tokio::sync::watch;

use self::board::Board;
use self::keeper::Keeper;
use self::kernel::Kernel;
use crate::{Error, Mac, Options, Setup, Way};

/// The part of the settings and the record that the host follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Intent {
    pub setup: Arc<Setup>,
    pub exits: BTreeMap<u8, Way>,
    /// Exit 0's.
    pub mac: Mac,
}

/// Where this gateway meets a tenant's router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port {
    pub interface: String,
    pub local: IpAddr,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Installed {
    /// The last one that the host took whole.
    pub intent: Option<Arc<Intent>>,
    pub ports: BTreeMap<String, Result<Port, String>>,
    slots: BTreeMap<String, u8>,
    /// Grows when the upstreams' tables may have lost routes, and should be given again.
    pub losses: u64,
    pub problems: Vec<String>,
}

/// An upstream's exit, a prefix, and its next hop if it has one now.
pub(crate) type RouteChange = (u8, IpNet, Option<IpAddr>);

enum Order {
    Intend(Arc<Intent>),
    Routes(Vec<RouteChange>),
    /// This gateway has become the one that answers.
    Claim,
}

pub(crate) struct Host {
    board: Arc<Board>,
    pub installed: watch::Receiver<Installed>,
}

impl Host {
    /// The thread lasts as long as the process, and leaves all in place for the next run.
    pub(crate) fn start(options: Options, gate: &Gate) -> Result<Self, Error> {
        let (kernel, words) = Kernel::load()?;
        let ((orders, inbox), (report, installed)) = (mpsc::channel(), watch::channel(Installed::default()));
        let board = Arc::new(Board { words, clock: KernelClock::new(), host: orders });
        let keeper = Keeper::new(kernel, board.clone(), options, report)?;
        std::thread::Builder::new()
            .name("tenants-host".into())
            .spawn(move || keeper.serve(&inbox))
            .doing("start a thread")?;
        let _ = gate.board.set(board.clone());
        Ok(Self { board, installed })
    }

    pub(crate) fn intend(&self, intent: Arc<Intent>) {
        let _ = self.board.host.send(Order::Intend(intent));
    }

    pub(crate) fn route(&self, changes: &[RouteChange]) {
        /// Between batches the thread is free to claim the MAC addresses.
        const BATCH: usize = 256;
        changes.chunks(BATCH).for_each(|batch| drop(self.board.host.send(Order::Routes(batch.into()))));
    }

    /// With `None`, of what is no tenant's.
    pub(crate) fn counts(&self, tenant: Option<&str>) -> Counts {
        let slot = tenant.map_or(Some(0), |name| self.installed.borrow().slots.get(name).copied());
        slot.map(|slot| self.board.counts(slot)).unwrap_or_default()
    }
}
