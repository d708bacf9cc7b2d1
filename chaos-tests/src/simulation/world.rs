//! The event loop, and the three acts of a run: a storm of faults, recovery, and one last timed takeover.

use std::collections::BTreeMap;
use std::fmt::Write;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tango_consensus::state::{Appointment, Command};
use tango_consensus::succession::{Action, Claim, Message};

use super::faults::Harm;
use super::gateway::{Machine, PacketPath, Peer};
use super::history::{History, Series, Violation};
use super::log::{COMMIT, Log};
use super::schedule::{NAMES, STORM, Schedule};
use super::{Bug, Coverage, MILLISECOND, Nanos, SECOND};

/// Raft's heartbeats and the hosts' traffic come this often.
const TICK: Nanos = 100 * MILLISECOND;
/// From the mending of the last fault to the start of a healthy spell.
const RECOVERY: Nanos = 8 * SECOND;
const HEALTHY_SPELL: Nanos = SECOND;
const LATENCY: Nanos = 300_000;

/// A number in a variant is a cluster's id, a member's or a strike's index.
pub(super) enum Event {
    Tick,
    Strike(usize),
    Mend(usize),
    Arrive { cluster: u64, to: usize, message: Option<Box<Message>> },
    Commit(u64, Box<Command>),
    Replicate(usize),
}

pub(super) struct World {
    pub(super) now: Nanos,
    pub(super) rng: ChaCha8Rng,
    pub(super) bug: Option<Bug>,
    pub(super) schedule: Schedule,
    pub(super) machines: Vec<Machine>,
    pub(super) log: Log,
    pub(super) harms: Vec<Harm>,
    pub(super) coverage: Coverage,
    /// By time, and then by the order in which they were queued.
    events: BTreeMap<u128, Event>,
    queued: u64,
    peer: Peer,
    history: History,
    appointments: Vec<(Nanos, Appointment)>,
    /// The gateway that neighbours send to, and when it last carried their traffic.
    next_hop: Option<usize>,
    carried: Nanos,
}

