//! Gao-Rexford routing over an AS graph, and the production search run against it.

mod command;
mod count;
mod graph;
mod latency;
mod pair;
mod propagate;
mod random;
mod reference;

pub use command::{Args, run};
pub use graph::{Graph, Link};
pub use pair::{Found, Pair};
pub use random::random_links;
pub use reference::Cut;

#[cfg(test)]
mod tests;
