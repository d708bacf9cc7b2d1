//! Machines, each a network namespace and a directory, on a switch that has no link to the host's network.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::outcome::{Outcome, command, eventually};

/// It has no name, so it goes when its last user does.
struct Namespace(Arc<File>);

impl Namespace {
    fn new() -> Self {
        let made = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root, to make network namespaces");
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        Self(Arc::new(made.join().unwrap()))
    }

    fn enter(&self, mut command: Command) -> Command {
        let namespace = self.0.clone();
        let enter = move || {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(setns(&namespace, CloneFlags::CLONE_NEWNET)?)
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        command
    }

    fn run(&self, line: &str) -> Outcome {
        let mut words = line.split_whitespace();
        let mut command = self.enter(Command::new(words.next().unwrap()));
        Outcome::of(command.args(words))
    }
}

/// One WAN segment, 192.0.2.0/24, and a LAN for each edge `n`, 198.18.n.0/24.
pub(crate) struct Switch(Namespace);

impl Switch {
    pub(crate) fn new() -> Self {
        let namespace = Namespace::new();
        for bridge in ["wan", "lan1", "lan2"] {
            namespace.run(&format!("ip link add name {bridge} up type bridge")).ok();
        }
        Self(namespace)
    }

    /// It has the addresses 198.18.`edge`.`host` and 192.0.2.`edge``host`.
    pub(crate) fn machine(&self, edge: u8, host: u8) -> Machine {
        let machine =
            Machine { namespace: Namespace::new(), directory: TempDir::new().unwrap(), daemon: None };
        let there = format!("/proc/{}/fd/{}", std::process::id(), machine.namespace.0.as_raw_fd());
        let links = [
            ("lan", format!("lan{edge}"), format!("198.18.{edge}.{host}")),
            ("wan", "wan".into(), format!("192.0.2.{edge}{host}")),
        ];
        for (name, bridge, address) in links {
            self.0.run(&format!("ip link add name {name}-{edge}-{host} up master {bridge} type veth peer name {name} netns {there}")).ok();
            machine.run(&format!("ip address add {address}/24 dev {name}")).ok();
            machine.run(&format!("ip link set {name} up")).ok();
        }
        machine.run("ip link set lo up").ok();
        machine.run("sysctl -w net.ipv4.ip_forward=1").ok();
        machine
    }
}

pub(crate) struct Machine {
    namespace: Namespace,
    directory: TempDir,
    daemon: Option<Child>,
}

impl Machine {
    pub(crate) fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    pub(crate) fn run(&self, line: &str) -> Outcome {
        self.namespace.run(line)
    }

    pub(crate) fn enter(&self, command: Command) -> Command {
        self.namespace.enter(command)
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        self.enter(command(self.directory(), line))
    }

    pub(crate) fn tango(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    /// Makes it a lone gateway, as a new user would.
    pub(crate) fn init(&self, name: &str) {
        self.tango(&format!("init --name {name} --wan wan --state-dir state")).ok();
        // Timers slack enough for a busy machine.
        self.append("[steering]\nprobe_interval = \"50ms\"\nmissed_probes = 20\n");
    }

    pub(crate) fn config(&self) -> String {
        fs::read_to_string(self.file("tango.toml")).unwrap()
    }

    pub(crate) fn append(&self, text: &str) {
        fs::write(self.file("tango.toml"), self.config() + text).unwrap();
    }

    #[track_caller]
    pub(crate) fn edit(&self, from: &str, to: &str) {
        assert!(self.config().contains(from), "{from}");
        fs::write(self.file("tango.toml"), self.config().replacen(from, to, 1)).unwrap();
    }

    pub(crate) fn copy_from(&self, other: &Machine, names: &[&str]) {
        for name in names {
            fs::copy(other.file(name), self.file(name)).unwrap();
        }
    }

    pub(crate) fn start(&mut self) {
        let log = File::options().create(true).append(true).open(self.file("log")).unwrap();
        let daemon =
            self.daemon.insert(self.command("run").stdin(Stdio::null()).stderr(log).spawn().unwrap());
        // Raft has real deadlines, which other tests and builds would otherwise make it miss.
        // SAFETY: the call takes no pointer.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, daemon.id(), -10) };
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.daemon.as_ref().unwrap().id().cast_signed()), signal).unwrap();
    }

    pub(crate) fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.daemon.take().unwrap().wait().unwrap().success());
    }

    pub(crate) fn crash(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.kill().unwrap();
            daemon.wait().unwrap();
        }
    }

    /// Waits until `tango LINE --json` prints something that `wanted` accepts.
    #[track_caller]
    pub(crate) fn until(&self, line: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(|| {
            let outcome = self.tango(&format!("{line} --json"));
            serde_json::from_str(&outcome.out).ok().filter(&wanted).ok_or(outcome.out + &outcome.err)
        })
    }

    #[track_caller]
    pub(crate) fn healthy(&self) -> Value {
        self.until("status", |status| status["healthy"] == true)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.crash();
        if std::thread::panicking() {
            eprintln!("{}", fs::read_to_string(self.file("log")).unwrap_or_default());
        }
    }
}

/// A healthy lone gateway, named `name`, of edge number `edge`.
pub(crate) fn lone_gateway(switch: &Switch, edge: u8, name: &str) -> Machine {
    let mut machine = switch.machine(edge, 1);
    machine.init(name);
    machine.start();
    machine.healthy();
    machine
}

/// The invitation of an edge that exists only as a config file.
pub(crate) fn invitation(name: &str, prefix: &str, endpoint: &str) -> String {
    let directory = TempDir::new().unwrap();
    let line =
        format!("init --json --name {name} --lan lan --wan wan --prefix {prefix} --endpoint {endpoint}");
    let answer = Outcome::of(&mut Namespace::new().enter(command(directory.path(), &line))).json();
    answer["invitation"].as_str().unwrap().into()
}
