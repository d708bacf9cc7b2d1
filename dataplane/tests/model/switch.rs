//! The model and `bf_switchd`, in a network namespace of their own.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError, mpsc};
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

pub(crate) const RUNTIME: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
/// LAN and WAN fronts, the CPU's, and the host's LAN and WAN.
const PORTS: [u16; 5] = [0, 4, 64, 65, 66];

/// A model takes long to start, so the tests take turns on one. Each thus also takes over from an earlier run.
static SWITCH: LazyLock<Mutex<Switch>> = LazyLock::new(|| Mutex::new(Switch::start()));

struct Switch {
    namespace: Namespace,
    logs: PathBuf,
    script: Child,
}

impl Switch {
    fn start() -> Self {
        assert!(
            env::var_os("SDE_INSTALL").is_some_and(|install| !install.is_empty()),
            "SDE_INSTALL is not set. These tests need Intel's open P4 Studio: name its install directory"
        );
        let namespace = Namespace::new();
        // Its kernel must have nothing to say on the ports.
        namespace.set("ipv6/conf/default/disable_ipv6", "1");
        namespace.set("ipv4/conf/all/arp_ignore", "1");
        // A bridge is the socket into which each test plugs its own cable.
        for port in PORTS {
            namespace.ip(&format!(
                "link add socket{port} up type bridge mcast_snooping 0 ageing_time 0
                 link add port{port} up mtu {MTU} type veth peer name back{port} mtu {MTU}
                 link set back{port} up master socket{port}"
            ));
        }
        let logs = Path::new(env!("CARGO_TARGET_TMPDIR")).join("tofino");
        let _ = fs::remove_dir_all(&logs);
        println!("the model's logs are in {}", logs.display());

        // A static is never dropped. The script ends with the thread that starts it, and that with the process.
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM", "nsenter", &format!("--net={}", namespace.path()), SCRIPT]);
        command.arg(&logs).args(PORTS.map(|port| format!("{port}=port{port}")));
        let (started, script) = mpsc::channel();
        thread::spawn(move || {
            started.send(command.spawn().unwrap()).unwrap();
            loop {
                thread::park();
            }
        });
        let mut switch = Self { namespace, logs, script: script.recv().unwrap() };
        switch.wait_until_ready();
        switch
    }

    fn wait_until_ready(&mut self) {
        let start = Instant::now();
        while !self.logs.join("ready").exists() {
            if let Some(status) = self.script.try_wait().unwrap() {
                panic!("{SCRIPT} ended with {status}, and said why on standard error");
            }
            assert!(start.elapsed() < STARTING, "the model did not start. See {}", self.logs.display());
            thread::sleep(Duration::from_millis(100));
        }
    }
}

/// One test's turn on the switch.
pub(crate) struct Model(MutexGuard<'static, Switch>);

impl Model {
    /// With no cables in it.
    pub(crate) fn new() -> Self {
        let switch = SWITCH.lock().unwrap_or_else(PoisonError::into_inner);
        for name in PORTS.map(|port| format!("cable{port}")).into_iter().chain(["runtime".into()]) {
            switch.namespace.run(&format!("ip link del {name} 2>/dev/null || true"));
        }
        Self(switch)
    }

    /// Makes an interface that is cabled to a port. Frames on a real cable are whole and checksummed.
    pub(crate) fn plug(&self, port: u16, (namespace, name): End) {
        let path = namespace.path();
        self.0.namespace.ip(&format!(
            "link add cable{port} up mtu {MTU} master socket{port} type veth peer name {name} netns {path}"
        ));
        namespace.run(&format!("ethtool -K {name} tx off; ip link set {name} mtu 1500 up"));
    }

    /// Lets the gateway reach BF Runtime.
    pub(crate) fn connect(&self, gateway: &Namespace) {
        self.0.namespace.ip(&format!(
            "link add runtime up type veth peer name runtime netns {}
             address add {RUNTIME}/30 dev runtime",
            gateway.path()
        ));
        gateway.ip("link set runtime up\naddress add 198.51.100.2/30 dev runtime");
    }

    /// The switch comes back empty.
    pub(crate) fn restart(&mut self) {
        kill(Pid::from_raw(self.0.script.id().cast_signed()), Signal::SIGHUP).unwrap();
        eventually("the model to stop", || !self.0.logs.join("ready").exists());
        self.0.wait_until_ready();
    }
}
