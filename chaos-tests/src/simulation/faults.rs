//! What each fault does to the world, and how it is mended.

use rand::RngExt;
use tango_consensus::state::{Command, Holder};
use tango_consensus::succession::{self, Succession};

use super::gateway::PacketPath;
use super::schedule::{Fault, NAMES, Strike, Target};
use super::world::{Event, World};
use super::{Bug, SECOND};

/// A fault that is in force.
#[derive(Clone, Copy)]
pub(super) struct Harm {
    strike: usize,
    fault: Fault,
    member: usize,
}

impl World {
    pub(super) fn strike(&mut self, index: usize) {
        let Strike { lasts, fault, target, .. } = self.schedule.strikes[index];
        let member = match target {
            Target::Active => self.active().unwrap_or(0),
            Target::Leader => self.log.leader.unwrap_or(0),
            Target::Member(member) => member,
        };
        self.harms.push(Harm { strike: index, fault, member });
        self.after(lasts, Event::Mend(index));
        match fault {
            Fault::Crash => self.machines[member].daemon = None,
            Fault::PowerCut => self.cut_power(member),
            Fault::Blackout { spare_target } => self.black_out(spare_target.then_some(member)),
            Fault::Freeze => self.machines[member].frozen = true,
            Fault::Trouble(_) => self.report_trouble(member),
            Fault::Handover | Fault::Drain => self.request(member, fault),
            Fault::Restore => self.restore(),
            _ => {}
        }
    }

    /// Ends one fault, or all. Then every machine that no fault keeps down runs again.
    pub(super) fn mend(&mut self, strike: Option<usize>) {
        self.harms.retain(|harm| strike.is_some_and(|strike| strike != harm.strike));
        for member in 0..self.machines.len() {
            let down = self.harms.iter().any(|harm| match harm.fault {
                Fault::Crash | Fault::PowerCut | Fault::Freeze => harm.member == member,
                Fault::Blackout { .. } | Fault::Restore => true,
                _ => false,
            });
            let now = self.machines[member].uptime(self.now);
            match &mut self.machines[member].daemon {
                _ if down => continue,
                None => self.start(member),
                Some(daemon) => {
                    std::mem::take(&mut daemon.backlog)
                        .iter()
                        .for_each(|heard| daemon.hear(now, heard.as_ref()));
                    self.machines[member].frozen = false;
                }
            }
            self.report_trouble(member);
        }
    }

    fn start(&mut self, member: usize) {
        let reused = self.bug == Some(Bug::ReuseIncarnation);
        let incarnation = if reused { member as u64 + 1 } else { self.rng.random() };
        let holder = Holder { gateway: NAMES[member].into(), incarnation };
        let (now, witness) = (self.machines[member].uptime(self.now), self.schedule.witness == Some(member));
        let mut succession = Succession::new(now, holder.clone(), 100 - member as u32 / 2, witness);
        succession.set_timing(self.schedule.timing);
        succession.set_members(now, NAMES[..self.machines.len()].iter().map(|&name| (name, true)));
        self.machines[member].start(self.now, succession, holder);
    }

    fn cut_power(&mut self, member: usize) {
        let machine = &mut self.machines[member];
        (machine.daemon, machine.path) = (None, PacketPath::default());
        machine.boot = (SECOND.cast_signed()) - self.now.cast_signed();
    }

    fn black_out(&mut self, spared: Option<usize>) {
        (0..self.machines.len())
            .filter(|&member| Some(member) != spared)
            .for_each(|member| self.cut_power(member));
        if self.bug == Some(Bug::SkipFsync) {
            let synced = self.log.entries.iter().filter(|entry| entry.committed + SECOND < self.now).count();
            self.log.entries.truncate(synced.max(1));
        }
    }

    fn restore(&mut self) {
        self.black_out(None);
        self.log.entries.truncate(self.rng.random_range(1..=self.log.entries.len()));
        self.log.cluster += 1;
        self.log.leader = None;
        self.coverage.restores += 1;
        self.machines.iter_mut().for_each(|machine| machine.stored = self.log.last().clone());
    }

    fn report_trouble(&mut self, member: usize) {
        let troubles = self.harms.iter().filter_map(|harm| match harm.fault {
            Fault::Trouble(trouble) if harm.member == member => Some(trouble),
            _ => None,
        });
        if let Some(daemon) = &mut self.machines[member].daemon {
            daemon.succession.set_trouble(troubles.min());
        }
        self.poll(member);
    }

    /// An operator's command, given at any member.
    fn request(&mut self, target: usize, fault: Fault) {
        let at = self.rng.random_range(0..self.machines.len());
        let Some(daemon) = &self.machines[at].daemon else { return };
        let (state, members) =
            (&daemon.applied.state, daemon.succession.members(self.machines[at].uptime(self.now)));
        let command = match fault {
            Fault::Drain => succession::drain(state, &members, NAMES[target], true),
            _ => succession::handover(state, &members, None),
        };
        if let Ok(command) = command {
            self.propose(at, command);
        }
    }

    /// The operator's part in recovery, repeated until it is committed.
    pub(super) fn undrain(&mut self) {
        if let (Some(gateway), Some(leader)) = (self.log.last().state.drained.first(), self.log.leader) {
            self.propose(leader, Command::Drain { gateway: gateway.clone(), drained: false });
        }
    }

    pub(super) fn reaches(&self, from: usize, to: usize) -> bool {
        self.harms.is_empty()
            || !self.harms.iter().any(|&Harm { fault, member, .. }| match fault {
                Fault::Isolate { .. } => member == from || member == to,
                Fault::Mute => member == from,
                Fault::Deafen => member == to,
                Fault::Cut { other, both_ways } => {
                    (from, to) == (member, other) || (both_ways && (to, from) == (member, other))
                }
                _ => false,
            })
    }

    fn suffers(&self, member: Option<usize>, wanted: fn(Fault) -> bool) -> bool {
        self.harms.iter().any(|harm| wanted(harm.fault) && member.is_none_or(|member| member == harm.member))
    }

    pub(super) fn shares_broadcasts(&self, member: usize) -> bool {
        !self.suffers(Some(member), |fault| matches!(fault, Fault::Isolate { broadcasts: true }))
    }

    pub(super) fn lags(&self, member: usize) -> bool {
        self.suffers(Some(member), |fault| matches!(fault, Fault::Lag))
    }

    pub(super) fn is_noisy(&self) -> bool {
        self.suffers(None, |fault| matches!(fault, Fault::Noise))
    }

    pub(super) fn commits_are_slow(&self) -> bool {
        self.suffers(None, |fault| matches!(fault, Fault::SlowCommits))
    }

    pub(super) fn peer_is_away(&self) -> bool {
        self.suffers(None, |fault| matches!(fault, Fault::PeerAway))
    }
}
