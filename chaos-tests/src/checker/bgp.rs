//! *BGP stays still*: routers beyond the first providers receive no announcement and no withdrawal.

use std::collections::BTreeMap;

use super::Invariant::BgpStaysStill;
use super::Verdict;

#[derive(Default)]
pub(super) struct Routers {
    changes: BTreeMap<String, u64>,
    /// A whole edge is or was down in this step.
    pub dark: bool,
}

impl Routers {
    pub(super) fn read(&mut self, verdict: &mut Verdict, router: String, changes: u64) {
        let Some(before) = self.changes.insert(router.clone(), changes).filter(|_| !self.dark) else {
            return;
        };
        verdict.judged(BgpStaysStill);
        if changes != before {
            verdict.broken(
                BgpStaysStill,
                format!("{router}'s count of route changes went from {before} to {changes}"),
            );
        }
    }
}
