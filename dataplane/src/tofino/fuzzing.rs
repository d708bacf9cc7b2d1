//! The way in for the fuzz target of everything that a switch tells its driver.

use std::time::Duration;

use tango_wire::{PathId, PeerId, Timestamp};

use super::clock::ChipClock;
use super::records::{REPORT_LEN, Report};
use super::tracks::{Context, Track, TrackKey, Way};
use super::{runtime, tables, writer};

/// Takes the input as a description of the pipeline, and as a run of reports on one track.
pub fn switch(bytes: &[u8]) {
    if let Ok(description) = runtime::rehearse(bytes, &tables::message_limits()) {
        let _ = writer::check_version(&description);
    }
    let key = TrackKey { peer: PeerId(1), way: Way::In, path: PathId::ORDINARY, era: 1 << 8 };
    let context = Context { peer_now: Timestamp::default(), spell: 0, floor: 0 };
    let (mut clock, mut tracks) = (ChipClock::new(Duration::from_secs(1)), [0, 0].map(Track::starting_at));
    let (mut inbound, mut outbound) = Default::default();
    for (second, report) in (0..).zip(bytes.chunks(REPORT_LEN).filter_map(Report::parse)) {
        match report {
            Report::Probe { probe, totals, .. } => {
                tracks[0].read_inbound(key, (totals, Some(probe)), context, &mut inbound);
            }
            Report::Done { moment, totals, .. } => {
                clock.sample(Duration::from_secs(second), moment);
                if let Some((_, totals)) = totals {
                    tracks[0].read_inbound(key, (totals, None), context, &mut inbound);
                    tracks[1].read_outbound(key, totals, &mut outbound);
                }
            }
        }
    }
}
