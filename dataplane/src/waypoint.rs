//! What only a dataplane with a [`Waypoint`] can do: circuits, transit, and classes that ask for more than a path.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use tango_wire::circuit::{Label, Ticket};
use tango_wire::{ClassId, Cursor, PathId, PeerId};

use crate::{Error, Route};

/// The part of a peer's setup that needs a [`Waypoint`]. Any other dataplane must refuse all but the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Detours {
    /// The paths that lead through waypoints, each with their tickets in order. Its route leads to the first.
    pub circuits: BTreeMap<PathId, Vec<Ticket>>,
    pub carriages: BTreeMap<ClassId, Carriage>,
}

/// How one class departs from riding the path that it is assigned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Carriage {
    /// It never takes these. In their place it rides the lowest other usable path, or is dropped.
    pub barred: BTreeSet<PathId>,
    pub fanout: Fanout,
}

/// Paths that are barred or not usable are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Fanout {
    #[default]
    Single,
    /// Each packet takes one of these, of which there are at most [`Fanout::WIDEST`], by a keyed choice.
    Spread(Vec<PathId>),
    /// Each packet also takes the first of these that isn't its own path. It needs `packet` signing.
    Duplicate(Vec<PathId>),
}

impl Fanout {
    pub const WIDEST: usize = 8;

    pub fn paths(&self) -> &[PathId] {
        match self {
            Self::Single => &[],
            Self::Spread(paths) | Self::Duplicate(paths) => paths,
        }
    }
}

/// Transit that this edge gives to one circuit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub ticket: Ticket,
    /// The outer source addresses of the neighbour before. Of an IPv6 one, only the /64 counts.
    pub sources: Vec<IpAddr>,
    /// To the neighbour after. With none it forwards nothing, and still remembers which passes are used.
    pub route: Option<Route>,
    /// How many waypoints follow this one.
    pub onward: u8,
    /// A bit for each of the holder's classes whose data must not take `route`.
    pub barred: u32,
    /// Segments with the same account share one rate.
    pub account: u8,
    pub bits_per_second: u64,
}

impl Segment {
    pub const MOST: usize = 256;
}

/// What one segment carried, in whole outer packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meter {
    pub data_packets: u64,
    /// Probes and messages.
    pub other_packets: u64,
    pub bytes: u64,
    /// Packets dropped for being over the rate.
    pub over_rate: u64,
}

pub trait Waypoint {
    /// Replaces all segments. One that keeps its label keeps its meter, and its memory of used passes.
    fn set_segments(&mut self, segments: &BTreeMap<Label, Segment>) -> Result<(), Error>;

    /// What each segment has carried since the last call.
    fn take_meters(&mut self) -> BTreeMap<Label, Meter>;

    /// As [`Dataplane::send`](crate::Dataplane::send), on a path that is a circuit. It needs a grant.
    fn send_through(&mut self, id: PeerId, path: PathId, message: &[u8]) -> Result<(), Error>;

    /// The highest number that a pass or a twin has had under the present grant.
    fn last_serial(&self) -> Option<Cursor>;
}
