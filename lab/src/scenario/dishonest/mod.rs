//! The table of `docs/security.md`, row by row, on real daemons.
//!
//! The slow uplink misbehaves and wants the traffic of the fast, honest one.

pub(super) mod lure;
mod tampering;
mod updates;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tango_wire::Signing;

use super::Run;
use super::uplinks::{FAST, SLOW, status};
use crate::link::{Change, Misbehaviour};
use crate::traffic::{Stream, StreamOptions};
use crate::{Lab, Topology, wait};

const PATIENCE: Duration = Duration::from_secs(30);
/// The pinned class gives the slow link data to tamper with. Hold-downs would only slow the cases down.
const CONFIG: &str = r#"
class = [{ name = "bait", objective = "pinned", path = 0, match = [{ protocol = "udp", port = 5002 }] }]
steering.hold_down = "100ms"
"#;
/// What the kernel lets through from one address, at once and then each second.
const JUNK_ALLOWED: (f64, f64) = (130.0, 100.0);

/// Two edges, with a stream of each class from x to y.
struct Stage {
    lab: Lab,
    signing: Signing,
    traffic: Stream,
    bait: Stream,
}

pub(super) fn run(run: &mut Run) -> Result<()> {
    for signing in [Signing::Packet, Signing::Book] {
        let lab = Lab::up(Topology::built_in("static")?.with_signing(signing).with_config(CONFIG)?)?;
        let start =
            |port| Stream::start(&lab, "x", "y", StreamOptions { rate: 200, port, ..Default::default() });
        let stage = Stage { traffic: start(0)?, bait: start(5002)?, lab, signing };
        stage.junk_handshakes(run)?;
        updates::run(run, &stage)?;
        tampering::run(run, &stage)?;
    }
    Ok(())
}

fn counter(status: &Value, name: &str) -> Result<u64> {
    status["counters"][name].as_u64().with_context(|| format!("there is no counter {name}"))
}

impl Stage {
    fn name(&self, mode: Misbehaviour, claim: &str) -> String {
        format!("{mode:?} with {} signing: {claim}", self.signing)
    }

    fn settle(&self) -> Result<()> {
        SLOW.carries(&self.bait).and_then(|_| FAST.carries(&self.traffic)).map(drop)
    }

    /// Waits until a gateway's counter is above what it was.
    fn rises(&self, gateway: &str, before: &Value, name: &str) -> Result<String> {
        let before = counter(before, name)?;
        wait::until(name, PATIENCE, || {
            let now = counter(&status(&self.lab, gateway)?, name)?;
            ensure!(now > before, "it stays at {now}");
            Ok(format!("{name} rose by {}", now - before))
        })
    }

    fn junk_handshakes(&self, run: &mut Run) -> Result<()> {
        let name = |claim| self.name(Misbehaviour::JunkHandshakes, claim);
        let generation = |status: &Value| status["peers"][0]["session"]["generation"].as_u64();
        self.settle()?;
        let (start, before) = (Instant::now(), status(&self.lab, "y1")?);
        SLOW.change(&self.lab, Change::misbehave(Misbehaviour::JunkHandshakes))?;
        run.expect(name("the kernel limits them"), self.rises("y1", &before, "drop_rate_limited"));
        run.expect(name("the daemon refuses the rest"), self.rises("y1", &before, "handshake_junk"));
        self.lab.tango("x1", &["rekey", "y"])?;
        let rekeyed = wait::until("a new session", PATIENCE, || {
            let now = generation(&status(&self.lab, "y1")?);
            now.filter(|_| now > generation(&before)).context("there is none")
        });
        run.expect(
            name("a real handshake succeeds meanwhile"),
            rekeyed.map(|number| format!("session {number}")),
        );
        let records =
            [self.traffic.since(start, Duration::from_secs(1))?, self.bait.since(start, Duration::ZERO)?];
        let lost: usize = records.iter().map(|record| record.lost()).sum();
        run.check(name("neither path loses traffic"), lost == 0, format!("{lost} lost"));
        let after = status(&self.lab, "y1")?;
        let taken = counter(&after, "handshake_junk")? - counter(&before, "handshake_junk")?;
        let limited = counter(&after, "drop_rate_limited")? - counter(&before, "drop_rate_limited")?;
        let allowed = JUNK_ALLOWED.0 + JUNK_ALLOWED.1 * start.elapsed().as_secs_f64();
        let detail = format!("{taken} of {}, with {allowed:.0} allowed", taken + limited);
        run.check(name("few reach the daemon"), taken as f64 <= allowed, detail);
        SLOW.change(&self.lab, Change::restore())
    }
}
