//! Circuits through other edges. The benchmarks time the same steps.

pub(crate) mod detour;
pub(crate) mod federation;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::reaction::settle_on;
use crate::traffic::{Record, Stream, StreamOptions};
use crate::{Lab, wait};

const MS: Duration = Duration::from_millis(1);
const LIMIT: Duration = Duration::from_secs(60);

/// From x to y. The port decides the class.
pub(crate) fn stream(lab: &Lab, port: u16, rate: u32) -> Result<Stream> {
    Stream::start(lab, "x", "y", StreamOptions { port, rate, ..StreamOptions::default() })
}

/// Waits until the stream is on the route of this many milliseconds. No other is within 6 ms above it.
pub(crate) fn takes(stream: &Stream, millis: u32) -> Result<String> {
    settle_on(stream, millis * MS, 6 * MS).map(|median| format!("{median:.1?} one way"))
}

/// What became of the packets from just before `fault` until the stream is on the route of `millis`.
pub(crate) fn through(stream: &Stream, millis: u32, fault: impl FnOnce() -> Result<()>) -> Result<Record> {
    // Packets already on their way suffer too.
    let start = Instant::now() - 50 * MS;
    fault()?;
    takes(stream, millis)?;
    stream.since(start, 200 * MS)
}

/// For how long packets were lost, in milliseconds.
pub(crate) fn outage(record: &Record) -> f64 {
    super::millis(record.gaps().into_iter().map(|(_, length)| length).sum())
}

/// What a command prints as JSON, at an edge's active.
fn ask(lab: &Lab, edge: &str, command: &str) -> Result<Value> {
    let words: Vec<_> = command.split(' ').chain(["--json"]).collect();
    serde_json::from_str(&lab.tango(&lab.active(edge)?, &words)?).with_context(|| format!("tango {command}"))
}

/// Waits until `holds` for what a command prints, and returns that.
fn when(lab: &Lab, edge: &str, command: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
    wait::until(&format!("`tango {command}` at {edge}"), LIMIT, || {
        let answer = ask(lab, edge, command)?;
        ensure!(holds(&answer), "it says {answer}");
        Ok(answer)
    })
}

/// Waits until `holds` for one of an edge's circuits, and returns that.
fn circuit(lab: &Lab, edge: &str, name: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
    let named = |list: &Value| items(&list["circuits"]).find(|circuit| circuit["name"] == name).cloned();
    let list = when(lab, edge, "circuit list", |list| named(list).is_some_and(|circuit| holds(&circuit)))?;
    named(&list).context("it has gone")
}

fn is_up(circuit: &Value) -> bool {
    circuit["state"] == "up"
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Reserves a circuit, and returns its path. `route` is the peer and the rest of the command line.
pub(crate) fn reserve(lab: &Lab, edge: &str, name: &str, route: &str) -> Result<u64> {
    ask(lab, edge, &format!("circuit reserve {name} {route}"))?;
    circuit(lab, edge, name, is_up)?["path"].as_u64().context("it has no path")
}

/// Returns once all of an edge's traffic to a peer is on one path.
pub(crate) fn pin(lab: &Lab, edge: &str, peer: &str, path: u64) -> Result<()> {
    // A pin needs the path to be committed.
    wait::until("the pin", LIMIT, || ask(lab, edge, &format!("pin {peer} default {path}")))?;
    wait::until("traffic to follow the pin", LIMIT, || {
        let taken = lab.peer_status(edge, peer)?.path_of("default")?.id;
        ensure!(u64::from(taken) == path, "it takes path {taken}");
        Ok(())
    })
}
