//! This edge as a waypoint: judges orders, and keeps, meters and expires reservations.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tango_dataplane::waypoint::{Meter, Segment};
use tango_proto::peer::{Grant, Order, transit::Body};
use tango_wire::circuit::{Label, Ticket};
use tango_wire::{Cursor, EdgeTime, PeerId, Secret};

use super::stored::{Document, Key, Replicated};
use super::terms::{MALFORMED, Terms, offer_for, read_terms};
use super::{Output, REPEAT, Scene};
use crate::peering::Repeater;

const MOST_FOR_A_HOLDER: usize = 32;
/// How much of the metering a crash can lose.
const BILL_EVERY: Duration = Duration::from_secs(5);
/// Longer than two of the slowest rounds of probes.
const ARRIVING: Duration = Duration::from_millis(600);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Ledger {
    pub reservations: BTreeMap<Label, Reservation>,
    /// By holder. It outlasts the reservations.
    pub usage: BTreeMap<String, Usage>,
}

impl Document for Ledger {
    const NAME: &'static str = "waypoint/reservations";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Reservation {
    pub holder: String,
    /// A peer that is removed and added again, or rebuilt, inherits nothing.
    pairing: PeerId,
    order: u64,
    key: Key,
    pub terms: Terms,
    pub expires: EdgeTime,
    pub usage: Usage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Usage {
    pub packets: u64,
    pub bytes: u64,
    pub over_rate: u64,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
        self.over_rate += more.over_rate;
    }
}

/// What only the active knows of a reservation.
#[derive(Default)]
struct Watch {
    /// That of the last order.
    nonce: Cursor,
    last_packet: Option<EdgeTime>,
    unbilled: Usage,
    granted: Repeater<Grant>,
}

#[derive(Default)]
pub(super) struct Carrier {
    pub ledger: Replicated<Ledger>,
    watches: BTreeMap<Label, Watch>,
    billed: EdgeTime,
}

impl Carrier {
    pub(super) fn start_over(&mut self, now: EdgeTime) {
        self.ledger.revert();
        (self.watches, self.billed) = (BTreeMap::new(), now);
    }

    pub(super) fn has_reservations(&self) -> bool {
        !self.ledger.live.reservations.is_empty()
    }

    pub(super) fn meter(
        &mut self,
        now: EdgeTime,
        meters: &BTreeMap<Label, Meter>,
        outputs: &mut Vec<Output>,
    ) {
        for (label, Reservation { terms, .. }) in &self.ledger.live.reservations {
            let (meter, watch) = (meters.get(label).copied().unwrap_or_default(), self.watches.entry(*label));
            let (watch, packets) = (watch.or_default(), meter.data_packets + meter.other_packets);
            watch.unbilled += Usage { packets, bytes: meter.bytes, over_rate: meter.over_rate };
            if packets + meter.over_rate > 0 {
                watch.last_packet = Some(now);
            }
            if meter.data_packets > 0 {
                outputs.extend([&terms.from, &terms.to].map(|peer| Output::Wake(peer.clone())));
            }
        }
    }

    /// The ledger with all that has been metered so far.
    pub(super) fn up_to_date(&self) -> Ledger {
        let mut ledger = self.ledger.live.clone();
        for (label, reservation) in &mut ledger.reservations {
            let unbilled = self.watches.get(label).map(|watch| watch.unbilled).unwrap_or_default();
            reservation.usage += unbilled;
            *ledger.usage.entry(reservation.holder.clone()).or_default() += unbilled;
        }
        ledger
    }

    fn bill(&mut self) {
        self.ledger.live = self.up_to_date();
        self.watches.values_mut().for_each(|watch| watch.unbilled = Usage::default());
    }

    fn find(&self, holder: &str, order: u64) -> Option<Label> {
        let mut all = self.ledger.live.reservations.iter();
        all.find(|(_, held)| held.holder == holder && held.order == order).map(|(&label, _)| label)
    }

    fn end(&mut self, label: Label, how: &str, outputs: &mut Vec<Output>) {
        self.bill();
        self.watches.remove(&label);
        if let Some(Reservation { holder, usage, .. }) = self.ledger.live.reservations.remove(&label) {
            let message = format!("segment {label} {how}, having carried {} bytes", usage.bytes);
            outputs.push(Output::Event(holder, "reservation", message));
        }
    }

    pub(super) fn release(&mut self, holder: &str, order: u64, outputs: &mut Vec<Output>) {
        if let Some(label) = self.find(holder, order) {
            self.end(label, "is released", outputs);
        }
    }

