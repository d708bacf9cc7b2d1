//! The Tofino driver, against a test server that enforces the compiled pipeline's description. They need root.

// Helpers outside `#[test]` functions fail the test in the same way.
#![allow(clippy::unwrap_used)]

mod bench;
mod chip;
mod description;
mod failures;
#[allow(dead_code, reason = "the eBPF tests use the rest")]
#[path = "../fixtures/mod.rs"]
mod fixtures;
mod installing;
mod refusals;
mod restarts;
mod server;
