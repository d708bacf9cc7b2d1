//! What an order asks of this edge, and whether that is on offer.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tango_proto::peer::Order;
use tango_wire::circuit::MAX_WAYPOINTS;
use tango_wire::{PathId, PeerId};

use super::Scene;
use crate::config::Transit;

// A refusal is read at the holder, and tells it nothing of peers that it wasn't offered.
pub(super) const MALFORMED: &str = "the order is malformed";
const NO_OFFER: &str = "it offers this edge no transit";
const NOT_BETWEEN: &str = "it offers no transit between those neighbours";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Terms {
    pub from: String,
    pub to: String,
    pub path: PathId,
    /// How many waypoints follow this one.
    pub onward: u8,
    pub barred: u32,
}

pub(super) fn read_terms(scene: &Scene, holder: &str, order: &Order) -> Result<Terms, &'static str> {
    let (route, position) = (&order.route, order.position as usize);
    let onward = route.len().checked_sub(position.saturating_add(2)).ok_or(MALFORMED)?;
    if route.len() > MAX_WAYPOINTS + 1 {
        return Err("the circuit has too many waypoints");
    }
    scene.settings.offer_to(holder).ok_or(NO_OFFER)?;
    let name = |key: &Vec<u8>| scene.peer_with(key).map(String::as_str);
    let from = if position == 0 { Some(holder) } else { name(&route[position - 1]) };
    let (from, to) = from.zip(name(&route[position + 1])).ok_or(NOT_BETWEEN)?;
    let repeats = route.iter().collect::<BTreeSet<_>>().len() < route.len();
    if repeats || from == to || route.iter().any(|key| name(key) == Some(holder)) {
        return Err("the circuit makes a loop");
    }
    let path = PathId::new(order.path).ok_or(MALFORMED)?;
    Ok(Terms { from: from.into(), to: to.into(), path, onward: onward as u8, barred: order.barred })
}

/// The offer that covers these terms, and the holder's pairing.
pub(super) fn offer_for<'a>(
    scene: &'a Scene,
    holder: &str,
    terms: &Terms,
) -> Result<(&'a Transit, PeerId), &'static str> {
    let (offer, pairing) = scene.settings.offer_to(holder).zip(scene.peers.get(holder)).ok_or(NO_OFFER)?;
    let between = offer.between.contains(&terms.from) && offer.between.contains(&terms.to);
    if between { Ok((offer, pairing.id)) } else { Err(NOT_BETWEEN) }
}