    pub(super) fn take_order(
        &mut self,
        scene: &Scene,
        holder: String,
        nonce: Cursor,
        order: &Order,
        outputs: &mut Vec<Output>,
    ) {
        let held = self.find(&holder, order.id);
        if held.and_then(|label| self.watches.get(&label)).is_some_and(|watch| nonce <= watch.nonce) {
            return;
        }
        match self.reserve(scene, &holder, held, order) {
            Ok((label, reservation)) => {
                if held.is_none() {
                    let Terms { from, to, .. } = &reservation.terms;
                    let message = format!("segment {label} from {from} to {to} is reserved");
                    outputs.push(Output::Event(holder, "reservation", message));
                }
                self.watches.entry(label).or_default().nonce = nonce;
                self.ledger.live.reservations.insert(label, reservation);
            }
            Err(cause) => {
                held.into_iter().for_each(|label| self.end(label, "is withdrawn", outputs));
                let refusal = Grant { id: order.id, refusal: Some(cause.into()), ..Grant::default() };
                outputs.push(Output::Send(holder, Body::Grant(refusal)));
            }
        }
    }

    /// The reservation that an order makes, or makes of the one `held`.
    fn reserve(
        &self,
        scene: &Scene,
        holder: &str,
        held: Option<Label>,
        order: &Order,
    ) -> Result<(Label, Reservation), &'static str> {
        let (terms, all) = (read_terms(scene, holder, order)?, &self.ledger.live.reservations);
        let (offer, pairing) = offer_for(scene, holder, &terms)?;
        let secret = Secret::new(order.key[..].try_into().map_err(|_| MALFORMED)?);
        let (expires, usage) = (scene.now + offer.lifetime, Usage::default());
        let Some((&label, old)) = held.and_then(|label| all.get_key_value(&label)) else {
            if all.len() >= Segment::MOST {
                return Err("it has no room for another segment");
            } else if all.values().filter(|other| other.holder == holder).count() >= MOST_FOR_A_HOLDER {
                return Err("this edge holds as many of its segments as one may");
            }
            let mut labels = std::iter::repeat_with(|| Label::from(rand::random::<u32>()));
            let label = labels.find(|label| !all.contains_key(label)).ok_or(MALFORMED)?;
            let (holder, key) = (holder.into(), Key::new(secret, &scene.key));
            return Ok((label, Reservation { holder, pairing, order: order.id, key, terms, expires, usage }));
        };
        let mut renewed = Reservation { terms, ..old.clone() };
        // Orders come twice a second, and each renewal is a commit.
        if old.expires - scene.now < offer.lifetime / 2 {
            renewed.expires = expires;
        }
        if old.key.open(&scene.key) != Some(&secret) {
            renewed.key = Key::new(secret, &scene.key);
        }
        Ok((label, renewed))
    }

    pub(super) fn poll(&mut self, scene: &Scene, outputs: &mut Vec<Output>) {
        let (now, mut ended) = (scene.now, Vec::new());
        for (&label, held) in &mut self.ledger.live.reservations {
            match offer_for(scene, &held.holder, &held.terms) {
                Ok(_) if held.expires <= now => ended.push((label, "has expired")),
                // The lifetime may have been shortened, or the edge's clock have started again.
                Ok((offer, id)) if id == held.pairing => {
                    held.expires = held.expires.min(now + offer.lifetime)
                }
                _ => ended.push((label, "is withdrawn")),
            }
        }
        ended.into_iter().for_each(|(label, how)| self.end(label, how, outputs));
        if now - self.billed >= BILL_EVERY {
            self.billed = now;
            self.bill();
        }
        for (label, held) in &self.ledger.committed.reservations {
            let Some(watch) = self.watches.get_mut(label) else { continue };
            let arriving = watch.last_packet.is_some_and(|at| now - at < ARRIVING);
            let (label, path) = (label.get(), held.terms.path.into());
            let grant = Grant { id: held.order, refusal: None, label, path, arriving };
            if watch.granted.is_due(now, grant.clone(), REPEAT) {
                outputs.push(Output::Send(held.holder.clone(), Body::Grant(grant)));
            }
        }
    }

    /// A reservation whose path is gone waits for its holder to choose another.
    pub(super) fn segments(&self, scene: &Scene) -> BTreeMap<Label, Segment> {
        let segment = |(&label, Reservation { holder, key, terms, .. }): (&Label, &Reservation)| {
            let (offer, _) = offer_for(scene, holder, terms).ok()?;
            let from = &scene.peers.get(&terms.from)?.plan.peer;
            let segment = Segment {
                ticket: Ticket { label, key: key.open(&scene.key)?.clone() },
                sources: from
                    .endpoints
                    .iter()
                    .copied()
                    .chain(from.paths.iter().map(|path| path.remote))
                    .collect(),
                route: scene.peers.get(&terms.to)?.survey.routes.get(&terms.path).map(|&(_, route)| route),
                onward: terms.onward,
                barred: terms.barred,
                account: scene.peers.keys().position(|name| name == holder)?.try_into().ok()?,
                bits_per_second: offer.rate.0,
            };
            Some((label, segment))
        };
        self.ledger.live.reservations.iter().filter_map(segment).collect()
    }
}
