//! An Internet in network namespaces, with benchmarks and an AS-graph simulator.
//!
//! [`Lab`] is the handle on one running [`Topology`]. It drives the real `tango`, `gobgpd` and `bird`
//! binaries from outside, as an operator would. `docs/lab.md` is the manual.

pub mod bench;
mod capture;
mod cgroup;
pub mod console;
pub mod demo;
mod faults;
mod instance;
mod lab;
pub mod link;
mod netns;
pub mod page;
mod plain;
pub mod plan;
pub mod process;
pub mod reaction;
pub mod replay;
mod route;
mod router;
pub mod scenario;
mod setup;
pub mod sim;
pub mod status;
mod tally;
pub mod topology;
pub mod traffic;
pub mod wait;

pub use capture::{Capture, Decoded, Inner, Pcap};
pub use faults::Direction;
pub use instance::Instance;
pub use lab::Lab;
pub use netns::Namespace;
pub use plan::Family;
pub use route::{Hop, Route};
pub use router::Router;
pub use setup::Launch;
pub use tally::Tally;
pub use topology::Topology;
