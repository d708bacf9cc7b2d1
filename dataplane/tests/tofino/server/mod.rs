//! A stand-in for `bf_switchd`, which serves a program's description and holds its clients to it.

mod schema;
mod service;
mod tables;

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use serde_json::Value;
use service::{Service, State};
pub(crate) use tables::{Attempt, Rows, Tables};
use tango_proto::bfruntime::bf_runtime_server::BfRuntimeServer;
use tokio::sync::oneshot;
use tonic::transport::server::TcpIncoming;

use crate::fixtures::namespace::Namespace;

/// Within a test's own namespace.
pub(crate) const ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 50052));

pub(crate) struct Server {
    state: Arc<Mutex<State>>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// What the compiler said of the program in `dataplane/p4`.
pub(crate) fn description() -> Value {
    let json = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/p4/bf-rt.json")).unwrap();
    serde_json::from_slice(&json).unwrap()
}

impl Server {
    /// It is not yet started.
    pub(crate) fn new(program: &str, description: Value) -> Self {
        Self { state: Arc::new(Mutex::new(State::new(program, Tables::new(description)))), running: None }
    }

    /// Another handle on the same tables.
    pub(crate) fn share(&self) -> Self {
        Self { state: self.state.clone(), running: None }
    }

    pub(crate) fn start(&mut self, namespace: &Namespace) {
        let service = BfRuntimeServer::new(Service(self.state.clone()));
        let listener = namespace.enter(|| TcpListener::bind(ADDRESS).unwrap());
        listener.set_nonblocking(true).unwrap();
        let (stop, stopped) = oneshot::channel();
        let serve = async {
            let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener).unwrap());
            let server = tonic::transport::Server::builder();
            tokio::spawn(server.serve_with_incoming(service, incoming.with_nodelay(Some(true))));
            let _ = stopped.await;
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        self.running = Some((stop, thread::spawn(move || runtime.block_on(serve))));
    }

    /// Cuts every connection. The chip keeps its memory.
    pub(crate) fn stop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().unwrap();
            self.state().lose_clients();
        }
    }

    /// Wipes the chip's memory, and tells the clients if there are any.
    pub(crate) fn reload(&self) {
        self.state().reload();
    }

    /// Gives the program to a client of no test's.
    pub(crate) fn occupy(&self) {
        self.state().holder = Some(u32::MAX);
    }

    pub(crate) fn with<T>(&self, job: impl FnOnce(&mut Tables) -> T) -> T {
        job(&mut self.state().tables)
    }

    /// The batches since the last call.
    pub(crate) fn batches(&self) -> Vec<Vec<Attempt>> {
        self.with(|tables| std::mem::take(&mut tables.batches))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
