//! Hands an edge's upstreams and paths to ordinary routers, over plain BGP. `docs/tenants.md` is the manual.
//!
//! The [`Steward`] decides, with no IO: it numbers the exits, settles latencies and puts announcements through
//! the guard, all in a [`Record`] that the cluster replicates. On every gateway an [`Engine`] follows that
//! record: it speaks BGP with the tenants, and keeps the kernel's tables and programs in line.

pub mod bird;
mod communities;
mod engine;
mod host;
pub mod latency;
mod record;
mod setup;
mod speaker;
mod steward;

pub use engine::{Engine, Inputs, Options, Report, TenantReport};
pub use host::{Counts, Gate};
pub use record::{Exit, Mac, Record, Way};
pub use setup::{Leg, Seat, Setup, Tenant, capacity};
pub use steward::{Observed, PathSample, Refused, Steward};
pub use tango_dataplane::Error;

/// Ways in to this crate's private parsers, for `fuzz/`.
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::host::fuzzing::{Outcome, Rig};
    pub use crate::speaker::fuzzing::read_message;
}

pub const MOST_TENANTS: usize = 100;
/// Between edges that share neighbours, inside the tunnel: BGP on TCP, and VXLAN on UDP.
pub const BACKBONE_PORT: u16 = 7403;
/// The dataplane's device.
const TUNNEL: &str = "tango0";
