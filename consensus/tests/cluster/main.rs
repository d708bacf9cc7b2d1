//! Real members on loopback, with real TLS and real disks. `partitions` and `disks` need root.

#![allow(clippy::unwrap_used, reason = "tests")]

mod disks;
mod edge;
mod fixtures;
mod founding;
mod members;
mod partitions;
mod replication;
mod sandbox;
mod stores;
