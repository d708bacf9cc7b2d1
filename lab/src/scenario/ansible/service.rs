//! What the package promises of a running service: its confinement, its watchdog and its removal.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::machines::Machines;
use crate::wait;

/// NET_ADMIN, NET_RAW, SYS_NICE, PERFMON and BPF.
const CAPABILITIES: u64 = 1 << 12 | 1 << 13 | 1 << 23 | 1 << 38 | 1 << 39;
/// In tenths, on the scale of `systemd-analyze security`.
const MOST_EXPOSURE: &str = "--threshold=30";
const RESTART_LIMIT: Duration = Duration::from_secs(90);

pub(super) fn is_confined(machines: &Machines, member: &str) -> Result<String> {
    let status = fs::read_to_string(format!("/proc/{}/status", machines.daemon(member)?))?;
    let field = |name: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        value.with_context(|| format!("the kernel reports no {name}"))
    };
    ensure!(field("Uid:")? != "0", "it runs as root");
    let held = u64::from_str_radix(field("CapBnd:")?, 16)?;
    ensure!(held == CAPABILITIES, "its capabilities are {held:x}");
    machines.run(member, &["systemd-analyze", "verify", "--man=no", "tango.service"])?;
    let report = machines.run(member, &["systemd-analyze", "security", MOST_EXPOSURE, "tango.service"])?;
    let verdict = report.trim().rsplit_once(": ").unwrap_or_default().1;
    Ok(format!("not root, five capabilities, exposure {verdict}"))
}

pub(super) fn gobgp_is_private(machines: &Machines, member: &str) -> Result<String> {
    let listening = machines.lab.namespace(member)?.run("ss", &["-Hltnp"])?;
    let ports: Vec<_> = listening.lines().filter(|line| line.contains("gobgpd")).collect();
    ensure!(!ports.is_empty() && ports.iter().all(|line| line.contains(":179 ")), "it listens on {ports:?}");
    let ask = ["gobgp", "--target", "unix:///run/gobgpd/api.sock", "neighbor"];
    ensure!(machines.run(member, &ask)?.contains("Establ"), "it has no session");
    Ok("its only TCP port is BGP's".into())
}

/// Stops one thread of the daemon, as a deadlock would, and waits for systemd to replace the process.
pub(super) fn survives_hang(machines: &Machines, member: &str, thread: &str, task: &str) -> Result<String> {
    let daemon = machines.daemon(member)?;
    let mut threads = fs::read_dir(format!("/proc/{daemon}/task"))?.flatten();
    let found = threads
        .find(|entry| fs::read_to_string(entry.path().join("comm")).is_ok_and(|name| name.trim() == thread));
    let id = Pid::from_raw(found.context("there is no such thread")?.file_name().to_string_lossy().parse()?);
    for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
        let none = std::ptr::null_mut::<libc::c_void>();
        // SAFETY: neither request reads or writes through its last two arguments.
        Errno::result(unsafe { libc::ptrace(request, id.as_raw(), none, none) })
            .context("stopping the thread")?;
    }
    // Only its tracer can reap the thread, and the process lasts until then.
    wait::until("the watchdog", RESTART_LIMIT, || {
        let state = waitpid(id, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG))?;
        ensure!(matches!(state, WaitStatus::Exited(..) | WaitStatus::Signaled(..)), "the daemon lives on");
        Ok(())
    })?;
    wait::until("a healthy daemon", RESTART_LIMIT, || machines.run(member, &["tango", "status", "--check"]))?;
    let journal = machines.run(member, &["journalctl", "--no-pager", "-u", "tango"])?;
    ensure!(journal.contains("Watchdog timeout"), "something else ended it");
    ensure!(journal.contains(&format!("the {task} task doesn't answer")), "the log doesn't name the task");
    Ok(format!("systemd restarted {member}, which is healthy"))
}

/// Reinstalls and purges the staged package with dpkg alone.
pub(super) fn follows_dpkg(machines: &Machines, member: &str) -> Result<String> {
    let before = machines.daemon(member)?;
    machines.run(member, &["dpkg", "--install", "/var/cache/apt/archives/tango.deb"])?;
    ensure!(machines.daemon(member)? != before, "an upgrade left the old daemon running");
    machines.run(member, &["dpkg", "--purge", "tango"])?;
    ensure!(machines.lab.daemon_pids(member)?.is_empty(), "the daemon outlived its package");
    let root = machines.root(member);
    ensure!(!root.join("var/lib/tango").exists(), "the state outlived a purge");
    ensure!(root.join("etc/tango/identity.key").exists(), "a purge took the identity");
    Ok("an upgrade restarts it, and a purge stops it and leaves the keys".into())
}
