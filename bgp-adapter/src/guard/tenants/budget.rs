//! How often one thing has changed in the last 24 hours.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::guard::BUDGET_WINDOW;

/// The times of the changes, in whole seconds of a ledger's clock, rounded up.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Budget(VecDeque<u64>);

impl Budget {
    pub fn spent(&self) -> usize {
        self.0.len()
    }

    pub fn charge(&mut self, clock: Duration) {
        self.0.push_back(clock.as_secs().saturating_add(1));
    }

    pub fn expire(&mut self, clock: Duration) {
        self.0.retain(|&at| Duration::from_secs(at).saturating_add(BUDGET_WINDOW) > clock);
    }
}