impl World {
    pub(super) fn new(seed: u64, bug: Option<Bug>) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (schedule, log) = (Schedule::draw(&mut rng), Log::new());
        let machines = (0..schedule.members).map(|_| Machine {
            boot: rng.random_range(0..100_000 * SECOND).cast_signed(),
            drift_ppm: rng.random_range(-100..=100),
            daemon: None,
            frozen: false,
            path: PacketPath::default(),
            stored: log.last().clone(),
            alarm: 0,
            terms: schedule.terms,
            bug,
        });
        Self {
            now: 0,
            machines: machines.collect(),
            rng,
            bug,
            schedule,
            log,
            harms: Vec::new(),
            coverage: Coverage { schedules: 1, ..Coverage::default() },
            events: BTreeMap::new(),
            queued: 0,
            peer: Peer::default(),
            history: History::default(),
            appointments: Vec::new(),
            next_hop: None,
            carried: 0,
        }
    }

    pub(super) fn run(&mut self) -> Result<Coverage, Violation> {
        self.mend(None);
        self.after(0, Event::Tick);
        (0..self.schedule.strikes.len())
            .for_each(|at| self.after(self.schedule.strikes[at].at, Event::Strike(at)));
        self.advance(STORM)?;
        self.mend(None);
        let recovered = self.recover().and_then(|()| self.replace_the_active());
        self.history.finish().and(recovered)?;
        Ok(Coverage { packets: self.history.packets(), ..self.coverage })
    }

    fn recover(&mut self) -> Result<(), Violation> {
        let (mut healthy_since, mut takeovers) = (self.now, self.coverage.takeovers);
        while self.now < healthy_since + HEALTHY_SPELL {
            self.undrain();
            self.advance(self.now + TICK)?;
            let complaint = match self.active() {
                _ if takeovers != self.coverage.takeovers => "the active keeps changing",
                None => "there is no active",
                Some(active) if !self.serves_alone(active) => {
                    "the active isn't the one owner of the addresses"
                }
                Some(_) if self.carried + TICK < self.now => "no traffic flows",
                active if active == self.log.leader && self.machines.len() > 1 => "the active leads",
                Some(_) if !self.log.last().state.drained.is_empty() => "a drain can't be undone",
                Some(_) => continue,
            };
            (healthy_since, takeovers) = (self.now, self.coverage.takeovers);
            if self.now > STORM + RECOVERY {
                return Err(Violation::Recovery(format!(
                    "{complaint}, {} s after the last fault",
                    RECOVERY / SECOND
                )));
            }
        }
        Ok(())
    }

    /// A recovered edge is as good as new: losing its active costs only detection and one commit.
    fn replace_the_active(&mut self) -> Result<(), Violation> {
        let Some(dead) = self.active().filter(|_| self.machines.len() > 2) else { return Ok(()) };
        self.machines[dead].daemon = None;
        let patience = self.schedule.timing.patience().as_nanos() as Nanos;
        self.advance(self.now + patience + 2 * COMMIT + MILLISECOND)?;
        match self.active() {
            Some(heir) if heir != dead && self.serves_alone(heir) => self.advance(self.now + 2 * TICK),
            _ => Err(Violation::Recovery(
                "a dead active wasn't replaced in its patience and one commit".into(),
            )),
        }
    }

    pub(super) fn active(&self) -> Option<usize> {
        let holder = &self.log.last().state.appointment.as_ref()?.holder;
        NAMES.iter().position(|name| *name == holder.gateway)
    }

    fn serves_alone(&self, active: usize) -> bool {
        let mut machines = self.machines.iter().enumerate();
        self.next_hop == Some(active)
            && machines.all(|(at, machine)| machine.answers(self.now) == (at == active))
    }

    pub(super) fn after(&mut self, delay: Nanos, event: Event) {
        self.queued += 1;
        self.events.insert(u128::from(self.now + delay) << 64 | u128::from(self.queued), event);
    }

    fn advance(&mut self, until: Nanos) -> Result<(), Violation> {
        loop {
            let mut next =
                (self.events.first_key_value().map_or(Nanos::MAX, |(key, _)| (key >> 64) as Nanos), None);
            for (member, machine) in self.machines.iter().enumerate() {
                if machine.alarm < next.0 && machine.awake() {
                    next = (machine.alarm, Some(member));
                }
            }
            if next.0 >= until {
                self.now = until;
                return Ok(());
            }
            self.now = next.0;
            match next.1 {
                Some(member) => self.poll(member),
                None => self.events.pop_first().map_or(Ok(()), |(_, event)| self.handle(event))?,
            }
        }
    }

    fn handle(&mut self, event: Event) -> Result<(), Violation> {
        match event {
            Event::Tick => {
                self.after(TICK, Event::Tick);
                self.heartbeat();
                self.carry_traffic()?;
            }
            Event::Strike(index) => self.strike(index),
            Event::Mend(index) if self.now < STORM => self.mend(Some(index)),
            Event::Arrive { cluster, to, message } if cluster == self.log.cluster => {
                let (now, frozen) = (self.machines[to].uptime(self.now), self.machines[to].frozen);
                match &mut self.machines[to].daemon {
                    Some(daemon) if frozen => daemon.backlog.push(message.map(|message| *message)),
                    Some(daemon) => daemon.hear(now, message.as_deref()),
                    None => {}
                }
                self.poll(to);
            }
            Event::Commit(cluster, command) if cluster == self.log.cluster => self.commit(command),
            Event::Replicate(member) => self.replicate(member),
            Event::Mend(_) | Event::Arrive { .. } | Event::Commit(..) => {}
        }
        Ok(())
    }

    /// Every gateway whose gate is open is given traffic, as some neighbour may still send to it.
    fn carry_traffic(&mut self) -> Result<(), Violation> {
        let mut senders = 0;
        for member in 0..self.machines.len() {
            let series = [Series::Nonce, Series::Sequence, Series::Sequence];
            if self.machines[member].forwards(self.now) {
                senders += 1;
                for series in series {
                    let Some(packet) = self.machines[member].send(self.now, series) else { continue };
                    self.history.record(self.now, packet)?;
                    if series == Series::Sequence && self.next_hop == Some(member) {
                        self.carried = self.now;
                    }
                }
            }
            let peer = (!self.peer_is_away()).then_some(&mut self.peer);
            if let Some(command) = self.machines[member].tend(self.now, peer, self.now.is_multiple_of(SECOND))
            {
                self.propose(member, command);
            }
        }
        self.coverage.overlaps += u64::from(senders > 1);
        Ok(())
    }

    pub(super) fn poll(&mut self, member: usize) {
        let machine = &mut self.machines[member];
        if !machine.awake() {
            return;
        }
        let (actions, now) = (machine.poll(self.now), machine.uptime(self.now));
        let wait = machine.daemon.as_ref().map_or(0, |daemon| daemon.succession.next_poll().0 - now.0);
        machine.alarm = self.now + wait + wait / 5000 + 1000;
        for action in actions {
            match action {
                Action::OpenGate { answer, forward } => {
                    let path = &mut self.machines[member].path;
                    (path.answer_until, path.forward_until) = (now + answer, now + forward);
                }
                Action::Announce(claim) => self.announce(member, claim),
                Action::Send(hello) => {
                    let to = NAMES.iter().position(|name| *name == hello.to);
                    if let Some(to) = to.filter(|&to| self.reaches(member, to)) {
                        self.transmit(to, Some(Box::new(Message::Hello(hello))));
                    }
                }
                Action::Propose(command) => self.propose(member, command),
                Action::TransferLeadership(to) => self.transfer_leadership(member, &to),
            }
        }
    }

    fn announce(&mut self, member: usize, claim: Claim) {
        if !self.shares_broadcasts(member) {
            return;
        }
        if !self.is_noisy() || self.rng.random() {
            self.next_hop = Some(member);
        }
        for to in (0..self.machines.len()).filter(|&to| to != member) {
            if self.shares_broadcasts(to) {
                self.transmit(to, Some(Box::new(Message::Claim(claim))));
                self.transmit(to, None);
            }
        }
    }

    fn transmit(&mut self, to: usize, message: Option<Box<Message>>) {
        let cluster = self.log.cluster;
        if !self.is_noisy() {
            let delay = self.rng.random_range(LATENCY / 3..LATENCY);
            return self.after(delay, Event::Arrive { cluster, to, message });
        }
        for longest in [50 * MILLISECOND, 3 * SECOND] {
            if self.rng.random() {
                let delay = self.rng.random_range(LATENCY..longest);
                self.after(delay, Event::Arrive { cluster, to, message: message.clone() });
            }
        }
    }

    pub(super) fn note(&mut self, appointment: &Appointment) {
        let began = appointment.since == appointment.tenure;
        self.coverage.takeovers += u64::from(began);
        self.coverage.renewals += u64::from(!began);
        self.coverage.cold_starts += u64::from(appointment.era == appointment.tenure);
        self.appointments.push((self.now, appointment.clone()));
    }

    pub(super) fn story(&self) -> String {
        let Schedule { members, witness, timing, terms, strikes } = &self.schedule;
        let faults = strikes.iter().map(|strike| {
            (
                strike.at,
                format!("{:?} on {:?} for {} ms", strike.fault, strike.target, strike.lasts / MILLISECOND),
            )
        });
        let tenures =
            self.appointments.iter().map(|(at, Appointment { tenure, holder, since, era, cause })| {
                (*at, format!("tenure {tenure}: {} since {since} ({cause:?}), era {era}", holder.gateway))
            });
        let mut lines: Vec<_> = faults.chain(tenures).chain([(self.now, "the end".into())]).collect();
        lines.sort();
        let mut story = format!("{members} members, witness {witness:?}, {timing:?}, {terms:?}\n");
        for (at, line) in lines {
            writeln!(story, "{:>6} ms  {line}", at / MILLISECOND).expect("writing to a string can't fail");
        }
        story
    }
}
