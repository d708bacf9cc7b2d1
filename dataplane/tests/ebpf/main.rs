//! Tests of the real kernel programs. They need root, and work in network namespaces of their own.

// Helpers outside `#[test]` functions fail the test in the same way.
#![allow(clippy::unwrap_used)]

mod bytecode;
mod conformance;
mod fixtures;
mod host;
