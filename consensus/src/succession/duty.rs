//! Acting as the active: taking up the post, keeping the gate open, announcing, and stepping aside.

use std::time::Duration;

use tango_wire::Tenure;

use super::time::{Alarm, Timing, Uptime};
use super::{Action, Claim};

/// How long forwarding outlasts answering, for the packets of neighbours that haven't yet switched.
pub const LINGER: Duration = Duration::from_millis(100);
/// How long a replaced active forwards while it waits for its successor to announce.
const LONGEST_LINGER: Duration = Duration::from_secs(1);
/// The gaps between announcements double from the first to the last, and then stay there.
const FIRST_GAP: Duration = Duration::from_millis(20);
const LAST_GAP: Duration = Duration::from_secs(5);
/// The least time between two answers to a rival, which may be answering ours.
const DEFENCE_GAP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Standby,
    /// Appointed, and waiting for the packet path to take the lease before it draws traffic.
    Preparing,
    Active,
    /// Replaced. It answers no ARP or neighbour solicitation, and forwards what still reaches it.
    Lingering,
}

/// What this member knows when it decides what its duty is.
pub(super) struct Mandate {
    /// The `since` of the appointment, if it is ours and nobody is known to hold a later one.
    pub(super) since: Option<Tenure>,
    pub(super) claim: Claim,
    /// The highest tenure that the packet path has taken.
    pub(super) prepared: Tenure,
    /// The highest tenure under which another gateway has announced.
    pub(super) announced_elsewhere: Tenure,
    /// This process was stalled for long enough to have been replaced, and hasn't yet heard either way.
    pub(super) in_doubt: bool,
}

#[derive(Default)]
pub(super) struct Duty {
    pub(super) role: Role,
    since: Tenure,
    /// When the packet path stops forwarding by itself.
    forward_until: Uptime,
    next_opening: Uptime,
    next_announcement: Uptime,
    gap: Duration,
    next_defence: Uptime,
}

impl Duty {
    pub(super) fn poll(
        &mut self,
        alarm: &mut Alarm,
        mandate: &Mandate,
        timing: &Timing,
        out: &mut Vec<Action>,
    ) {
        let Some(since) = mandate.since else {
            return self.step_aside(alarm, mandate, out);
        };
        if since != self.since {
            self.since = since;
            self.role = Role::Preparing;
        }
        if mandate.in_doubt {
            return self.announce_afresh(alarm.now);
        }
        if self.role == Role::Preparing {
            if mandate.prepared < since {
                return;
            }
            self.role = Role::Active;
            self.next_opening = alarm.now;
            self.announce_afresh(alarm.now);
        }
        if alarm.due(self.next_opening) {
            self.open(alarm.now, timing.patience(), timing.patience().saturating_add(LINGER), out);
            self.next_opening = alarm.now + timing.hello_interval;
            alarm.set(self.next_opening);
        }
        if alarm.due(self.next_announcement) {
            out.push(Action::Announce(mandate.claim));
            self.next_announcement = alarm.now + self.gap;
            self.gap = (self.gap * 2).min(LAST_GAP);
            alarm.set(self.next_announcement);
        }
    }

    /// Someone else has claimed the floating addresses, so neighbours may have the wrong owner.
    pub(super) fn defend(&mut self, now: Uptime) {
        // A claim that comes too soon is answered late rather than never, so that ours is the last word.
        let at = now.max(self.next_defence);
        if self.role == Role::Active && at < self.next_announcement {
            self.next_announcement = at;
            self.next_defence = at + DEFENCE_GAP;
            self.gap = self.gap.min(DEFENCE_GAP * 4).max(DEFENCE_GAP * 2);
        }
    }

    pub(super) fn announce_afresh(&mut self, now: Uptime) {
        self.next_announcement = now;
        self.gap = FIRST_GAP;
    }

    /// Keeps the gate in step with hellos, which are what tell the others how long to wait.
    pub(super) fn reopen(&mut self, now: Uptime) {
        self.next_opening = now;
    }

    fn step_aside(&mut self, alarm: &mut Alarm, mandate: &Mandate, out: &mut Vec<Action>) {
        let now = alarm.now;
        let relieved = mandate.announced_elsewhere > self.since;
        match self.role {
            Role::Standby => return,
            Role::Preparing | Role::Active => {
                let forward = match (now < self.forward_until, relieved) {
                    (false, _) => Duration::ZERO,
                    (true, true) => LINGER,
                    (true, false) => LONGEST_LINGER,
                };
                self.open(now, Duration::ZERO, forward, out);
                self.role = Role::Lingering;
            }
            Role::Lingering if relieved && now + LINGER < self.forward_until => {
                self.open(now, Duration::ZERO, LINGER, out);
            }
            Role::Lingering => {}
        }
        if alarm.due(self.forward_until) {
            self.role = Role::Standby;
        }
    }

    fn open(&mut self, now: Uptime, answer: Duration, forward: Duration, out: &mut Vec<Action>) {
        self.forward_until = now + forward;
        out.push(Action::OpenGate { answer, forward });
    }
}
