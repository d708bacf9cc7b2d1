//! The paths that waypoints have to their neighbours: telling this edge's, hearing theirs, and choosing one.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tango_proto::peer::{self as pb, transit::Body};
use tango_wire::{Cursor, EdgeTime, PathId};

use super::{Neighbour, Output, REPEAT, STALE, Scene};
use crate::peering::{Link, Plan, Repeater, from_ppm, read_address, to_micros, to_ppm, write_address};

/// These two keep a neighbour's links within one packet. A longer AS path is told as unknown.
const MOST_LINKS: usize = 10;
const MOST_ASES: usize = 16;
/// A leg that works moves only to a link that is faster by this much, or that loses this much less.
const FASTER: Duration = Duration::from_millis(5);
const CLEANER: f64 = 0.2;

struct Entry {
    nonce: Cursor,
    heard: EdgeTime,
    bits_per_second: u64,
    links: Vec<Link>,
}

#[derive(Default)]
pub(super) struct Atlas {
    /// When this gateway began to listen.
    since: EdgeTime,
    /// By waypoint, and then by neighbour, of which this edge may be one.
    offers: BTreeMap<String, BTreeMap<String, Entry>>,
    /// By customer and neighbour. Compares links without their measurements.
    told: BTreeMap<(String, String), Repeater<Vec<pb::Link>>>,
}

impl Atlas {
    pub(super) fn new(now: EdgeTime) -> Self {
        Self { since: now, ..Self::default() }
    }

    /// A neighbour that is not this edge's peer can be no part of its circuits, and is left out.
    pub(super) fn hear(&mut self, scene: &Scene, waypoint: String, nonce: Cursor, message: pb::Links) {
        let neighbour = match message.keys.is_empty() {
            true => Some(&scene.settings.edge.name),
            false => message.keys.iter().take(2).find_map(|key| scene.peer_with(key)),
        };
        let Some(neighbour) = neighbour.filter(|&neighbour| *neighbour != waypoint) else { return };
        let offer = self.offers.entry(waypoint).or_default();
        if offer.get(neighbour).is_none_or(|held| held.nonce < nonce) {
            let links = message.links.into_iter().take(MOST_LINKS).filter_map(read_link).collect();
            let entry = Entry { nonce, heard: scene.now, bits_per_second: message.bits_per_second, links };
            offer.insert(neighbour.clone(), entry);
        }
    }

    pub(super) fn poll(&mut self, scene: &Scene, outputs: &mut Vec<Output>) {
        self.offers.retain(|_, offer| {
            offer.retain(|_, entry| scene.now - entry.heard < STALE);
            !offer.is_empty()
        });
        let mut told = std::mem::take(&mut self.told);
        for offer in &scene.settings.transits {
            for (name, neighbour) in offer.between.iter().filter_map(|name| scene.peers.get_key_value(name)) {
                let links = write_links(neighbour);
                let bare = |link: &pb::Link| pb::Link { delay_micros: None, loss_ppm: 0, ..link.clone() };
                for customer in &offer.peers {
                    let subject = (customer.clone(), name.clone());
                    let mut repeater = told.remove(&subject).unwrap_or_default();
                    let links = if customer == name { &[] } else { &links[..] };
                    if repeater.is_due(scene.now, links.iter().map(bare).collect(), REPEAT) {
                        let keys = neighbour.plan.peer.public_keys().filter(|_| customer != name);
                        let (keys, links) = (keys.map(|key| key.0.into()).collect(), links.into());
                        let message = pb::Links { keys, links, bits_per_second: offer.rate.0 };
                        outputs.push(Output::Send(customer.clone(), Body::Links(message)));
                    }
                    self.told.insert(subject, repeater);
                }
            }
        }
    }

    /// Whether a new active has had the time to hear from every waypoint.
    pub(super) fn is_complete(&self, now: EdgeTime) -> bool {
        now - self.since >= STALE
    }

    /// Each waypoint that offers transit.
    pub(super) fn waypoints<'a>(&'a self, scene: &'a Scene) -> impl Iterator<Item = &'a String> {
        self.offers.keys().filter(|waypoint| self.neighbours(scene, waypoint).next().is_some())
    }

    /// Those between which a waypoint offers transit, each with the rate.
    pub(super) fn neighbours<'a>(
        &'a self,
        scene: &'a Scene,
        waypoint: &str,
    ) -> impl Iterator<Item = (&'a String, u64)> + use<'a> {
        let entries = self.offers.get(waypoint).into_iter().flatten();
        let fresh = entries.filter(|(_, entry)| scene.now - entry.heard < STALE);
        fresh.map(|(name, entry)| (name, entry.bits_per_second))
    }

    /// `None` unless `from` is this edge, or a waypoint that has lately offered transit to and from `to`.
    pub(super) fn links<'a>(&'a self, scene: &'a Scene, from: &str, to: &str) -> Option<&'a [Link]> {
        if from == scene.settings.edge.name {
            return scene.peers.get(to).map(|peer| &peer.survey.links[..]);
        }
        let entry = self.offers.get(from)?.get(to).filter(|entry| scene.now - entry.heard < STALE)?;
        Some(&entry.links)
    }
}

/// The link for one leg of a circuit to the peer of `plan`: of those that are up, the one that the most
/// classes may take, that isn't lossy, that ends at `preferred` and that is fastest, in that order.
pub(super) fn choose<'a>(
    links: &'a [Link],
    plan: &Plan,
    current: Option<PathId>,
    preferred: Option<IpAddr>,
) -> Option<&'a Link> {
    let up = || links.iter().filter(|link| link.up);
    let least_loss = up().map(|link| link.loss).fold(1.0, f64::min);
    up().min_by_key(|link| {
        let cost = match Some(link.path) == current {
            // A new active has no delays yet, and that is no reason to move.
            true => link.delay.unwrap_or_default(),
            false => link.delay.map_or(Duration::MAX, |delay| delay + FASTER),
        };
        let barred = plan.classes_barred_from(link.as_path.as_deref()).count_ones();
        (barred, link.loss > least_loss + CLEANER, Some(link.ingress) != preferred, cost)
    })
}

fn write_links(neighbour: &Neighbour) -> Vec<pb::Link> {
    let mut links: Vec<_> = neighbour.survey.links.iter().collect();
    links.sort_by_key(|link| (!link.up, link.delay));
    links.truncate(MOST_LINKS);
    links.sort_by_key(|link| link.path);
    let write = |link: &Link| pb::Link {
        path: link.path.into(),
        ingress: write_address(&link.ingress),
        up: link.up,
        delay_micros: link.delay.map(to_micros),
        loss_ppm: to_ppm(link.loss),
        as_path: link.as_path.clone().filter(|ases| ases.len() <= MOST_ASES).unwrap_or_default(),
    };
    links.into_iter().map(write).collect()
}

fn read_link(link: pb::Link) -> Option<Link> {
    Some(Link {
        path: PathId::new(link.path)?,
        ingress: read_address(&link.ingress)?,
        up: link.up,
        delay: link.delay_micros.map(|micros| Duration::from_micros(micros.into())),
        loss: from_ppm(link.loss_ppm),
        as_path: Some(link.as_path).filter(|ases| (1..=MOST_ASES).contains(&ases.len())),
    })
}
