//! The Raft cluster that holds an edge's state: openraft over sled and tonic. `docs/storage.md` is its manual.
//!
//! No public item names an openraft type or is generic, so openraft is compiled once, here.

mod backup;
mod cluster;
mod envelope;
mod error;
mod founding;
mod machine;
mod membership;
mod monitor;
mod net;
mod options;
mod pace;
mod roster;
mod shared;
mod status;
mod store;
mod submit;
mod supervisor;
mod trim;
mod types;

pub use backup::restore;
pub use cluster::{Cluster, Question};
pub use envelope::FORMAT;
pub use error::{CallError, MemberError, OpenError, ProposeError};
pub use options::{Member, Network, Options};
pub use status::{ClusterId, Status};
#[doc(hidden)]
pub use store::fuzzing::read_record;

pub use crate::certs::Tls;

/// Log directives for `tracing`. openraft warns of every missed heartbeat; this module logs each change once.
pub const LOG_FILTER: &str = "openraft=off,sled=off";
