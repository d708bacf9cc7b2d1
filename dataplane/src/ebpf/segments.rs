//! The segments that this edge carries as a waypoint, and their meters.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;

use aya::maps::{HashMap, MapData};
use bytemuck::Zeroable;
use tango_wire::circuit::Label;
use tango_wire::{Cursor, PathId, PeerId};

use super::failure::Doing;
use super::inbounds::Inbounds;
use super::mapped::Mapped;
use super::object::Object;
use super::pool::Pool;
use super::records::Serials;
use super::{Ebpf, abi};
use crate::Error;
use crate::waypoint::{Meter, Segment, Waypoint};

const PICOS_A_SECOND: u64 = 1_000_000_000_000;
const _: () = assert!(abi::MAX_SEGMENTS == Segment::MOST);

pub(super) struct Segments {
    map: HashMap<MapData, u32, abi::Segment>,
    tolls: Mapped<abi::Tolls>,
    /// Each with its meter.
    installed: BTreeMap<Label, (Segment, u32)>,
    meters: Pool,
    serials: Serials,
}

impl Segments {
    pub(super) fn new(object: &mut Object) -> Result<Self, Error> {
        Ok(Self {
            map: object.take("segments")?,
            tolls: Mapped::take(object, "tolls")?,
            installed: BTreeMap::new(),
            meters: Pool::new(abi::MAX_METERS),
            serials: Serials::default(),
        })
    }

    fn set(&mut self, wanted: &BTreeMap<Label, Segment>, windows: &mut Inbounds) -> Result<(), Error> {
        for (label, (_, meter)) in self.installed.extract_if(.., |label, _| !wanted.contains_key(label)) {
            self.map.remove(&label.get()).doing(format_args!("remove segment {label}"))?;
            self.meters.retire(meter);
            windows.forget_window(label.get(), abi::WINDOW_OF_SEGMENT);
        }
        if wanted.len() > Segment::MOST {
            return Err(full());
        }
        wanted.iter().try_for_each(|(&label, segment)| self.install(label, segment))
    }

    fn install(&mut self, label: Label, segment: &Segment) -> Result<(), Error> {
        let held = self.installed.get(&label);
        if held.is_some_and(|(held, _)| held == segment) {
            return Ok(());
        }
        let (kept, mut record) = (held.map(|&(_, meter)| meter), record(segment)?);
        let meter = kept.or_else(|| self.meters.take()).ok_or_else(full)?;
        if kept.is_none() {
            self.take(meter);
        }
        (record.meter, record.serial) = (meter, self.serials.next());
        let written = self.map.insert(label.get(), record, 0).doing(format_args!("install segment {label}"));
        zeroize::Zeroize::zeroize(bytemuck::bytes_of_mut(&mut record));
        match written {
            Ok(()) => drop(self.installed.insert(label, (segment.clone(), meter))),
            Err(_) if kept.is_none() => self.meters.retire(meter),
            Err(_) => {}
        }
        written
    }

    fn take(&self, meter: u32) -> Meter {
        let meter = &self.tolls.meters[meter as usize];
        Meter {
            data_packets: meter.data_packets.swap(0, SeqCst),
            other_packets: meter.other_packets.swap(0, SeqCst),
            bytes: meter.bytes.swap(0, SeqCst),
            over_rate: meter.over_rate.swap(0, SeqCst),
        }
    }
}

/// Everything but `meter` and `serial`.
fn record(segment: &Segment) -> Result<abi::Segment, Error> {
    let mut record = abi::Segment {
        ticket: (&segment.ticket).into(),
        route: segment.route.as_ref().map_or(Ok(Zeroable::zeroed()), TryInto::try_into)?,
        picos_per_byte: 8 * PICOS_A_SECOND / segment.bits_per_second.max(1),
        onward: segment.onward.into(),
        barred: segment.barred,
        account: segment.account.into(),
        ..Zeroable::zeroed()
    };
    for (place, &source) in record.sources.iter_mut().zip(&segment.sources) {
        (*place, record.source_count) = (source_hash(source), record.source_count + 1);
    }
    Ok(record)
}

/// As `read_outer` in the kernel has it.
fn source_hash(source: IpAddr) -> u32 {
    let [first, second, ..] = abi::Address::from(source).words;
    first ^ second
}

fn full() -> Error {
    Error(format!("the dataplane holds at most {} segments", Segment::MOST))
}

impl Waypoint for Ebpf {
    fn set_segments(&mut self, segments: &BTreeMap<Label, Segment>) -> Result<(), Error> {
        self.segments.set(segments, &mut self.peers.inbounds)
    }

    fn take_meters(&mut self) -> BTreeMap<Label, Meter> {
        let installed = self.segments.installed.iter();
        installed.map(|(&label, &(_, meter))| (label, self.segments.take(meter))).collect()
    }

    fn send_through(&mut self, id: PeerId, path: PathId, message: &[u8]) -> Result<(), Error> {
        let setup = self.peers.setup(id)?;
        let first_leg = setup.paths.get(&path).ok_or_else(|| Error(format!("there is no path {path}")))?;
        let request = abi::Request {
            peer_id: id.0,
            path: path.get().into(),
            waypoints: setup.detours.waypoints(path),
            ..Zeroable::zeroed()
        };
        self.requests.message_as(&self.edge, request, &first_leg.route, message)
    }

    fn last_serial(&self) -> Option<Cursor> {
        self.edge.serials.iter().filter_map(|counter| self.peers.sequences.totals(counter).last).max()
    }
}
