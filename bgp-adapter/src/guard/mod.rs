//! The announcement guard.
//!
//! The driver takes nothing but an [`Approved`] table, and only a [`Ledger`] makes one. An announcement enters
//! the ledger if it passes the [`Rules`] and its prefix has budget. It is checked against the rules again on
//! its way out, on every gateway, so tightening a rule withdraws what breaks it.

mod audit;
mod ledger;
mod rules;
pub mod tenants;

pub use audit::{Entry, Event, Purpose};
pub use ledger::{Approved, BUDGET_WINDOW, Ledger};
pub use rules::{Limits, Refusal, Rules};

#[cfg(test)]
mod tests;
