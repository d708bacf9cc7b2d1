mod cluster;
mod kernel;

use std::process::Command;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use tango_consensus::ClusterKey;
use tango_consensus::raft::{Cluster, Network, Options};
use tango_consensus::state::Holder;
use tango_wire::{Secret, Tenure};
use tokio::runtime::Runtime;

use super::*;
use crate::config::{Config, KeyFiles};
use crate::daemon::Events;

/// Runs `ip` in the namespace of the thread `tid`.
fn ip(tid: i32, arguments: &str) -> String {
    let mut command = Command::new("nsenter");
    let output =
        command.arg(format!("--net=/proc/{tid}/ns/net")).arg("ip").args(arguments.split(' ')).output();
    let output = output.expect("this test needs nsenter and ip");
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn enter_new_namespace() -> i32 {
    unshare(CloneFlags::CLONE_NEWNET).expect("this test needs root, to make network namespaces");
    set_forwarding("1");
    nix::unistd::gettid().as_raw()
}

/// In the calling thread's namespace.
fn set_forwarding(value: &str) {
    for switch in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        std::fs::write(format!("/proc/sys/net/{switch}"), value).unwrap();
    }
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(20), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[derive(Default)]
struct RecordedGate {
    answer: Mutex<Option<Duration>>,
    lost: Mutex<bool>,
}

impl Gate for RecordedGate {
    fn has_lost_switch(&self) -> bool {
        *self.lost.lock().unwrap()
    }

    fn open(&self, answer: Duration, _: Duration) -> Result<(), tango_dataplane::Error> {
        *self.answer.lock().unwrap() = Some(answer);
        Ok(())
    }
}

/// Its threads are in the caller's namespace.
fn runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn example() -> Config {
    Config::load(concat!(env!("CARGO_MANIFEST_DIR"), "/example.toml").as_ref(), KeyFiles::Skip).unwrap().0
}

/// Failover over real Raft, with the test in the place of the dataplane.
struct Node {
    failover: Failover,
    wiring: Wiring,
    serving: watch::Sender<Option<Tenure>>,
    gate: Arc<RecordedGate>,
    _state_dir: tempfile::TempDir,
}

impl Node {
    fn start(runtime: &Runtime, config: Config, network: Option<Network>) -> Self {
        let _entered = runtime.enter();
        let (state_dir, key) = (tempfile::tempdir().unwrap(), ClusterKey::new(Secret::new([1; 32])));
        let name = config.gateway.name.clone();
        let options =
            Options { name: name.clone(), state_dir: state_dir.path().into(), key: key.clone(), network };
        let ((role, roles), (serving, served)) = (watch::channel(Role::default()), watch::channel(None));
        let wiring = Wiring {
            holder: Holder { gateway: name, incarnation: rand::random() },
            cluster: runtime.block_on(Cluster::open(options)).unwrap(),
            settings: watch::channel(config.settings.clone().map(Arc::new)).1,
            role: roles,
            serving: served,
            routing: watch::channel(Some(Arc::default())).1,
            events: Events::default(),
            config: Arc::new(config),
            key,
        };
        let gate = Arc::new(RecordedGate::default());
        let forwards = (!wiring.config.gateway.witness).then(|| gate.clone() as Arc<dyn Gate>);
        let failover = start(&wiring, role, forwards).unwrap();
        Self { failover, wiring, serving, gate, _state_dir: state_dir }
    }
}
