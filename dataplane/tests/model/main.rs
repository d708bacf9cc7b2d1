//! The conformance suite with edge x on the Tofino model. It needs root, `SDE_INSTALL` and the compiled program.
//! `make tofino-test` runs it.

// Helpers outside `#[test]` functions fail the test in the same way.
#![allow(clippy::unwrap_used)]

#[path = "../conformance/mod.rs"]
mod conformance;
#[allow(dead_code, reason = "the eBPF tests use the rest")]
#[path = "../fixtures/mod.rs"]
mod fixtures;

mod restart;
mod rings;
mod subject;
mod switch;
