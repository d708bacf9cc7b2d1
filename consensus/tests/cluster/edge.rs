//! An edge whose members each have a runtime of their own, so that each can crash or freeze alone.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::Value;
use tango_consensus::ClusterKey;
use tango_consensus::certs::Authority;
use tango_consensus::raft::{
    Cluster, Member, MemberError, Network, OpenError, Options, ProposeError, Status,
};
use tango_consensus::state::{Command, Rejection, State, Write};
use tango_wire::Secret;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

/// Only a bound on hanging. No test is about speed.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn key(byte: u8) -> ClusterKey {
    ClusterKey::new(Secret::new([byte; 32]))
}

pub(crate) fn put(name: &str, value: impl Into<Value>) -> Command {
    let write = Write { name: name.into(), replaces: None, value: Some(Arc::new(value.into())) };
    Command::Write { by: None, writes: vec![write] }
}

#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Every file under `directory`, with its bytes.
pub(crate) fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files(&path));
        } else {
            found.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    found
}

/// For tests that sync thousands of times and cut no power, and would otherwise spend minutes on a busy disk.
pub(crate) fn in_memory() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

pub(crate) fn lone(state_dir: &Path) -> Options {
    Options { name: "x1".into(), state_dir: state_dir.into(), key: key(1), network: None }
}

/// Dropping it is a crash of the daemon's tasks.
pub(crate) struct Gateway {
    runtime: Runtime,
    pub(crate) cluster: Cluster,
}

impl Gateway {
    pub(crate) fn open(options: Options) -> Result<Self, OpenError> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        Ok(Self { cluster: runtime.block_on(Cluster::open(options))?, runtime })
    }

    pub(crate) fn run<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    pub(crate) fn stop(self) {
        self.run(self.cluster.shutdown());
    }

    /// Thaws when the sender is dropped.
    pub(crate) fn freeze(&self) -> mpsc::Sender<()> {
        let ((thaw, frozen), (report, started)) = (mpsc::channel::<()>(), mpsc::channel());
        self.runtime.spawn(async move { (report.send(()), frozen.recv()) });
        started.recv().unwrap();
        thaw
    }

    pub(crate) fn status(&self) -> Status {
        self.cluster.status().borrow().clone()
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.cluster.state().borrow().clone()
    }

    pub(crate) fn get(&self, name: &str) -> Option<Value> {
        self.state().documents.get(name).map(|document| Value::clone(&document.value))
    }

    pub(crate) fn propose(&self, command: Command) -> Result<(), ProposeError> {
        self.run(self.cluster.propose(command))
    }

    /// Proposes until there is a quorum, which a busy machine can take away at any time.
    #[track_caller]
    pub(crate) fn commit(&self, command: Command) {
        let answer = || Some(self.propose(command.clone())).filter(|r| *r != Err(ProposeError::NoQuorum));
        eventually("a commit", answer).unwrap();
    }

    /// Writes a document exactly once, where [`Self::commit`] may repeat a write whose answer came too late.
    /// This member must hold the document's latest version, and be its only writer.
    #[track_caller]
    pub(crate) fn write_once(&self, name: &str, value: impl Into<Value>) {
        let (replaces, value) = (Some(self.state().version(name)), Some(Arc::new(value.into())));
        let command = Command::Write { by: None, writes: vec![Write { name: name.into(), replaces, value }] };
        let mut in_doubt = false;
        eventually("a commit", || match self.propose(command.clone()) {
            Err(ProposeError::NoQuorum) => {
                in_doubt = true;
                None
            }
            Err(ProposeError::Rejected(Rejection::Conflict(_))) if in_doubt => Some(Ok(())),
            answer => Some(answer),
        })
        .unwrap();
    }

    #[track_caller]
    pub(crate) fn change<F>(&self, change: impl Fn(&Cluster) -> F) -> Result<(), MemberError>
    where
        F: Future<Output = Result<(), MemberError>>,
    {
        let no_quorum = Err(ProposeError::NoQuorum.into());
        eventually("an answer", || {
            Some(self.run(change(&self.cluster))).filter(|answer| *answer != no_quorum)
        })
    }

    #[track_caller]
    pub(crate) fn until(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        let started = Instant::now();
        loop {
            let status = self.status();
            if holds(&status) {
                return status;
            }
            assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}: {status:?}");
            thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    pub(crate) fn until_fault(&self, words: &str) -> Status {
        self.until(words, |status| status.fault.as_ref().is_some_and(|fault| fault.contains(words)))
    }

    #[track_caller]
    pub(crate) fn until_holds(&self, name: &str, value: impl Into<Value>) {
        let value = Some(value.into());
        eventually(name, || (self.get(name) == value).then_some(()));
    }
}

