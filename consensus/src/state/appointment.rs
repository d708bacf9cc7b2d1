//! Who is active. The commit that changes it is also the lease on the new tenure's cursors.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tango_wire::Tenure;

use super::{Rejection, State};

/// How many tenures a cold start leaves unused above the highest that it knows of.
///
/// An active sends before its peers have recorded its tenure. An edge restored from a backup may therefore
/// have used a few tenures that nobody remembers.
pub const COLD_START_MARGIN: u32 = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appointment {
    pub tenure: Tenure,
    pub holder: Holder,
    /// The tenure with which the holder became active. Renewals leave it alone.
    pub since: Tenure,
    /// The tenure of the last cold start, which names the edge's clock.
    pub era: Tenure,
    pub cause: Cause,
}

/// One run of one gateway's daemon. A restarted daemon is another holder, so it can't resume a tenure.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub gateway: String,
    /// Drawn at random when the daemon starts.
    pub incarnation: u64,
}

/// Why the holder became active.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// There was no active, or its daemon had restarted.
    Start,
    /// The active's hellos stopped.
    Silence,
    /// The active lost a link, its BGP session or its storage.
    Unfit,
    Handover,
    Drain,
    FailBack,
}

impl State {
    pub(super) fn appoint(
        &mut self,
        after: Tenure,
        holder: Holder,
        cold: bool,
        cause: Cause,
    ) -> Result<(), Rejection> {
        if after != self.tenure() {
            return Err(Rejection::Superseded(self.tenure()));
        }
        let margin = if cold && after != Tenure::NONE { COLD_START_MARGIN } else { 0 };
        let tenure = after.checked_add(margin + 1).ok_or(Rejection::TenuresExhausted)?;
        let era = self.appointment.as_ref().filter(|_| !cold).map_or(tenure, |last| last.era);
        if cold {
            self.peers.values_mut().for_each(|peer| Arc::make_mut(peer).sessions.clear());
        }
        self.appointment = Some(Appointment { tenure, holder, since: tenure, era, cause });
        Ok(())
    }

    pub(super) fn renew(&mut self, after: Tenure, above: Tenure) -> Result<(), Rejection> {
        let current = self.tenure();
        let appointment =
            self.appointment.as_mut().filter(|_| after == current).ok_or(Rejection::Superseded(current))?;
        appointment.tenure = after.max(above).checked_add(1).ok_or(Rejection::TenuresExhausted)?;
        Ok(())
    }

    /// Refuses a write from a gateway that has been replaced since tenure `by`.
    pub(super) fn check_still_active(&self, by: Tenure) -> Result<(), Rejection> {
        match &self.appointment {
            Some(appointment) if appointment.since <= by => Ok(()),
            _ => Err(Rejection::Superseded(self.tenure())),
        }
    }
}
