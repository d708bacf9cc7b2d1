//! What is known of one destination through one next hop, and the back-off from it.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::evidence::{Delays, Estimate, Losses, Rate, Standing};
use crate::{Limit, Limits, Reading};

/// For how long after its last step a move can be blamed for what follows.
const WATCH: Duration = Duration::from_secs(5);
/// How much worse is worse.
const LOSS_MARGIN: f64 = 0.002;
const DELAY_FACTOR: f64 = 1.2;
const DELAY_MARGIN: f64 = 0.002;
/// A hold doubles this often at most, and starts afresh once the next hop has behaved for as many holds.
const DOUBLINGS: u32 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Standings {
    pub delay: Standing,
    pub loss: Standing,
}

pub(super) struct NextHop {
    pub address: IpAddr,
    pub standings: Standings,
    pub totals: Reading,
    pub rate: Rate,
    pub delay: Option<Estimate>,
    pub loss: Option<Estimate>,
    /// The most slots that it may have, during a hold.
    pub ceiling: Option<u16>,
    delays: Delays,
    losses: Losses,
    trial: Option<Trial>,
    held_until: Duration,
    back_offs: u32,
}

/// A move to this next hop, and the worst that its traffic should meet here.
struct Trial {
    slots_before: u16,
    delay: Option<f64>,
    loss: Option<f64>,
    until: Duration,
}

impl NextHop {
    pub(super) fn new(address: IpAddr, standings: Standings) -> Self {
        let (totals, rate, delays, losses, held_until) = Default::default();
        let (delay, loss, ceiling, trial) = (None, None, None, None);
        Self {
            address,
            standings,
            totals,
            rate,
            delay,
            loss,
            ceiling,
            delays,
            losses,
            trial,
            held_until,
            back_offs: 0,
        }
    }

    pub(super) fn observe(&mut self, reading: Reading, elapsed: Duration) {
        self.totals += reading;
        self.rate.add(reading.bytes, elapsed);
        self.losses.add(reading.segments, reading.resent, elapsed);
        self.loss = self.losses.estimate();
        if reading.handshakes > 0 {
            self.delays.add(reading.handshakes, reading.delay_sum);
            self.delay = self.delays.estimate();
        }
    }

    pub(super) fn over(&self, limits: Limits) -> Option<Limit> {
        let lossy = limits.loss.is_some_and(|most| self.standings.loss.level > most);
        let slow = limits.delay.is_some_and(|most| self.standings.delay.level > most.as_secs_f64());
        lossy.then_some(Limit::Loss).or(slow.then_some(Limit::Delay))
    }

    /// Notes that it gets slots, on top of `slots`, from a next hop with this delay and loss.
    ///
    /// A move may trade delay for loss on purpose. So it has gone wrong only if this next hop becomes worse than
    /// both what the traffic had and what it was itself.
    pub(super) fn receive(&mut self, now: Duration, slots: u16, [delay, loss]: [Option<Estimate>; 2]) {
        let worst = |left: Option<Estimate>, own: Option<Estimate>| {
            Some(left?.high.max(own.map_or(0.0, |own| own.likely)))
        };
        let (delay, loss) = (worst(delay, self.delay), worst(loss, self.loss));
        self.trial.get_or_insert(Trial { slots_before: slots, delay, loss, until: now }).until = now + WATCH;
    }

    /// If a move has made things worse, it may keep half of what it was given. Returns that, and for how long.
    pub(super) fn review(
        &mut self,
        now: Duration,
        slots: u16,
        hold_down: Duration,
    ) -> Option<(u16, Duration)> {
        self.ceiling.take_if(|_| now >= self.held_until);
        self.trial.take_if(|trial| now >= trial.until);
        let exceeds = |seen: Option<Estimate>, most: Option<f64>| {
            seen.zip(most).is_some_and(|(seen, most)| seen.low > most)
        };
        let failed = self.trial.take_if(|trial| {
            exceeds(self.loss, trial.loss.map(|loss| loss + LOSS_MARGIN))
                || exceeds(self.delay, trial.delay.map(|delay| delay * DELAY_FACTOR + DELAY_MARGIN))
        })?;
        let hold = |back_offs: u32| hold_down * (1 << back_offs.min(DOUBLINGS));
        if now > self.held_until + hold(self.back_offs) * DOUBLINGS {
            self.back_offs = 0;
        }
        let (ceiling, hold) = (failed.slots_before.midpoint(slots).min(slots), hold(self.back_offs));
        (self.ceiling, self.held_until, self.back_offs) = (Some(ceiling), now + hold, self.back_offs + 1);
        Some((ceiling, hold))
    }
}
