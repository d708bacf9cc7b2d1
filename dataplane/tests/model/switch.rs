//! The model and `bf_switchd`, in a network namespace of their own.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::namespace::Namespace;
use crate::fixtures::site::End;
use crate::fixtures::traffic::eventually;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/tofino-model");
const STARTING: Duration = Duration::from_secs(300);
/// Of the switch's own ends, so that they never limit a test.
const MTU: u32 = 9500;

/// A model takes a core, and one that is starved delivers its packets late.
static TURN: Mutex<()> = Mutex::new(());

/// Each test has a new one, so that none depends on what another left in the registers.
pub(crate) struct Model {
    pub(crate) namespace: Namespace,
    logs: PathBuf,
    script: Option<Child>,
    _turn: MutexGuard<'static, ()>,
}

impl Model {
    /// A switch with no cables, which is not running yet.
    pub(crate) fn new() -> Self {
        assert!(
            env::var_os("SDE_INSTALL").is_some_and(|install| !install.is_empty()),
            "SDE_INSTALL is not set. These tests need Intel's open P4 Studio: name its install directory"
        );
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let namespace = Namespace::new();
        // Its kernel must have nothing to say on the ports.
        namespace.set("ipv6/conf/default/disable_ipv6", "1");
        namespace.set("ipv4/conf/all/arp_ignore", "1");
        let test = thread::current().name().unwrap_or("test").replace("::", "-");
        let logs = Path::new(env!("CARGO_TARGET_TMPDIR")).join("tofino").join(test);
        let _ = fs::remove_dir_all(&logs);
        Self { namespace, logs, script: None, _turn: turn }
    }

    /// Makes an interface that is cabled to a port. Frames on a real cable are whole and checksummed.
    pub(crate) fn plug(&self, port: u16, (namespace, name): End) {
        let path = namespace.path();
        self.namespace
            .ip(&format!("link add port{port} up mtu {MTU} type veth peer name {name} netns {path}"));
        namespace.run(&format!("ethtool -K {name} tx off; ip link set {name} mtu 1500 up"));
    }

    pub(crate) fn start(&mut self, ports: &[u16]) {
        println!("the model's logs are in {}", self.logs.display());
        let mut command = Command::new(SCRIPT);
        command.arg(&self.logs).args(ports.iter().map(|port| format!("{port}=port{port}")));
        self.script = Some(self.namespace.enter(|| command.spawn().unwrap()));
        self.wait_until_ready();
    }

    /// The switch comes back empty.
    pub(crate) fn restart(&mut self) {
        self.signal(Signal::SIGHUP);
        eventually("the model to stop", || !self.logs.join("ready").exists());
        self.wait_until_ready();
    }

    fn wait_until_ready(&mut self) {
        let start = Instant::now();
        while !self.logs.join("ready").exists() {
            if let Some(status) = self.script.as_mut().unwrap().try_wait().unwrap() {
                self.script = None;
                panic!("{SCRIPT} ended with {status}, and said why on standard error");
            }
            assert!(start.elapsed() < STARTING, "the model did not start. See {}", self.logs.display());
            thread::sleep(Duration::from_millis(100));
        }
    }

    fn signal(&self, signal: Signal) {
        if let Some(script) = &self.script {
            let _ = kill(Pid::from_raw(script.id().cast_signed()), signal);
        }
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        self.signal(Signal::SIGTERM);
        if let Some(script) = &mut self.script {
            let _ = script.wait();
        }
    }
}
