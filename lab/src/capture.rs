//! Packet captures, by tcpdump, and what `tango decode` makes of them.

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::Deserialize;
use tango_wire::Signing;

use crate::process::{self, output, tool, urgent};
use crate::{Lab, wait};

/// A capture in progress. One inside a gateway ends with its crash; one on its switch does not.
pub struct Capture {
    tcpdump: Child,
    path: PathBuf,
}

/// A finished capture, which goes with the lab.
pub struct Pcap {
    pub path: PathBuf,
    /// Packets that the kernel could not hand to tcpdump in time.
    pub missed: u64,
}

/// One line of `tango decode --json`.
#[derive(Clone, Debug, Deserialize)]
pub struct Decoded {
    pub kind: String,
    pub path: u8,
    /// The whole cursor: `tenure` and then `offset`.
    pub seq: u64,
    pub tenure: u32,
    pub offset: u64,
    pub signing: Signing,
    /// When it was captured, in seconds since 1970.
    pub time: f64,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub inner: Option<Inner>,
    /// Every other field.
    #[serde(flatten)]
    pub more: serde_json::Map<String, serde_json::Value>,
}

/// The user's packet inside a data packet.
#[derive(Clone, Debug, Deserialize)]
pub struct Inner {
    pub source: IpAddr,
    pub destination: IpAddr,
}

impl Decoded {
    pub fn is_data_from(&self, host: IpAddr) -> bool {
        self.kind == "data" && self.inner.as_ref().is_some_and(|inner| inner.source == host)
    }
}

impl Lab {
    /// Returns once packets that match the pcap `filter`, which may be empty, are being recorded.
    pub fn capture(&self, node: &str, interface: &str, filter: &str) -> Result<Capture> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("capture-{}-{}.pcap", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let mut command = self.command(node, tool("tcpdump")?)?;
        let path = self.dir(node).join(name);
        let log = path.with_extension("txt");
        // Immediate mode gives each packet a slot of the snapshot length, so that is kept short.
        command.args(["-i", interface, "-n", "-U", "--immediate-mode", "-s", "2048", "-B", "16384"]);
        command.args(["-Z", "root", "-w", "-", "--", filter]).stdin(Stdio::null());
        command.stdout(File::create(&path)?).stderr(File::create(&log)?);
        let mut capture =
            Capture { tcpdump: urgent(&mut command).spawn().context("starting tcpdump")?, path };
        let listening = wait::until("tcpdump", Duration::from_secs(20), || {
            let listening = fs::read_to_string(&log)?.contains("listening on");
            ensure!(listening || capture.tcpdump.try_wait()?.is_some(), "it has not started");
            Ok(listening)
        })?;
        ensure!(listening, "capturing on {node}'s {interface}: {}", fs::read_to_string(&log)?.trim());
        Ok(capture)
    }
}

impl Capture {
    pub fn finish(mut self) -> Result<Pcap> {
        if self.tcpdump.try_wait()?.is_none() {
            kill(Pid::from_raw(self.tcpdump.id().cast_signed()), Signal::SIGINT)?;
            self.tcpdump.wait()?;
        }
        let log = fs::read_to_string(self.path.with_extension("txt"))?;
        let summary = log.lines().find(|line| line.ends_with("dropped by kernel"));
        let missed = summary.and_then(|line| line.split(' ').next()?.parse().ok()).unwrap_or(0);
        Ok(Pcap { path: self.path.clone(), missed })
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        // Both fail only if tcpdump has already gone.
        let _ = self.tcpdump.kill();
        let _ = self.tcpdump.wait();
    }
}

impl Pcap {
    pub fn decode(&self) -> Result<Vec<Decoded>> {
        let lines = output(Command::new(process::tango()?).arg("decode").arg(&self.path).arg("--json"))?;
        lines
            .lines()
            .map(|line| serde_json::from_str(line).with_context(|| format!("decoded {line}")))
            .collect()
    }
}
