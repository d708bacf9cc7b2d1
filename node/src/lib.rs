//! The Tango gateway daemon and its command line.

pub mod admin;
pub mod bgp;
pub mod cli;
pub mod config;
pub mod daemon;
pub mod failover;
pub mod forwarding;
#[doc(hidden)]
pub mod fuzzing;
mod passive;
mod peering;
#[cfg(test)]
mod stored_documents;
pub mod tenancy;
mod waypoint;
mod web;
mod webhook;
