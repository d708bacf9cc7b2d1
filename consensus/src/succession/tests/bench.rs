//! Members on virtual time, joined by a quick network and a log that commits at once.

use std::collections::VecDeque;

use super::*;

const MEMBERS: [&str; 3] = ["a", "b", "c"];
/// One way.
const LATENCY: Duration = Duration::from_micros(100);

pub(super) struct Member {
    pub(super) succession: Succession,
    pub(super) frozen: bool,
    /// Neither hellos nor commits get in or out.
    pub(super) isolated: bool,
    pub(super) drift_ppm: u64,
    boot: u64,
    inbox: Vec<Message>,
    /// With the bench's time.
    pub(super) actions: Vec<(Uptime, Action)>,
}

impl Member {
    pub(super) fn time(&self, now: Uptime) -> Uptime {
        Uptime(self.boot + now.0 + now.0 * self.drift_ppm / 1_000_000)
    }
}

/// `a`, `b` and `c`, in falling order of priority.
pub(super) struct Bench {
    pub(super) now: Uptime,
    pub(super) members: Vec<Member>,
    pub(super) state: State,
    pub(super) leader: Option<usize>,
    pub(super) timing: Timing,
    pub(super) witness: Option<usize>,
    flying: VecDeque<(Uptime, usize, Message)>,
    starts: u64,
}

impl Bench {
    /// Nobody is running until [`Self::start`].
    pub(super) fn new(size: usize) -> Self {
        let mut bench = Self {
            now: Uptime(0),
            members: Vec::new(),
            state: State::default(),
            leader: Some(size - 1),
            timing: Timing { hello_interval: Duration::from_millis(40), ..Timing::default() },
            witness: None,
            flying: VecDeque::new(),
            starts: 0,
        };
        for at in 0..size {
            let member = bench.member(at, size);
            bench.members.push(Member { frozen: true, ..member });
        }
        bench
    }

    /// `a` is active and `c` leads.
    pub(super) fn settled() -> Self {
        let mut bench = Self::new(3);
        (0..3).for_each(|at| bench.start(at));
        bench.run(5000);
        assert_eq!(bench.roles(), [Role::Active, Role::Standby, Role::Standby]);
        bench.members.iter_mut().for_each(|member| member.actions.clear());
        bench
    }

    fn member(&mut self, at: usize, size: usize) -> Member {
        self.starts += 1;
        let boot = self.starts * 3_600_000_000_000;
        let now = Uptime(boot + self.now.0);
        let holder = Holder { gateway: MEMBERS[at].into(), incarnation: self.starts };
        let mut succession = Succession::new(now, holder, 100 - at as u32, self.witness == Some(at));
        succession.set_members(now, MEMBERS[..size].iter().map(|&name| (name, true)));
        succession.set_prepared(Tenure::MAX);
        let (inbox, actions) = Default::default();
        Member { succession, frozen: false, isolated: false, drift_ppm: 0, boot, inbox, actions }
    }

    pub(super) fn start(&mut self, at: usize) {
        self.members[at] = self.member(at, self.members.len());
    }

    /// Gives a member an input at its own time.
    pub(super) fn tell(&mut self, at: usize, input: impl FnOnce(&mut Succession, Uptime)) {
        let now = self.members[at].time(self.now);
        input(&mut self.members[at].succession, now);
    }

    pub(super) fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end {
            let before = (self.state.clone(), self.leader);
            while let Some((_, to, message)) = self.flying.pop_front_if(|(at, ..)| *at <= self.now) {
                self.members[to].inbox.push(message);
            }
            (0..self.members.len()).for_each(|at| self.poll(at));
            let polls = self.members.iter().filter(|member| !member.frozen);
            let polls =
                polls.map(|member| self.now + (member.succession.next_poll() - member.time(self.now)));
            let commit = (before != (self.state.clone(), self.leader)).then_some(self.now + LATENCY);
            let next =
                polls.chain(self.flying.front().map(|(at, ..)| *at)).chain(commit).fold(end, Uptime::min);
            assert!(next > self.now, "a member asked to be polled in the past");
            self.now = next;
        }
    }

    fn poll(&mut self, at: usize) {
        let member = &mut self.members[at];
        if member.frozen {
            return;
        }
        let (now, isolated) = (member.time(self.now), member.isolated);
        let standing = match self.leader.filter(|_| !isolated) {
            None => Standing::Adrift,
            Some(leader) if leader == at => Standing::Leading,
            Some(_) => Standing::Following,
        };
        member.succession.set_timing(self.timing);
        member.succession.set_standing(now, standing);
        if standing != Standing::Adrift {
            member.succession.set_state(now, Arc::new(self.state.clone()));
        }
        member.inbox.drain(..).for_each(|message| member.succession.hear(now, &message));
        for action in member.succession.poll(now) {
            self.members[at].actions.push((self.now, action.clone()));
            let index = |name: &str| MEMBERS.iter().position(|member| *member == name).unwrap();
            match action {
                Action::Send(hello) if !isolated && !self.members[index(&hello.to)].isolated => {
                    self.flying.push_back((self.now + LATENCY, index(&hello.to), Message::Hello(hello)));
                }
                Action::Propose(command) => self.state.apply(command).unwrap(),
                Action::TransferLeadership(name) => self.leader = Some(index(&name)),
                _ => {}
            }
        }
    }

    pub(super) fn roles(&self) -> Vec<Role> {
        self.members.iter().map(|member| member.succession.role()).collect()
    }

    /// The active's name, the cause and the tenure.
    pub(super) fn appointment(&self) -> (&str, Cause, u32) {
        let appointment = self.state.appointment.as_ref().unwrap();
        (&appointment.holder.gateway, appointment.cause, appointment.tenure.get())
    }

    pub(super) fn view(&self, at: usize) -> Vec<Sighting> {
        self.members[at].succession.members(self.members[at].time(self.now))
    }

    /// When a member took each action that `wanted` accepts.
    pub(super) fn times(&self, at: usize, wanted: impl Fn(&Action) -> bool) -> Vec<Uptime> {
        self.members[at].actions.iter().filter(|(_, action)| wanted(action)).map(|(time, _)| *time).collect()
    }

    /// How many nanoseconds one member's edge clock is from another's.
    pub(super) fn clock_gap(&self, one: usize, other: usize) -> u64 {
        let read =
            |at: usize| self.members[at].succession.clock().unwrap().at(self.members[at].time(self.now));
        read(one).ahead_of(read(other)).unsigned_abs()
    }
}
