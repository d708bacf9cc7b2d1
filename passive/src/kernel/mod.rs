//! The selector and the monitors in the kernel, and the routes that carry out the selector's choice.

mod abi;
mod exits;
mod hash;
mod matches;
mod monitors;
mod trial;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use aya::programs::TcAttachType::Ingress;
use aya::programs::tc::{qdisc_add_clsact, qdisc_detach_program};
pub use exits::Exits;
pub use hash::slot_of;
use ipnet::IpNet;
pub use monitors::{Caps, Memory};
use tango_dataplane::Error;
use tango_dataplane::kit::{self, Mapped, Object};
pub use trial::Trial;

use self::matches::Matches;
use self::monitors::Monitors;
use crate::{Reading, Slot};

pub const MOST_DESTINATIONS: usize = abi::MAX_DESTINATIONS;
/// For one destination.
pub const MOST_NEXT_HOPS: usize = abi::MAX_NEXT_HOPS;
pub const MOST_SLOTS: usize = abi::MAX_SLOTS;
/// The delay monitor's resolution.
pub const TICK: Duration = Duration::from_nanos(1 << abi::TICK_SHIFT);

const PROGRAM: &str = "tango_select";

/// It steers only while it is attached and alive. After that the host's routes carry everything.
pub struct Selector {
    object: Object,
    tuning: Mapped<abi::Tuning>,
    destinations: Mapped<[abi::Destination]>,
    matches: Matches,
    monitors: Monitors,
    places: BTreeMap<IpNet, Place>,
    ifindex: Option<u32>,
}

/// Where a destination is in the kernel's array.
struct Place {
    index: usize,
    /// The next hop that each tally is for.
    owners: [Option<IpAddr>; MOST_NEXT_HOPS],
    /// Each tally as it was last read.
    read: [[u64; 4]; MOST_NEXT_HOPS],
}

impl Selector {
    pub fn load(memory: Memory) -> Result<Self, Error> {
        let bytes = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/passive.o"));
        let mut object = Object::from_elf(bytes, &[PROGRAM], &memory.entries())?;
        let tuning = Mapped::take(&mut object, "tunings")?;
        Ok(Self {
            destinations: Mapped::take_slice(&mut object, "destinations")?,
            matches: Matches::new(object.take("matches")?),
            monitors: Monitors::new(&mut object, &tuning)?,
            places: BTreeMap::new(),
            ifindex: None,
            tuning,
            object,
        })
    }

    /// Does nothing if it is there already. Calling it again follows an interface that was made anew.
    pub fn attach(&mut self, lan: &str) -> Result<(), Error> {
        let ifindex = Some(kit::ethernet_index(lan)?);
        if ifindex != self.ifindex {
            // Before Linux 6.6 it is a filter, which needs the qdisc. That may be there already.
            let _ = qdisc_add_clsact(lan);
            Self::detach_stale(lan);
            kit::attach_while_alive(&mut self.object, PROGRAM, lan, Ingress)?;
            self.ifindex = ifindex;
        }
        Ok(())
    }

    /// Removes the filter that a killed daemon leaves on a kernel older than 6.6.
    pub fn detach_stale(lan: &str) {
        // There is hardly ever one.
        let _ = qdisc_detach_program(lan, Ingress, PROGRAM);
    }

    /// Gateways that have the same `key` put a flow in the same slot.
    pub fn tune(&mut self, key: u64, caps: Caps) {
        self.tuning.key.store(key, SeqCst);
        self.tuning.flows_per_source.store(caps.flows.into(), SeqCst);
        self.tuning.losses_per_source.store(caps.losses.into(), SeqCst);
    }

