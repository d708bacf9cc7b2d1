//! Bugs that the chaos suite plants to show that its checker can fail. A release build has none of them.

use tango_consensus::faults;
use tango_consensus::lease::Lease;
use tango_consensus::state::{Command, State};
use tango_dataplane::{Error, Grant};
use tango_wire::EdgeTime;

use super::forwarder::Forwarder;
use super::reconcile::grant;

impl Forwarder {
    /// `lease-before-commit`: a renewal waits for no other proposal.
    pub(super) fn plant_haste(&self) -> bool {
        faults::is("lease-before-commit") && self.now().and_then(|now| self.renewal(now)).is_some()
    }

    /// `lease-before-commit`: takes the lease that a renewal would grant, as it is proposed.
    pub(super) fn plant_before(&mut self, command: &Command, now: EdgeTime) -> Option<()> {
        matches!(command, Command::Renew { .. }).then(|| faults::crash_point("before-lease-commit"))?;
        let mut hoped = faults::is("lease-before-commit").then(|| State::clone(&self.state))?;
        hoped.apply(command.clone()).ok()?;
        let terms = self.wiring.config.lease_terms(self.settings.as_ref()?);
        let lease = Lease::granted(&hoped, &self.wiring.holder, terms, now)?;
        self.dataplane.set_grant(grant(&lease)).ok()?;
        (self.spent, self.active.as_mut()?.lease) = (lease.tenure(), lease);
        Some(())
    }

    /// `resume-from-checkpoint`: numbers packets on from the last checkpoint, in place of the new lease.
    pub(super) fn plant_resumption(&mut self, lease: &Lease) -> Option<Result<(), Error>> {
        let peer = self.state.peers.values().next().filter(|_| faults::is("resume-from-checkpoint"))?;
        let tenure = peer.checkpoint.sent.values().max()?.tenure();
        Some(self.dataplane.set_grant(Grant { tenure, ..grant(lease) }).and_then(|()| {
            let mut reached = peer.checkpoint.sent.iter();
            reached
                .try_for_each(|(&path, last)| self.dataplane.skip_numbers(peer.id, path, last.offset() + 1))
        }))
    }
}
