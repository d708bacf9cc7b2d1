//! One node's network namespace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::process::{feed, output, tool};

pub(crate) const DIRECTORY: &str = "/run/netns";

#[derive(Clone, Debug)]
pub struct Namespace {
    name: String,
}

impl Namespace {
    pub(crate) fn new(name: String) -> Self {
        Self { name }
    }

    /// The name that `ip netns` knows it by.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn path(&self) -> PathBuf {
        Path::new(DIRECTORY).join(&self.name)
    }

    pub(crate) fn create(&self) -> Result<()> {
        output(Command::new(tool("ip")?).args(["netns", "add", &self.name])).map(drop)
    }

    /// Kills everything inside, then deletes the namespace.
    pub(crate) fn remove(&self) -> Result<()> {
        self.kill_all()?;
        let deleted = output(Command::new(tool("ip")?).args(["netns", "delete", &self.name]));
        if self.path().exists() { deleted.map(drop) } else { Ok(()) }
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let file = File::open(self.path()).with_context(|| format!("opening namespace {}", self.name))?;
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| {
                setns(&file, CloneFlags::CLONE_NEWNET).with_context(|| format!("entering {}", self.name))?;
                work()
            });
            thread.join().map_err(|_| anyhow!("a thread in {} panicked", self.name))?
        })
    }

    /// A command that runs inside the namespace, with a `/sys` to match.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new(tool("ip")?);
        command.args(["netns", "exec", &self.name]).arg(program);
        Ok(command)
    }

    /// Runs a system program inside and returns its output.
    pub fn run(&self, program: &str, args: &[&str]) -> Result<String> {
        self.feed(program, args, "")
    }

    /// Runs `ip` commands, one a line, stopping at the first that fails.
    pub fn ip(&self, script: &str) -> Result<()> {
        self.feed("ip", &["-batch", "-"], script).map(drop)
    }

    /// Applies an nftables script as one transaction.
    pub fn nft(&self, script: &str) -> Result<()> {
        self.feed("nft", &["-f", "-"], script).map(drop)
    }

    fn feed(&self, program: &str, args: &[&str], input: &str) -> Result<String> {
        let program = tool(program)?;
        // A child inherits this thread's namespace, which saves the mounts that `ip netns exec` makes.
        self.enter(|| feed(Command::new(program).args(args), input))
            .with_context(|| format!("in {}", self.name))
    }

    /// Sets keys under `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(key, value)| {
                fs::write(Path::new("/proc/sys/net").join(key), value)
                    .with_context(|| format!("setting {key} in {}", self.name))
            })
        })
    }

    /// The processes inside, other than this one.
    pub fn pids(&self) -> Vec<Pid> {
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        let Some(wanted) = identity(&self.path()) else { return Vec::new() };
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        processes
            .filter_map(|entry| {
                Some((Pid::from_raw(entry.file_name().to_str()?.parse().ok()?), entry.path()))
            })
            .filter(|(pid, path)| *pid != Pid::this() && identity(&path.join("ns/net")) == Some(wanted))
            .map(|(pid, _)| pid)
            .collect()
    }

    /// The processes inside that run the program of this name.
    pub fn pids_of(&self, program: &str) -> Vec<Pid> {
        let runs =
            |pid: &Pid| fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|c| c.trim() == program);
        self.pids().into_iter().filter(runs).collect()
    }

    pub(crate) fn kill_all(&self) -> Result<()> {
        let start = Instant::now();
        loop {
            let pids = self.pids();
            if pids.is_empty() {
                return Ok(());
            }
            ensure!(start.elapsed().as_secs() < 20, "processes {pids:?} in {} will not die", self.name);
            signal_all(&pids, Signal::SIGKILL);
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

pub(crate) fn signal_all(pids: &[Pid], signal: Signal) {
    for &pid in pids {
        // A process that has just ended needs no signal.
        let _ = kill(pid, signal);
    }
}
