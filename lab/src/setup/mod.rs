//! Building a lab: the wiring, and each daemon's config and start.

pub(crate) mod bird;
mod config;
pub(crate) mod gobgp;
mod tango;
pub(crate) mod tofino;
pub(crate) mod wiring;

pub use tango::Launch;
