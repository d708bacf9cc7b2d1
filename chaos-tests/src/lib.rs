//! Fault scenarios, the history checker and the seeded cluster simulation.
//!
//! A scenario drives a [`rig`], which records a [`history`], which the [`checker`] judges. `docs/chaos.md` is
//! the manual.

pub mod checker;
pub mod history;
mod rig;
pub mod scenarios;
pub mod simulation;
