//! The registers and meters that the driver sets.

use tango_wire::ClassId;

use super::{class_index, exact};
use crate::tofino::layout::Layout;
use crate::tofino::pool::Edition;
use crate::tofino::runtime::{Data, Key};

/// Packets a second to the CPU port, of strangers and of known sessions. The host limits them further.
const MESSAGE_RATES: [u32; 2] = [10_000, 100_000];

pub(in crate::tofino) fn message_limits() -> Vec<(Key, Data)> {
    let limit = |(index, rate): (u8, u32)| {
        let fields =
            ["$METER_SPEC_CIR_PPS", "$METER_SPEC_PIR_PPS", "$METER_SPEC_CBS_PKTS", "$METER_SPEC_PBS_PKTS"];
        let key = Key { table: "message_limits", fields: vec![("$METER_INDEX", exact(index))] };
        (key, Data { action: None, fields: fields.map(|field| (field, rate.into())).into() })
    };
    (0..).zip(MESSAGE_RATES).map(limit).collect()
}

/// For the seats and tracks that were given out after the edition `prepared`, and for windows that have strayed.
pub(in crate::tofino) fn resets(layout: &mut Layout, prepared: Edition) -> Vec<(Key, Data)> {
    let mut cells = Vec::new();
    let mut set = |table, index: u8, value: u32| {
        let key = Key { table, fields: vec![("$REGISTER_INDEX", exact(index))] };
        cells.push((key, Data { action: None, fields: vec![("f1", value.into())] }));
    };
    for seat in layout.seats.values().filter(|seat| seat.from > prepared) {
        ClassId::all().for_each(|class| set("choices", class_index(seat.id, class.get()), 0));
    }
    for track in layout.tracks.values_mut() {
        if track.from > prepared {
            set("numbers", track.id, track.state.start);
            set("nexts", track.id, track.state.start);
            ["packets", "sums", "stragglers"].into_iter().for_each(|table| set(table, track.id, 0));
        } else if std::mem::take(&mut track.state.astray) {
            set("nexts", track.id, track.state.position);
        }
    }
    cells
}
