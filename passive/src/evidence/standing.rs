//! What is held to be true of a next hop's delay or loss. It changes only as far as the evidence forces it to.
//!
//! So noise changes nothing, a next hop of which little is known counts as no better and no worse than the one
//! in use, and one that was left for a reason is not forgiven merely because it now carries too little to tell.

use serde::{Deserialize, Serialize};

use super::Estimate;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// The figure itself, which is what limits are held against.
    pub level: f64,
    /// By how much it is worse than that of the next hop with the most slots.
    pub gap: f64,
}

impl Standing {
    pub(crate) fn follow(&mut self, own: Option<Estimate>, incumbent: Option<Estimate>) {
        let Some(own) = own else { return };
        self.level = self.level.max(own.low).min(own.high);
        if let Some(incumbent) = incumbent {
            self.gap = self.gap.max(own.low - incumbent.high).min(own.high - incumbent.low);
        }
    }
}