    /// A packet goes by the longest prefix that it matches, in either list. A new destination has no slots.
    pub fn set_destinations(&mut self, steered: &BTreeSet<IpNet>, left_alone: &[IpNet]) -> Result<(), Error> {
        for (_, place) in self.places.extract_if(.., |prefix, _| !steered.contains(prefix)) {
            self.destinations[place.index].slot_count.store(0, SeqCst);
        }
        let taken: BTreeSet<_> = self.places.values().map(|place| place.index).collect();
        let mut free = (0..MOST_DESTINATIONS).filter(|index| !taken.contains(index));
        for &prefix in steered {
            if let std::collections::btree_map::Entry::Vacant(entry) = self.places.entry(prefix) {
                let index =
                    free.next().ok_or_else(|| Error(format!("there is no room to steer {prefix}")))?;
                let read = self.destinations[index].tallies.each_ref().map(abi::Tally::totals);
                entry.insert(Place { index, owners: Default::default(), read });
            }
        }
        let steered = self.places.iter().map(|(&prefix, place)| (prefix, place.index as u32));
        let left_alone = left_alone.iter().map(|prefix| (prefix.trunc(), abi::LEFT_ALONE as u32));
        let outcome = self.matches.set(steered.chain(left_alone).collect());
        self.tuning.generation.fetch_add(1, SeqCst);
        outcome
    }

    /// Slots that stay as they are are not disturbed. One whose next hop has no `exit` goes by the host's routes.
    pub fn set_slots(&mut self, prefix: IpNet, slots: &[Slot], exit: impl Fn(IpAddr) -> Option<u8>) {
        let Some(place) = self.places.get_mut(&prefix) else { return };
        let destination = &self.destinations[place.index];
        for owner in &mut place.owners {
            owner.take_if(|owner| slots.iter().all(|slot| slot.next_hop != *owner));
        }
        for (slot, word) in slots.iter().zip(&destination.slots) {
            let owned_by = |owner| place.owners.iter().position(|&held| held == owner);
            let Some(tally) = owned_by(Some(slot.next_hop)).or(owned_by(None)) else { continue };
            if place.owners[tally].replace(slot.next_hop).is_none() {
                place.read[tally] = destination.tallies[tally].totals();
            }
            let exit = exit(slot.next_hop);
            // What the host's routes carry in an exit's place says nothing of that next hop.
            let watched = slot.watched && (exit.is_some() || !slot.steered);
            let wanted = usize::from(exit.filter(|_| slot.steered).unwrap_or(0))
                | tally << abi::SLOT_TALLY_SHIFT
                | if watched { abi::SLOT_WATCHED } else { 0 };
            let held = word.load(Relaxed);
            if held as u32 != wanted as u32 {
                let epoch = (held >> abi::SLOT_EPOCH_SHIFT) + 1;
                word.store(epoch << abi::SLOT_EPOCH_SHIFT | wanted as u64, SeqCst);
            }
        }
        destination.slot_count.store(slots.len().min(MOST_SLOTS) as u64, SeqCst);
    }

    /// Gives what each next hop of each destination has carried since the last call.
    pub fn read(&mut self, mut each: impl FnMut(IpNet, IpAddr, Reading)) {
        for (&prefix, place) in &mut self.places {
            let tallies = self.destinations[place.index].tallies.iter().zip(&mut place.read);
            for (owner, (tally, before)) in place.owners.iter().zip(tallies) {
                let Some(next_hop) = *owner else { continue };
                let now = tally.totals();
                let [bytes, segments, resent, both] =
                    std::array::from_fn(|at| now[at].wrapping_sub(before[at]));
                *before = now;
                let (handshakes, ticks) =
                    (both >> abi::HANDSHAKES_SHIFT, both % (1 << abi::HANDSHAKES_SHIFT));
                let delay_sum = Duration::from_nanos(ticks << abi::TICK_SHIFT);
                each(prefix, next_hop, Reading { bytes, segments, resent, handshakes, delay_sum });
            }
        }
    }

    /// Clears the monitors of what lost packets and unanswered SYNs have left, and starts the caps afresh.
    pub fn reset(&mut self) {
        self.monitors.reset(&self.tuning);
    }

    /// How many SYNs were over their source's cap on flows, and how often a source reached its cap on losses.
    pub fn capped(&self) -> u64 {
        self.tuning.capped.load(Relaxed)
    }
}

impl abi::Tally {
    fn totals(&self) -> [u64; 4] {
        [&self.bytes, &self.segments, &self.resent, &self.handshakes].map(|total| total.load(Relaxed))
    }
}
