//! Who is active: hellos, the shared edge clock, appointments and the active's duties. No IO, no clock.
//!
//! Each member runs one [`Succession`]. Its shell passes in what it has heard and seen, calls
//! [`Succession::poll`] after that and at [`Succession::next_poll`], and carries out the actions in order.
//! Nothing here bears on safety, which rests on leases alone: a wrong judgement costs only a failover.

mod clock;
mod duty;
mod fitness;
mod leader;
mod message;
mod request;
mod roster;
#[cfg(test)]
mod tests;
mod time;

use std::sync::Arc;
use std::time::Duration;

pub use clock::EdgeClock;
use clock::Tracker;
use duty::{Duty, Mandate};
pub use duty::{LINGER, Role};
pub use fitness::Unfit;
use leader::{Leader, Scene};
use message::Echo;
pub use message::{Claim, Hello, Message, Report, Signer, Unreadable};
pub use request::{Obstacle, Refusal, drain, handover};
use roster::{Contact, Heard};
pub use roster::{Presence, Sighting};
use tango_wire::Tenure;
use time::Alarm;
pub use time::{Timing, Uptime};

use crate::state::{Command, Holder, State};

/// How long a member may be out of touch with a leader before it says so. Longer than an election.
const CUT_OFF: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Sets the packet path's two deadlines, counting from now.
    OpenGate {
        answer: Duration,
        forward: Duration,
    },
    /// Broadcasts the claim on the LAN and the WAN, then announces each floating address.
    Announce(Claim),
    Send(Hello),
    /// The outcome needs no reporting: it shows in the committed state, or the proposal comes again.
    Propose(Command),
    TransferLeadership(String),
}

/// This member's place in Raft.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It knows of no leader with a quorum, or hasn't caught up with one.
    Adrift,
    Following,
    Leading,
}

pub struct Succession {
    own: Heard,
    others: Vec<Contact>,
    timing: Timing,
    state: Arc<State>,
    appointed: Uptime,
    trouble: Option<Unfit>,
    /// When to report [`Unfit::CutOff`], while adrift.
    cut_off: Option<Uptime>,
    leader: Option<Leader>,
    clock: Tracker,
    duty: Duty,
    prepared: Tenure,
    /// The highest tenure known to be another's, and the highest under which another has announced.
    held_elsewhere: Tenure,
    announced_elsewhere: Tenure,
    last_sent: Uptime,
    last_round: Uptime,
    next_round: Uptime,
    next_poll: Uptime,
    listening_until: Uptime,
    /// When this process came out of a stall long enough to have got it replaced.
    woke: Option<Uptime>,
}

impl Succession {
    pub fn new(now: Uptime, holder: Holder, priority: u32, witness: bool) -> Self {
        let unfit = Some(Unfit::CutOff);
        let committed = Claim::default();
        let report = Report { holder, priority, witness, unfit, committed, serving: false, era: None };
        Self {
            own: Heard::own(report, now),
            others: Vec::new(),
            timing: Timing::default(),
            state: Arc::default(),
            appointed: now,
            trouble: None,
            cut_off: Some(now),
            leader: None,
            clock: Tracker::default(),
            duty: Duty::default(),
            prepared: Tenure::NONE,
            held_elsewhere: Tenure::NONE,
            announced_elsewhere: Tenure::NONE,
            last_sent: now,
            last_round: now,
            next_round: now,
            next_poll: now,
            listening_until: now,
            woke: None,
        }
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.timing = timing;
    }

