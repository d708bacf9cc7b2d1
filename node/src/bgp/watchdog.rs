//! A child process that withdraws this gateway's routes when its daemon dies or hangs.
//!
//! Routes added over GoBGP's API outlive their client. Left alone they would draw traffic to a gateway that
//! can't forward, and compete with whatever the edge announces for those prefixes next.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use ipnet::IpNet;
use tango_bgp_adapter::gobgp::GoBgp;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use crate::config::Gateway;

/// How long a gateway's routes stay without a daemon that is in touch with the cluster. A restart is quicker.
pub(super) const ABANDONED_AFTER: Duration = Duration::from_secs(5);
const STEP: Duration = Duration::from_secs(1);
const FEED_TIMEOUT: Duration = Duration::from_millis(100);

/// The daemon's end.
pub(super) struct Watchdog(Child);

impl Watchdog {
    pub(super) fn start(gateway: &Gateway) -> io::Result<Self> {
        // This path still works after an upgrade has replaced the file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("bgp-watchdog").args(["bgp-watchdog", "--"]).args(&gateway.gobgp).arg(&gateway.socket);
        // Its own group keeps it out of the way of a terminal's Ctrl-C and Ctrl-Z.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0).spawn().map(Self)
    }

    /// Says that the daemon is alive, and which prefixes to withdraw when it no longer is.
    pub(super) async fn feed(&mut self, prefixes: &[IpNet]) -> io::Result<()> {
        let line = prefixes.iter().map(IpNet::to_string).collect::<Vec<_>>().join(" ") + "\n";
        let pipe = self.0.stdin.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        timeout(FEED_TIMEOUT, pipe.write_all(line.as_bytes())).await?
    }
}

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// GoBGP's API socket
    gobgp: PathBuf,
    /// The daemon's admin socket
    daemon: PathBuf,
}

/// The child's end. It reads its standard input until that closes.
pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    nix::sys::prctl::set_name(c"bgp-watchdog")?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(watch(arguments))
}

async fn watch(Arguments { gobgp, daemon }: &Arguments) -> anyhow::Result<()> {
    // Caught from the start: a service manager signals the daemon and its children together.
    let mut terminate = signal(SignalKind::terminate())?;
    let gobgp = GoBgp::new(gobgp);
    let input = pipe::Receiver::from_owned_fd(std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned()?)?;
    let mut lines = BufReader::new(input).lines();
    let mut prefixes: Vec<IpNet> = Vec::new();
    // Silence is counted in steps, so that a pause of the whole machine is not blamed on the daemon.
    let mut silence = Duration::ZERO;
    loop {
        match timeout(STEP, lines.next_line()).await {
            Ok(Ok(Some(line))) => {
                prefixes = line.split(' ').filter_map(|prefix| prefix.parse().ok()).collect();
                silence = Duration::ZERO;
            }
            Ok(_) => break,
            Err(_) => silence += STEP,
        }
        // A daemon that wakes announces them again.
        if silence >= ABANDONED_AFTER && gobgp.withdraw(&prefixes).await.is_ok() {
            prefixes.clear();
        }
    }
    let _ = timeout(ABANDONED_AFTER, terminate.recv()).await;
    if UnixStream::connect(daemon).await.is_err() {
        gobgp.withdraw(&prefixes).await?;
    }
    Ok(())
}
