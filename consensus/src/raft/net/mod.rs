//! Calls between members: gRPC over mutual TLS, with JSON bodies.

mod dialer;
mod links;
mod service;

use std::time::Duration;

pub(super) use dialer::Dialer;
pub(super) use links::{Links, Method, call, exchange, probe};
use openraft::raft::AppendEntriesRequest;
use serde::{Deserialize, Serialize};
pub(super) use service::{Listener, serve};

use super::types::Types;

/// A snapshot travels in one message.
const LARGEST_MESSAGE: usize = 256 << 20;
/// Flow control must not hold a heartbeat behind a large append.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 4 * STREAM_WINDOW;

#[derive(Serialize, Deserialize)]
struct Append {
    request: AppendEntriesRequest<Types>,
    /// How far the leader has applied the log, if a quorum confirms it. Hearing a leader doesn't prove that.
    leading: Option<u64>,
}

/// The extra time that sending and storing `bytes` may take.
pub(super) fn allowance(bytes: usize) -> Duration {
    Duration::from_micros(4 * bytes as u64)
}
