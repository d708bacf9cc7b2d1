//! *Only peers get in*: each packet on the far LAN is one that this edge has just sent, and comes only once.
//!
//! Lateness is judged where a packet reaches the far edge. Like any router, a gateway may then hold it while it
//! asks for the host's hardware address.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::Invariant::{NoWallClock, OnlyPeersGetIn};
use super::Verdict;
use crate::history::{Gateway, Inner};

const LATE: Duration = Duration::from_secs(1);
/// `LATE`, and the three seconds for which Linux asks for a neighbour.
const GIVEN_UP: Duration = Duration::from_secs(4);

struct Sending {
    /// The digest of the tunnel packet that carried it.
    carrier: u64,
    sent: Duration,
    /// Its latest arrival was in time. A late replay withdraws that, as it may be the one that got in.
    timely: bool,
    /// A clock had just been changed, so it must get in.
    owed: bool,
}

#[derive(Default)]
pub(super) struct Admission {
    /// What is sent and not yet delivered. TCP repeats its segments and acknowledgements exactly.
    under_way: HashMap<Inner, VecDeque<Sending>>,
    by_age: VecDeque<(Duration, Inner)>,
}

impl Admission {
    pub(super) fn sent(&mut self, verdict: &mut Verdict, carrier: u64, inner: Inner) {
        self.expire(verdict);
        let copy = Sending {
            carrier,
            sent: verdict.now,
            timely: false,
            owed: verdict.clock_changed && !inner.mergeable,
        };
        self.under_way.entry(inner).or_default().push_back(copy);
        self.by_age.push_back((verdict.now, inner));
    }

    /// A retransmission says nothing of the copies before it. An unknown carrier may be a replay of any of them.
    pub(super) fn arrived(&mut self, now: Duration, carrier: u64, inner: Inner) {
        let Some(copies) = self.under_way.get_mut(&inner) else { return };
        let known = copies.iter().any(|copy| copy.carrier == carrier);
        for copy in copies.iter_mut().filter(|copy| !known || copy.carrier == carrier) {
            copy.timely = now <= copy.sent + LATE;
        }
    }

    pub(super) fn delivered(&mut self, verdict: &mut Verdict, gateway: Gateway, inner: Inner) {
        self.expire(verdict);
        verdict.judged(OnlyPeersGetIn);
        let within =
            |edge: usize, address| verdict.sites[edge].prefixes.iter().any(|prefix| prefix.contains(address));
        let take =
            |copies: &mut VecDeque<Sending>| copies.remove(copies.iter().position(|copy| copy.timely)?);
        let flaw = if !within(1 - gateway.edge, &inner.source) || !within(gateway.edge, &inner.destination) {
            "is not from the peer's prefixes to its own"
        } else if self.under_way.get_mut(&inner).and_then(take).is_none() {
            "is invented, repeated or over a second late"
        } else {
            return;
        };
        let (name, Inner { source, destination, .. }) = (verdict.name(gateway), inner);
        verdict.broken(
            OnlyPeersGetIn,
            format!("{name} let in a packet from {source} to {destination} that {flaw}"),
        );
    }

    fn expire(&mut self, verdict: &mut Verdict) {
        while let Some((sent, inner)) = self.by_age.pop_front_if(|(sent, _)| verdict.since(*sent) > GIVEN_UP)
        {
            let Some(copies) = self.under_way.get_mut(&inner) else { continue };
            if copies.pop_front_if(|first| first.sent <= sent).is_some_and(|copy| copy.owed) {
                verdict.broken(NoWallClock, format!("a packet from {} was locked out", inner.source));
            }
            if copies.is_empty() {
                self.under_way.remove(&inner);
            }
        }
    }

    #[cfg(test)]
    pub(super) fn held(&self) -> usize {
        self.under_way.len() + self.by_age.len()
    }
}
