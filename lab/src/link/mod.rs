//! Links that delay and lose packets.
//!
//! Every link is a veth pair. To impair one direction, an nftables egress rule diverts what that end
//! sends into a tap. The relay reads the tap, waits, and sends each survivor out of the same veth with a
//! mark that the rule lets by. The interface never goes down, so BGP notices nothing.

mod divert;
mod frame;
mod impairment;
mod misbehaviour;
mod pump;
pub mod relay;
mod tunnelled;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

pub use impairment::{Change, Impairment, Schedule};
pub use misbehaviour::Misbehaviour;

use crate::process::{daemon, log_tail, sibling};
use crate::{Lab, wait};

/// The relay lives in a namespace of its own, where `down` finds it. No edge can have this name.
const RELAY: &str = "_relay";

/// One direction of one link: the link's index, and the end that sends.
type LaneId = (usize, usize);

#[derive(Serialize, Deserialize)]
struct Request {
    lanes: Vec<LaneId>,
    change: Change,
}

/// Which directions of which links between two nodes a change applies to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scope {
    /// Only from the first node to the second.
    pub one_way: bool,
    /// Only one of several parallel links, counted from 1.
    pub parallel: Option<usize>,
}

impl Lab {
    /// Changes both directions of the link between two transit ASes, or an edge and its provider.
    pub fn link(&self, a: &str, b: &str, change: Change) -> Result<()> {
        self.link_scoped(a, b, Scope::default(), change)
    }

    pub fn link_one_way(&self, from: &str, to: &str, change: Change) -> Result<()> {
        self.link_scoped(from, to, Scope { one_way: true, parallel: None }, change)
    }

    pub fn link_scoped(&self, a: &str, b: &str, scope: Scope, change: Change) -> Result<()> {
        let topology = self.topology();
        let mut lanes = topology.between(a, b);
        if lanes.is_empty() {
            let neighbours: Vec<_> = topology.neighbours(a).into_iter().collect();
            ensure!(!neighbours.is_empty(), "{a} is neither an edge nor a transit AS of this lab");
            return Err(anyhow!("no link joins {a} and {b}; {a} links to {}", neighbours.join(", ")));
        }
        if let Some(number) = scope.parallel {
            let lane = lanes.get(number.wrapping_sub(1)).copied();
            lanes = vec![lane.ok_or_else(|| anyhow!("{a} and {b} have links 1 to {}", lanes.len()))?];
        }
        if !scope.one_way {
            lanes = lanes.into_iter().flat_map(|(link, side)| [(link, side), (link, 1 - side)]).collect();
        }
        ask(self, &Request { lanes, change })
    }
}

fn socket(lab: &Lab) -> PathBuf {
    lab.dir(RELAY).join("relay.sock")
}

fn ask(lab: &Lab, request: &Request) -> Result<()> {
    let mut stream = UnixStream::connect(socket(lab)).with_context(|| {
        format!("the link relay is not running: {}", log_tail(&lab.dir(RELAY).join("relay.log")))
    })?;
    stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    let answer: Result<(), String> = serde_json::from_str(&line).context("the link relay did not answer")?;
    answer.map_err(|cause| anyhow!(cause))
}

pub(crate) fn start_relay(lab: &Lab) -> Result<()> {
    let namespace = lab.instance().namespace(RELAY);
    namespace.create()?;
    std::fs::create_dir(lab.dir(RELAY))?;
    let mut command = namespace.command(sibling("tango-lab")?)?;
    daemon(
        command.arg("relay").env("TANGO_LAB", lab.instance().to_string()),
        &lab.dir(RELAY).join("relay.log"),
    )?;
    wait::until("the link relay", Duration::from_secs(20), || {
        ask(lab, &Request { lanes: Vec::new(), change: Change::default() })
    })?;
    let lanes = (0..lab.topology().links.len()).flat_map(|link| [(link, 0), (link, 1)]).collect();
    ask(lab, &Request { lanes, change: Change::restore() })
}
