//! A destination's slots, and the next hop of each. A change touches only the slots that it must.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::kernel::MOST_SLOTS;

/// What the selector does with one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub next_hop: IpAddr,
    /// If not, the host's routes carry it.
    pub steered: bool,
    /// Whether the monitors see it.
    pub watched: bool,
}

/// It is stored as ranges: a length and a next hop for each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<(u16, IpAddr)>", into = "Vec<(u16, IpAddr)>")]
pub struct Slots {
    next_hops: Vec<IpAddr>,
    /// Each reading asks for these, of every destination. None is zero.
    counts: BTreeMap<IpAddr, u16>,
}

impl Slots {
    pub fn next_hops(&self) -> &[IpAddr] {
        &self.next_hops
    }

    pub fn count(&self, next_hop: IpAddr) -> u16 {
        self.counts.get(&next_hop).copied().unwrap_or(0)
    }

    /// The one of `next_hops` that has the most slots, and of equals the first.
    pub(crate) fn largest(&self, next_hops: &[IpAddr]) -> Option<IpAddr> {
        next_hops.iter().copied().min_by_key(|&next_hop| Reverse(self.count(next_hop)))
    }

    /// These, made `total` in number and given only to `usable`, of which each gets at least `least`.
    /// Every gateway that has the same routes reaches the same result.
    pub(crate) fn repaired(&self, usable: &[IpAddr], total: u16, least: u16) -> Self {
        let Some(heir) = self.largest(usable) else { return Self::default() };
        let scaled = (0..usize::from(total))
            .map(|slot| self.next_hops.get(slot * self.next_hops.len() / usize::from(total)));
        let mut slots: Self =
            scaled.map(|held| held.copied().filter(|held| usable.contains(held)).unwrap_or(heir)).collect();
        for &next_hop in usable {
            for _ in slots.count(next_hop)..least {
                slots.shift(slots.largest(usable).unwrap_or(heir), next_hop);
            }
        }
        slots
    }

    /// Moves one slot: at a border between the two if there is one, which keeps the ranges few.
    pub(crate) fn shift(&mut self, from: IpAddr, to: IpAddr) {
        let held = || (0..self.next_hops.len()).filter(|&slot| self.next_hops[slot] == from);
        let borders = |&slot: &usize| {
            [slot.wrapping_sub(1), slot + 1].iter().any(|&by| self.next_hops.get(by) == Some(&to))
        };
        if let Some(slot) = held().rfind(borders).or(held().next_back()) {
            self.next_hops[slot] = to;
            *self.counts.entry(to).or_default() += 1;
            self.counts.entry(from).and_modify(|count| *count -= 1);
            self.counts.retain(|_, count| *count > 0);
        }
    }
}

impl FromIterator<IpAddr> for Slots {
    fn from_iter<I: IntoIterator<Item = IpAddr>>(next_hops: I) -> Self {
        let (next_hops, mut counts) = (Vec::from_iter(next_hops), BTreeMap::new());
        next_hops.iter().for_each(|&next_hop| *counts.entry(next_hop).or_default() += 1);
        Self { next_hops, counts }
    }
}

impl From<Vec<(u16, IpAddr)>> for Slots {
    fn from(ranges: Vec<(u16, IpAddr)>) -> Self {
        let slots =
            ranges.into_iter().flat_map(|(length, next_hop)| std::iter::repeat_n(next_hop, length.into()));
        slots.take(MOST_SLOTS).collect()
    }
}

impl From<Slots> for Vec<(u16, IpAddr)> {
    fn from(slots: Slots) -> Self {
        slots.next_hops.chunk_by(PartialEq::eq).map(|range| (range.len() as u16, range[0])).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const A: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
    const B: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
    const C: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 3));

    #[test]
    fn the_first_next_hop_starts_with_all_but_the_probes() {
        assert_eq!(Vec::from(Slots::default().repaired(&[B, A, C], 20, 2)), [(16, B), (2, C), (2, A)]);
    }

    #[test]
    fn a_withdrawal_moves_only_the_slots_of_its_next_hop() {
        let before = Slots::from(vec![(10, A), (6, B), (4, C)]);
        assert_eq!(before.repaired(&[C, B, A], 20, 2), before);
        assert_eq!(Vec::from(before.repaired(&[C, B], 20, 2)), [(16, B), (4, C)]);
        assert_eq!(before.repaired(&[], 20, 2), Slots::default());
    }

    #[test]
    fn another_number_of_slots_keeps_each_hash_where_it_was() {
        let before = Slots::from(vec![(15, A), (5, B)]);
        assert_eq!(Vec::from(before.repaired(&[A, B], 40, 2)), [(30, A), (10, B)]);
    }

    #[test]
    fn moves_there_and_back_leave_no_fragments() {
        let mut slots = Slots::from(vec![(18, A), (2, B)]);
        (0..9).for_each(|_| slots.shift(A, B));
        (0..4).for_each(|_| slots.shift(B, A));
        assert_eq!(serde_json::to_string(&slots).unwrap(), r#"[[13,"192.0.2.1"],[7,"192.0.2.2"]]"#);
    }
}
