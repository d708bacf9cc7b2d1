//! Everything that the dataplane changes on the host. One thread does it all, so it all happens in the network
//! namespace where the dataplane was opened.

pub(super) mod cpu;
pub(super) mod filters;
mod keeper;
pub(super) mod netlink;
pub(super) mod policy;
pub(super) mod routes;
mod sources;
pub(super) mod veth;

use std::net::IpAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ipnet::IpNet;

use self::keeper::Keeper;
pub(super) use self::routes::Routing;
use super::Options;
use super::failure::Doing;
use super::object::Object;
use crate::Error;

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(100);

/// Interface indices.
pub(super) struct Links {
    pub(super) far: u32,
    pub(super) first_wan: u32,
}

enum Order {
    Run(Box<dyn FnOnce(&mut Keeper) + Send>),
    Uninstall,
    Abandon,
}

pub(super) struct Host {
    orders: mpsc::Sender<Order>,
    thread: Option<JoinHandle<()>>,
}

impl Host {
    pub(super) fn start(object: Object, options: Options, cpu: Option<&str>) -> Result<(Self, Links), Error> {
        let (keeper, links) = Keeper::install(object, options, cpu)?;
        let (orders, inbox) = mpsc::channel();
        let thread = thread::Builder::new().name("tango-host".into()).spawn(move || serve(keeper, &inbox));
        Ok((Self { orders, thread: Some(thread.doing("start a thread")?) }, links))
    }

    pub(super) fn set_edge(&self, prefixes: Vec<IpNet>, floating: Vec<IpAddr>) -> Result<(), Error> {
        self.run(|keeper| keeper.set_edge(prefixes, floating))
    }

    /// `None` removes a prefix's routes.
    pub(super) fn route(&self, changes: Vec<(IpNet, Option<Routing>)>) -> Result<(), Error> {
        self.run(|keeper| keeper.route(changes))
    }

    pub(super) fn with_object<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Object) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.run(|keeper| job(&mut keeper.object))
    }

    fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Keeper) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, result) = mpsc::channel();
        // If the thread has gone, so has `reply`.
        let _ = self.orders.send(Order::Run(Box::new(move |keeper| drop(reply.send(job(keeper))))));
        result.recv().doing("reach the thread that configures the host")?
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.orders.send(if thread::panicking() { Order::Abandon } else { Order::Uninstall });
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn serve(mut keeper: Keeper, orders: &mpsc::Receiver<Order>) {
    loop {
        match orders.recv_timeout(MAINTENANCE_INTERVAL) {
            Ok(Order::Run(job)) => job(&mut keeper),
            Ok(Order::Uninstall) => break,
            Ok(Order::Abandon) | Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {}
        }
        if let Err(error) = keeper.maintain() {
            tracing::error!(%error, "the host's network settings are not as the dataplane needs them");
        }
    }
    if let Err(error) = keeper.uninstall() {
        tracing::warn!(%error, "the dataplane left something behind");
    }
}
