//! The `static` topology, whose two paths share nothing between x's providers and the core.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::Lab;
use crate::link::Change;
use crate::reaction::settle_on;
use crate::traffic::Stream;

/// One of x's providers, and the path through it in either direction.
#[derive(Clone, Copy)]
pub(super) struct Uplink {
    pub provider: &'static str,
    pub path: u8,
    pub delay: Duration,
}

pub(super) const CORE: &str = "as64603";
pub(super) const SLOW: Uplink = Uplink { provider: "as64601", path: 0, delay: Duration::from_millis(25) };
pub(super) const FAST: Uplink = Uplink { provider: "as64602", path: 1, delay: Duration::from_millis(8) };

impl Uplink {
    /// Waits until the stream takes this uplink.
    pub(super) fn carries(self, stream: &Stream) -> Result<String> {
        settle_on(stream, self.delay, Duration::from_millis(7)).map(|median| format!("{median:.1?} one way"))
    }

    /// Changes the way from x to y.
    pub(super) fn change(self, lab: &Lab, change: Change) -> Result<()> {
        lab.link_one_way(self.provider, CORE, change)
    }

    /// A number that an edge's status gives for this path, under `inbound` or `outbound`.
    pub(super) fn figure(self, status: &Value, direction: &str, name: &str) -> Result<u64> {
        self.describe(status, direction)?[name]
            .as_u64()
            .with_context(|| format!("path {} has no {name}", self.path))
    }

    pub(super) fn describe<'a>(self, status: &'a Value, direction: &str) -> Result<&'a Value> {
        let mut paths = status["peers"][0][direction].as_array().into_iter().flatten();
        paths.find(|path| path["id"] == self.path).with_context(|| format!("there is no path {}", self.path))
    }
}

pub(super) fn status(lab: &Lab, gateway: &str) -> Result<Value> {
    Ok(serde_json::from_str(&lab.tango(gateway, &["status", "--json"])?)?)
}
