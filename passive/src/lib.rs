//! Measures and steers traffic to destinations that don't run Tango, as RouteScout does.
//!
//! Only [`kernel`] does IO. What its monitors count becomes evidence, from which [`control`] puts a problem to
//! the [`solver`], and then moves [`Slots`] towards the answer. `docs/passive.md` gives the design.

pub mod candidates;
pub mod control;
mod evidence;
pub mod kernel;
mod setup;
mod slots;
pub mod solver;

pub use evidence::Reading;
pub use setup::{Goal, Limit, Limits, Mode, Objective, Setup, Terms, Upstream};
pub use slots::{Slot, Slots};
