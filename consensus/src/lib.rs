//! An edge's replicated state, its leases and the Raft cluster that holds them.

pub mod certs;
pub mod faults;
mod key;
pub mod lease;
pub mod raft;
pub mod state;
pub mod succession;

pub use key::{ClusterKey, UnsealError};
