//! The `tango` binary as an operator uses it. Daemons run in network namespaces of their own, so these need root.
#![allow(clippy::unwrap_used, reason = "a test's helper fails by panicking")]

mod api;
mod check;
mod cluster;
mod decode;
mod docs;
mod examples;
mod keys;
mod lone;
mod machine;
mod outcome;
mod pairing;
mod released;
mod setup;
mod surface;
mod tofino;
mod waypoints;
