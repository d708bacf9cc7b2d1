//! Leases: commit a range of every cursor, then use it, and never pass its end.

use std::time::Duration;

use tango_wire::{Cursor, EdgeTime, Tenure};

use crate::state::{Holder, State};

/// How much of a tenure's range a lease covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// Sequence numbers on each path; also pad indices and control nonces for each peer.
    pub numbers: u64,
    pub duration: Duration,
}

impl Terms {
    pub const MOST_NUMBERS: u64 = Cursor::OFFSETS;
    /// Under half the time after which timestamps wrap, so that no tenure repeats one.
    pub const LONGEST: Duration = Duration::from_secs(6 * 24 * 3600);
}

/// The right to use one tenure's cursors. Only committed state yields one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    tenure: Tenure,
    numbers: u64,
    from: EdgeTime,
    until: EdgeTime,
}

impl Lease {
    /// The lease that `committed` grants to `holder`, running from `now`. Take it once for each tenure.
    pub fn granted(committed: &State, holder: &Holder, terms: Terms, now: EdgeTime) -> Option<Self> {
        let appointment =
            committed.appointment.as_ref().filter(|appointment| appointment.holder == *holder)?;
        Some(Self {
            tenure: appointment.tenure,
            numbers: terms.numbers.min(Terms::MOST_NUMBERS),
            from: now,
            until: now + terms.duration.min(Terms::LONGEST),
        })
    }

    pub fn tenure(&self) -> Tenure {
        self.tenure
    }

    pub fn numbers(&self) -> u64 {
        self.numbers
    }

    pub fn until(&self) -> EdgeTime {
        self.until
    }

    /// The share of the lease that is gone, from 0 to 1, by time or by the furthest of `cursors`.
    pub fn used(&self, now: EdgeTime, cursors: impl IntoIterator<Item = Cursor>) -> f64 {
        let ours = cursors.into_iter().filter(|cursor| cursor.tenure() == self.tenure);
        let numbers = ours.map(|cursor| cursor.offset() + 1).max().unwrap_or(0) as f64 / self.numbers as f64;
        numbers.max((now - self.from).div_duration_f64(self.until - self.from)).min(1.0)
    }

    /// True from halfway, which leaves the other half for a spell without quorum.
    pub fn needs_renewal(&self, now: EdgeTime, cursors: impl IntoIterator<Item = Cursor>) -> bool {
        self.used(now, cursors) >= 0.5
    }
}

/// Hands out each position of one cursor once, in order. Not `Clone`: a copy would hand them out again.
#[derive(Debug, Default)]
pub struct Dispenser {
    last: Option<Cursor>,
}

impl Dispenser {
    /// The position that [`Self::take`] would give.
    pub fn peek(&self, lease: &Lease) -> Option<Cursor> {
        let offset = match self.last {
            Some(last) if last.tenure() > lease.tenure => return None,
            Some(last) if last.tenure() == lease.tenure => last.offset() + 1,
            _ => 0,
        };
        lease.tenure.at(offset).filter(|_| offset < lease.numbers)
    }

    /// `None` at the lease's end, and for a lease older than one already used.
    pub fn take(&mut self, lease: &Lease) -> Option<Cursor> {
        self.last = Some(self.peek(lease)?);
        self.last
    }

    pub fn last(&self) -> Option<Cursor> {
        self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::{Cause, Command};

    const TERMS: Terms = Terms { numbers: 4, duration: Duration::from_secs(10) };
    const START: EdgeTime = EdgeTime(1_000);

    fn holder(incarnation: u64) -> Holder {
        Holder { gateway: "x1".into(), incarnation }
    }

    fn state_at(tenure: u32) -> State {
        let mut state = State::default();
        for _ in 0..tenure {
            let after = state.tenure();
            state
                .apply(Command::Appoint { after, holder: holder(1), cold: false, cause: Cause::Start })
                .unwrap();
        }
        state
    }

    fn lease(tenure: u32, terms: Terms) -> Lease {
        Lease::granted(&state_at(tenure), &holder(1), terms, START).unwrap()
    }

    #[test]
    fn only_the_appointed_run_of_a_daemon_gets_a_lease() {
        assert_eq!(Lease::granted(&state_at(0), &holder(1), TERMS, START), None);
        assert_eq!(Lease::granted(&state_at(1), &holder(2), TERMS, START), None);
        assert_eq!(lease(3, TERMS).tenure().get(), 3);
    }

    #[test]
    fn no_terms_reach_into_the_next_tenure_or_repeat_a_timestamp() {
        let lease = lease(1, Terms { numbers: u64::MAX, duration: Duration::MAX });
        assert_eq!((lease.numbers(), lease.until()), (Cursor::OFFSETS, START + Terms::LONGEST));
        assert!(lease.until().timestamp().ticks_after(START.timestamp()) > 0);
    }

    #[test]
    fn renewal_is_due_halfway_by_time_or_by_the_furthest_cursor_of_this_tenure() {
        let lease = lease(2, TERMS);
        let at = |offset| lease.tenure().at(offset).unwrap();
        let earlier = Tenure::new(1).unwrap().at(1000).unwrap();
        assert!(!lease.needs_renewal(START + Duration::from_millis(4999), [at(0), earlier]));
        assert!(lease.needs_renewal(START + Duration::from_secs(5), []));
        assert!(lease.needs_renewal(START, [at(0), at(1)]));
        assert_eq!((lease.used(EdgeTime(0), []), lease.used(START, [at(99)])), (0.0, 1.0));
    }

    #[test]
    fn a_dispenser_stops_at_the_end_and_never_returns_to_an_older_lease() {
        let (first, second, third) = (lease(1, TERMS), lease(2, TERMS), lease(3, TERMS));
        let mut dispenser = Dispenser::default();
        let taken: Vec<_> = std::iter::from_fn(|| dispenser.take(&first)).map(Cursor::offset).collect();
        assert_eq!(taken, [0, 1, 2, 3]);
        assert_eq!(dispenser.take(&lease(1, TERMS)), None);
        assert_eq!(dispenser.peek(&third), Some(third.tenure().start()));
        assert_eq!(dispenser.take(&third), Some(third.tenure().start()));
        assert_eq!(dispenser.take(&second), None);
        assert_eq!(dispenser.last(), Some(third.tenure().start()));
    }
}
