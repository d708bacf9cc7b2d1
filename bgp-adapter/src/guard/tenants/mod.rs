//! The guard on what tenants announce. It works as the edge's own does, with a [`Grant`] for each tenant.

mod budget;
mod export;
mod grant;
mod ledger;
#[cfg(test)]
mod tests;

pub use super::rules::RESERVED as RESERVED_ASNS;
pub use budget::Budget;
pub use export::{Export, Offer, Variant};
pub use grant::{Grant, Refusal, Rules};
pub use ledger::{Approved, Claim, Ledger, MOST_PREFIXES};
