//! Finding and running the programs that the lab is made of.

use std::ffi::OsStr;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, setsid, write};

/// Daemons and measuring threads outrank whatever else the machine is doing.
const NICENESS: libc::c_int = -10;
const NICENESS_TEXT: &[u8] = b"-10";

/// A system program, from `PATH` or the `sbin` directories that `sudo` and `su` may leave out of it.
pub fn tool(name: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let sbin = ["/usr/local/sbin", "/usr/sbin", "/sbin"].map(PathBuf::from);
    let found =
        std::env::split_paths(&path).chain(sbin).map(|dir| dir.join(name)).find(|file| file.is_file());
    let package = match name {
        "bird" | "birdc" => "bird2",
        "gobgp" => "gobgpd",
        "ansible-playbook" => "ansible-core",
        "systemd-nspawn" => "systemd-container",
        "ssh" | "ssh-keygen" => "openssh-client",
        "editcap" => "tshark",
        "ip" => "iproute2",
        "nft" => "nftables",
        "promtool" => "prometheus",
        "wg" => "wireguard-tools",
        other => other,
    };
    found.ok_or_else(|| anyhow!("`{name}` is not installed; run `apt-get install {package}`"))
}

/// One of this project's programs, which lie beside the running one, or above it for a test.
pub fn sibling(name: &str) -> Result<PathBuf> {
    let running = std::env::current_exe().context("finding the running program")?;
    let found = running.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|file| file.is_file());
    found.ok_or_else(|| anyhow!("there is no `{name}` beside {}; run `cargo build`", running.display()))
}

/// The `tango` under test: `$TANGO_BIN`, or else the sibling.
pub fn tango() -> Result<PathBuf> {
    match std::env::var_os("TANGO_BIN") {
        Some(path) => {
            std::fs::canonicalize(&path).with_context(|| format!("TANGO_BIN is {}", path.display()))
        }
        None => sibling("tango"),
    }
}

/// Runs a command to its end and returns its output. A failure carries its command line and complaint.
pub fn output(command: &mut Command) -> Result<String> {
    feed(command, "")
}

/// [`output`], with `input` as the standard input.
pub fn feed(command: &mut Command, input: &str) -> Result<String> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let line = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");
    urgent(command).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| format!("starting `{line}`"))?;
    if let Some(mut stdin) = child.stdin.take() {
        // A command that stops reading has failed, and says why below.
        let _ = stdin.write_all(input.as_bytes());
    }
    let result = child.wait_with_output().with_context(|| format!("waiting for `{line}`"))?;
    let complaint = if result.stderr.is_empty() { &result.stdout } else { &result.stderr };
    ensure!(result.status.success(), "`{line}` failed: {}", String::from_utf8_lossy(complaint).trim());
    Ok(String::from_utf8_lossy(&result.stdout).into_owned())
}

/// Starts a program that outlives this one, at raised priority, appending its output to `log`.
pub fn daemon(command: &mut Command, log: &Path) -> Result<Pid> {
    let file = OpenOptions::new().create(true).append(true).open(log);
    let file = file.with_context(|| format!("opening {}", log.display()))?;
    command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
    let mut child = urgent(command).spawn().with_context(|| format!("starting {command:?}"))?;
    let pid = Pid::from_raw(child.id().cast_signed());
    std::thread::spawn(move || child.wait());
    Ok(pid)
}

/// Makes a command run at raised priority, in a session of its own, which Ctrl-C does not reach.
///
/// A kernel with autogroups shares the cores between sessions first, so the session is raised too.
pub(crate) fn urgent(command: &mut Command) -> &mut Command {
    // SAFETY: the closure only makes system calls, on static data and its own descriptor, as a fork demands.
    unsafe {
        command.pre_exec(|| {
            raise_priority();
            if setsid().is_ok()
                && let Ok(group) = open(c"/proc/self/autogroup", OFlag::O_WRONLY, Mode::empty())
            {
                let _ = write(group, NICENESS_TEXT);
            }
            Ok(())
        })
    }
}

/// Raises the calling thread's priority. Where that is refused, only the timing suffers.
pub fn raise_priority() {
    // SAFETY: the call takes no pointers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS) };
}

/// Gives the calling thread a real-time priority or, where that is refused, the next best thing.
pub(crate) fn become_punctual(sched_priority: libc::c_int) -> nix::Result<()> {
    raise_priority();
    nix::sys::prctl::set_timerslack(1)?;
    let parameters = libc::sched_param { sched_priority };
    // SAFETY: the pointer is to a live `sched_param`, which the call only reads.
    nix::errno::Errno::result(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) }).map(drop)
}

/// The last lines of a log, for an error message.
pub fn log_tail(log: &Path) -> String {
    let bytes = std::fs::read(log).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(12)..].join("\n")
}

/// In megabytes: a field of the process's status, such as `VmRSS`.
pub fn memory(pid: Pid, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    let size = size.with_context(|| format!("the daemon has no {field}"))?;
    Ok(size.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0 / 1e6)
}
