//! Tests of the real kernel programs. They need root, and work in network namespaces of their own.

// Helpers outside `#[test]` functions fail the test in the same way.
#![allow(clippy::unwrap_used)]

mod bytecode;
#[path = "../conformance/mod.rs"]
mod conformance;
#[path = "../fixtures/mod.rs"]
mod fixtures;
mod host;
mod kernel_path;
mod subject;