    /// Every member's name, and whether it votes.
    pub fn set_members<'a>(&mut self, now: Uptime, members: impl IntoIterator<Item = (&'a str, bool)>) {
        let mut known = std::mem::take(&mut self.others);
        for (name, voter) in members.into_iter().filter(|(name, _)| *name != self.own.report.holder.gateway) {
            let mut contact = match known.iter().position(|contact| contact.name == name) {
                Some(at) => known.swap_remove(at),
                None => {
                    self.next_round = now;
                    Contact::new(name.into(), now)
                }
            };
            contact.voter = voter;
            self.others.push(contact);
        }
    }

    pub fn set_standing(&mut self, now: Uptime, standing: Standing) {
        let leading = self.leader.is_some() && self.cut_off.is_none();
        self.cut_off = (standing == Standing::Adrift).then(|| self.cut_off.unwrap_or(now + CUT_OFF));
        match standing {
            Standing::Following => self.leader = None,
            Standing::Leading if !leading => {
                self.leader.get_or_insert_with(|| Leader::new(now)).elected = now
            }
            Standing::Leading | Standing::Adrift => {}
        }
    }

    pub fn set_state(&mut self, now: Uptime, committed: Arc<State>) {
        if let Some(new) = &committed.appointment {
            if self.state.appointment.as_ref().is_none_or(|old| old.since != new.since) {
                self.appointed = now;
            }
            self.clock.forget_unless(new.era);
            if new.holder == self.own.report.holder && new.era == new.since && self.clock().is_none() {
                self.clock.start(new.era, now);
            }
        }
        self.state = committed;
    }

    /// The foremost of this machine's own troubles.
    pub fn set_trouble(&mut self, trouble: Option<Unfit>) {
        self.trouble = trouble;
    }

    /// For when neighbours may have missed the announcements so far: a link is back, or an address is new.
    pub fn announce_afresh(&mut self, now: Uptime) {
        self.duty.announce_afresh(now);
    }

    /// The highest tenure under which the packet path is ready to send.
    pub fn set_prepared(&mut self, tenure: Tenure) {
        self.prepared = tenure;
    }

    /// Takes a message that [`Signer::verify`] has passed.
    pub fn hear(&mut self, now: Uptime, message: &Message) {
        match message {
            Message::Hello(hello) => self.hear_hello(now, hello),
            Message::Claim(claim) => self.hear_claim(now, *claim, true),
        }
    }

    /// Another machine has claimed a floating address by ARP or neighbour discovery. Returns whether the
    /// address is rightly ours.
    pub fn hear_rival(&mut self, now: Uptime) -> bool {
        self.duty.defend(now);
        self.duty.role == Role::Active && self.mandate().is_some()
    }

    fn hear_hello(&mut self, now: Uptime, hello: &Hello) {
        let own = &self.own.report.holder;
        let sender = self.others.iter_mut().find(|contact| contact.name == hello.report.holder.gateway);
        if hello.to != own.gateway || !sender.is_some_and(|sender| sender.accept(now, own.incarnation, hello))
        {
            return;
        }
        let echo = hello.echo.filter(|echo| echo.incarnation == own.incarnation);
        if let (Some(appointment), Some(reading), Some(echo)) = (&self.state.appointment, hello.clock, echo) {
            let replaced = hello.report.committed.tenure < appointment.since;
            let follows = self.duty.role == Role::Standby && self.mandate().is_none();
            if follows && !(replaced && hello.report.serving) {
                self.clock.follow(now, appointment.era, reading, hello.sent, echo);
            }
        }
        self.hear_claim(now, hello.report.committed, hello.report.serving);
    }

    fn hear_claim(&mut self, now: Uptime, claim: Claim, announced: bool) {
        if claim.incarnation == self.own.report.holder.incarnation {
            return;
        }
        self.held_elsewhere = self.held_elsewhere.max(claim.tenure);
        if announced {
            self.announced_elsewhere = self.announced_elsewhere.max(claim.tenure);
            self.duty.defend(now);
        }
    }

    /// The `since` of the appointment, if this process is to act on it.
    fn mandate(&self) -> Option<Tenure> {
        let appointment = self.state.appointment.as_ref()?;
        let ours = appointment.holder == self.own.report.holder && appointment.tenure > self.held_elsewhere;
        (ours && self.clock().is_some()).then_some(appointment.since)
    }

    /// Call it only after passing in every message that has arrived.
    pub fn poll(&mut self, now: Uptime) -> Vec<Action> {
        let timing = if self.others.is_empty() { Timing::LONE } else { self.timing };
        let mut alarm = Alarm::new(now);
        let mut actions = Vec::new();

        let in_doubt = self.check_for_stall(&mut alarm, &timing);
        let round_due = alarm.due(self.next_round);
        if round_due {
            self.duty.reopen(now);
        }
        let claim = self.state.appointment.as_ref().map_or(Claim::default(), |appointment| Claim {
            tenure: appointment.tenure,
            incarnation: appointment.holder.incarnation,
        });
        let (since, prepared, announced_elsewhere) =
            (self.mandate(), self.prepared, self.announced_elsewhere);
        if since.is_some() {
            self.clock.lead(now);
        }
        let mandate = Mandate { since, claim, prepared, announced_elsewhere, in_doubt };
        self.duty.poll(&mut alarm, &mandate, &timing, &mut actions);

        let news = self.update_report(&mut alarm, claim);
        if let (Some(leader), None) = (&mut self.leader, self.cut_off) {
            let scene = Scene {
                state: &self.state,
                own: &self.own,
                others: &self.others,
                timing: &timing,
                appointed: self.appointed,
                listening_until: self.listening_until,
            };
            actions.extend(leader.appointment(&mut alarm, &scene).map(Action::Propose));
            actions.extend(leader.transfer(&mut alarm, &scene).map(Action::TransferLeadership));
        }

        if round_due {
            (self.last_round, self.next_round) = (now, now + timing.hello_interval);
            alarm.set(self.next_round);
        }
        for at in 0..self.others.len() {
            let answer = self.others[at].answer(&mut alarm, timing.hello_interval);
            if round_due || news || answer.is_some() {
                let echo = answer.or_else(|| self.others[at].echo(now));
                actions.push(Action::Send(self.hello(now, at, echo, &timing)));
            }
        }
        self.next_poll = alarm.next;
        actions
    }

    pub fn next_poll(&self) -> Uptime {
        self.next_poll
    }

    /// Returns whether this process may have been replaced without having heard of it yet.
    fn check_for_stall(&mut self, alarm: &mut Alarm, timing: &Timing) -> bool {
        let now = alarm.now;
        if now.0 >= (self.last_round + timing.patience()).0 {
            self.woke = Some(now);
            self.listening_until = now + timing.patience();
        } else if now.0 > self.next_poll.0 && now - self.next_poll > timing.hello_interval / 2 {
            // What held us up may have held up the others, as when they share a host.
            self.listening_until = self.listening_until.max(now + timing.hello_interval);
        }
        self.woke = self.woke.filter(|&woke| {
            let answered =
                |contact: &Contact| contact.heard.as_ref().is_some_and(|heard| heard.echoed >= woke);
            !self.others.iter().all(answered) && !alarm.due(woke + timing.hello_interval * 2)
        });
        self.woke.is_some()
    }

    /// Returns whether anything changed.
    fn update_report(&mut self, alarm: &mut Alarm, committed: Claim) -> bool {
        let cut_off = self.cut_off.is_some_and(|at| alarm.due(at)).then_some(Unfit::CutOff);
        let unfit = match (self.trouble, cut_off) {
            (Some(trouble), Some(cut_off)) => Some(trouble.min(cut_off)),
            (trouble, cut_off) => trouble.or(cut_off),
        };
        let new = (unfit, committed, self.duty.role == Role::Active, self.clock().map(|clock| clock.era));
        let report = &mut self.own.report;
        if new == (report.unfit, report.committed, report.serving, report.era) {
            return false;
        }
        if unfit != report.unfit {
            self.own.steady_since = alarm.now;
        }
        (report.unfit, report.committed, report.serving, report.era) = new;
        true
    }

    fn hello(&mut self, now: Uptime, to: usize, echo: Option<Echo>, timing: &Timing) -> Hello {
        self.last_sent = now.max(Uptime(self.last_sent.0 + 1));
        Hello {
            to: self.others[to].name.clone(),
            report: self.own.report.clone(),
            sent: self.last_sent,
            patience: timing.patience(),
            echo,
            clock: self.clock.reading(now),
        }
    }

    pub fn role(&self) -> Role {
        self.duty.role
    }

    /// `None` unless this member is warm. It holds still while the role is anything but standby.
    pub fn clock(&self) -> Option<EdgeClock> {
        self.clock.clock()
    }

    /// Every member, this one included, by name.
    pub fn members(&self, now: Uptime) -> Vec<Sighting> {
        let report = self.own.report.clone();
        let own = Sighting {
            name: report.holder.gateway.clone(),
            presence: Presence::Present,
            report: Some(report),
        };
        let mut members: Vec<_> =
            self.others.iter().map(|contact| contact.sighting(now)).chain([own]).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }
}
