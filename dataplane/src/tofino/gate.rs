//! The deadlines and the clock that the chip is given.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tango_wire::{EdgeTime, TICK_NANOS};

use super::clock::{MOMENT_SHIFT, boottime};
use super::host::CpuPort;
use super::records::{Record, Ticket, frame};
use crate::ebpf::kit::Doing;
use crate::{Error, Gate};

/// The gate opens this long ago, to allow for error in the chip's lead.
const SLACK_NANOS: i128 = 100_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Terms {
    /// How far the chip's clock and the edge's are ahead of `CLOCK_BOOTTIME`. The gate is shut without both.
    pub leads: Option<(i64, i64)>,
    pub lease_until: EdgeTime,
}

#[derive(Debug, Default)]
struct State {
    terms: Terms,
    forward_until: Duration,
    /// How often the gate has opened.
    spell: u64,
    last_sent: Duration,
    lost: bool,
}

/// Deadlines go to the chip as moments of its own clock, so a frame that is held up can't extend one.
pub(super) struct ChipGate {
    port: Arc<CpuPort>,
    /// Answers ARP and neighbour solicitations. It never forwards.
    host: Arc<dyn Gate>,
    /// Held while a record is sent, so that the chip gets them in order.
    state: Mutex<State>,
}

impl ChipGate {
    pub(super) fn new(port: Arc<CpuPort>, host: Arc<dyn Gate>) -> Self {
        Self { port, host, state: Mutex::default() }
    }

    pub(super) fn spell(&self) -> u64 {
        self.state().spell
    }

    pub(super) fn last_sent(&self) -> Duration {
        self.state().last_sent
    }

    pub(super) fn set_lost(&self, lost: bool) {
        self.state().lost = lost;
    }

    /// Sends the present deadline under these terms. The report shows whether it arrived.
    pub(super) fn tell(&self, terms: Terms, ticket: Ticket) {
        let mut state = self.state();
        state.terms = terms;
        let _ = self.send(&mut state, ticket);
    }

    fn send(&self, state: &mut State, ticket: Ticket) -> std::io::Result<()> {
        state.last_sent = boottime();
        self.port.send(&frame(ticket, &[record(state.terms, state.last_sent, state.forward_until)]))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Gate for ChipGate {
    fn has_lost_switch(&self) -> bool {
        self.state().lost
    }

    fn open(&self, answer: Duration, forward: Duration) -> Result<(), Error> {
        self.host.open(answer, Duration::ZERO)?;
        let (mut state, now) = (self.state(), boottime());
        let was_shut = state.forward_until <= now;
        state.spell += u64::from(was_shut && !forward.is_zero());
        state.forward_until = if forward.is_zero() { Duration::ZERO } else { now.saturating_add(forward) };
        if was_shut && forward.is_zero() {
            return Ok(());
        }
        self.send(&mut state, Ticket::default()).doing("give the switch its deadline")
    }
}

/// Moments past the wrap of the chip's clock are cut short. The next record after it opens the gate again.
fn record(terms: Terms, now: Duration, forward_until: Duration) -> Record {
    let Some((chip, edge)) = terms.leads else {
        return Record::Gate { opens: 0, shuts: 0, lease_ends: 0, clock_offset: 0 };
    };
    let on_chip = |boottime: i128| (boottime + i128::from(chip)) >> MOMENT_SHIFT;
    let now = now.as_nanos() as i128;
    let lap = on_chip(now) >> u32::BITS << u32::BITS;
    let moment = |boottime: i128| (on_chip(boottime) - lap).clamp(0, u32::MAX.into()) as u32;
    let edge_now = (now as u64).wrapping_add_signed(edge);
    let lease_left = i128::from(terms.lease_until.0) - i128::from(edge_now);
    let shuts = if forward_until.is_zero() { 0 } else { moment(forward_until.as_nanos() as i128) };
    Record::Gate {
        opens: moment(now - SLACK_NANOS),
        shuts,
        lease_ends: moment(now + lease_left),
        clock_offset: edge.wrapping_sub(chip).div_euclid(TICK_NANOS as i64) as u32,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn moments(chip: i64, now: Duration, until: Duration, lease_until: u64) -> [u32; 3] {
        let terms = Terms { leads: Some((chip, 0)), lease_until: EdgeTime(lease_until) };
        let Record::Gate { opens, shuts, lease_ends, .. } = record(terms, now, until) else { panic!() };
        [opens, shuts, lease_ends]
    }

    #[test]
    fn deadlines_round_down_and_stop_at_the_wrap() {
        assert_eq!(moments(0, SECOND, 2 * SECOND, 3_000_000_000), [13_732, 30_517, 45_776]);
        assert_eq!(moments(0, SECOND, Duration::ZERO, 0), [13_732, 0, 0]);
        let wrap = (1 << 48) - 1_500_000_000;
        assert_eq!(moments(wrap, SECOND, 2 * SECOND, u64::MAX)[1..], [u32::MAX; 2]);
        assert_eq!(moments(wrap, SECOND * 31 / 20, 2 * SECOND, u64::MAX), [0, 7629, u32::MAX]);
    }

    #[test]
    fn without_both_clocks_the_gate_is_shut() {
        let shut = Record::Gate { opens: 0, shuts: 0, lease_ends: 0, clock_offset: 0 };
        assert_eq!(record(Terms::default(), SECOND, 2 * SECOND), shut);
    }
}