/// Member `n` is named `xn`.
pub(crate) struct Edge {
    pub(crate) running: BTreeMap<u8, Gateway>,
    pub(crate) authority: Authority,
    /// Of 127.0.0.0/8, so that tests running at once don't meet.
    subnet: [u8; 2],
    directory: TempDir,
}

impl Edge {
    pub(crate) fn new() -> Self {
        let (authority, directory) = (Authority::generate().unwrap(), TempDir::new().unwrap());
        let subnet = [rand::random_range(1..255), rand::random()];
        Self { running: BTreeMap::new(), authority, subnet, directory }
    }

    pub(crate) fn founded(members: &[u8]) -> Self {
        let mut edge = Self::new();
        members.iter().for_each(|&n| edge.start(n, members));
        edge.settle();
        edge
    }

    pub(crate) fn member(&self, n: u8) -> Member {
        let ip = Ipv4Addr::new(127, self.subnet[0], self.subnet[1], n);
        Member { name: format!("x{n}"), address: SocketAddr::from((ip, 7401)) }
    }

    pub(crate) fn state_dir(&self, n: u8) -> PathBuf {
        self.directory.path().join(format!("x{n}"))
    }

    pub(crate) fn options(&self, n: u8, listed: &[u8]) -> Options {
        let name = self.member(n).name;
        let members = listed.iter().map(|&n| self.member(n)).collect();
        let network = Network { members, tls: self.authority.issue(&name).unwrap() };
        Options { name, state_dir: self.state_dir(n), key: key(1), network: Some(network) }
    }

    pub(crate) fn start(&mut self, n: u8, listed: &[u8]) {
        self.start_with(n, self.options(n, listed));
    }

    /// Waits for a crashed run's last write to end, as a dead process's would have.
    pub(crate) fn start_with(&mut self, n: u8, options: Options) {
        let open = || Some(Gateway::open(options.clone())).filter(|r| !matches!(r, Err(OpenError::InUse(_))));
        self.running.insert(n, eventually("the lock", open).unwrap());
    }

    pub(crate) fn crash(&mut self, n: u8) {
        self.running.remove(&n).unwrap();
    }

    pub(crate) fn wipe(&mut self, n: u8) {
        self.running.remove(&n).unwrap().stop();
        fs::remove_dir_all(self.state_dir(n)).unwrap();
    }

    #[track_caller]
    pub(crate) fn settle(&self) {
        for gateway in self.running.values() {
            gateway.until("a quorum", |status| status.quorum && status.caught_up);
        }
    }

    #[track_caller]
    pub(crate) fn leader(&self) -> u8 {
        let leading = || self.running.iter().find(|(_, gateway)| gateway.status().leading).map(|(n, _)| *n);
        eventually("a leader", leading)
    }

    /// The leader, then the other two.
    #[track_caller]
    pub(crate) fn roles(&self) -> [u8; 3] {
        let leader = self.leader();
        let mut others = self.running.keys().copied().filter(|n| *n != leader);
        [leader, others.next().unwrap(), others.next().unwrap()]
    }
}

impl std::ops::Index<u8> for Edge {
    type Output = Gateway;

    fn index(&self, n: u8) -> &Gateway {
        &self.running[&n]
    }
}

pub(crate) fn voters(status: &Status) -> Vec<&str> {
    status.voters.iter().map(String::as_str).collect()
}
