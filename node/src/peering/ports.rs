//! Extra paths from other outer source ports, which ECMP routers may hash onto other links.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use tango_consensus::state::Path;

use crate::forwarding::Measurement;

/// Long enough for the peer to measure a port and report it, also at the idle probe rate.
pub(super) const TRIAL_LASTS: Duration = Duration::from_secs(3);
/// The start of the dynamic range.
const FIRST_PORT: u16 = 49152;
const DELAY_DIFFERS: Duration = Duration::from_millis(1);
const LOSS_DIFFERS: f64 = 0.05;

/// How many ports have been tried beside each ordinary path. A new active tries them all again.
#[derive(Debug, Default)]
pub(super) struct Ports(BTreeMap<(SocketAddr, SocketAddr), u8>);

impl Ports {
    /// The next path to try beside `base`, while fewer than `most` have been.
    pub(super) fn next(&mut self, base: &Path, most: u8) -> Option<Path> {
        let tried = self.0.entry((base.source, base.destination)).or_default();
        let port = (FIRST_PORT..)
            .filter(|&port| port != base.source.port())
            .take(most.into())
            .nth((*tried).into())?;
        *tried += 1;
        Some(Path { source: SocketAddr::new(base.source.ip(), port), confirmed: false, ..base.clone() })
    }
}

/// Whether two paths differ in nothing but their source ports.
pub(super) fn are_siblings(a: &Path, b: &Path) -> bool {
    (a.source.ip(), a.destination, a.via, &a.circuit) == (b.source.ip(), b.destination, b.via, &b.circuit)
}

pub(super) fn differ(a: &Measurement, b: &Measurement) -> bool {
    let delays = a.delay.zip(b.delay).is_some_and(|(a, b)| a.abs_diff(b) > DELAY_DIFFERS);
    delays || (a.loss - b.loss).abs() > LOSS_DIFFERS
}
