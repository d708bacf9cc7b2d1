//! The numbers that the driver shares with `p4/abi.p4`.

macro_rules! shared {
    ($($name:ident = $value:literal,)*) => {
        $(pub(super) const $name: u8 = $value;)*
        #[cfg(test)]
        const SHARED: &[(&str, u8)] = &[$((stringify!($name), $name)),*];
    };
}

shared! {
    ROLE_LAN = 1,
    ROLE_WAN = 2,
    ROLE_HOST = 3,
    ROLE_CPU = 4,
    OWNER_NOBODY = 0,
    OWNER_EDGE = 0x40,
    OWNER_PEER = 0x80,
    OP_SEND_PROBE = 0x11,
    OP_RECEIVE_PROBE = 0x21,
    OP_LOAD_TIME = 0x40,
    OP_LOAD_SEQUENCE = 0x42,
    OP_GATE = 0x44,
    OP_ASSIGN = 0x46,
    OP_PEEK = 0x47,
    RECEIVED_PROBE = 4,
    DROP_NO_ROUTE = 35,
    DROP_BEHIND_WINDOW = 49,
}

pub(super) const PROGRAM: &str = "tango";
/// The one action of the table `exits`.
pub(super) const VERSION: &str = "version_1";
pub(super) const ETHERTYPE_RECORDS: u16 = 0x88b5;
pub(super) const PAGES: u32 = 1 << 15;
pub(super) const TRACKS: usize = 256;
pub(super) const LAN_ROUTES: [usize; 2] = [4096, 2048];
/// The chip takes the ages below this many ticks.
pub(super) const AGES: u32 = 1 << 21;
/// With this added, the highest of them is one second.
pub(super) const AGE_BIAS: i64 = AGES as i64 - 1_000_000_000 / tango_wire::TICK_NANOS as i64;

/// The counter that each outcome raises.
pub(super) const OUTCOMES: [(u8, &str); 30] = [
    (1, "sent_data"),
    (2, "sent_probe"),
    (3, "received_data"),
    (4, "received_probe"),
    (5, "received_update_on_chip"),
    (6, "sent_book_page"),
    (32, "drop_gate_shut"),
    (33, "drop_no_peer"),
    (34, "drop_foreign_source"),
    (35, "drop_no_route"),
    (36, "drop_no_grant"),
    (37, "drop_lease_end"),
    (38, "drop_too_big"),
    (39, "drop_unknown_session"),
    (40, "drop_wrong_signing"),
    (41, "drop_no_anchor"),
    (42, "drop_late"),
    (43, "drop_early"),
    (44, "drop_book_dry"),
    (45, "drop_sequence_book_dry"),
    (46, "drop_bad_time_signature"),
    (47, "drop_bad_sequence_signature"),
    (48, "drop_replayed"),
    (49, "drop_behind_window"),
    (50, "drop_bad_inner"),
    (51, "drop_inner_source"),
    (52, "drop_inner_destination"),
    (53, "drop_congestion"),
    (54, "drop_bad_update"),
    (55, "drop_rate_limited"),
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    const SOURCE: &str = include_str!("../../p4/abi.p4");

    #[test]
    fn every_number_is_the_programs() {
        let number = |text: &str| match text.strip_prefix("0x") {
            Some(hex) => u8::from_str_radix(hex, 16).unwrap(),
            None => text.parse().unwrap(),
        };
        let constants: BTreeMap<_, _> = (SOURCE.lines())
            .filter_map(|line| line.strip_prefix("const bit<8> ")?.strip_suffix(';')?.split_once(" = "))
            .map(|(name, value)| (name.to_owned(), number(value)))
            .collect();
        for &(name, value) in SHARED {
            assert_eq!(constants[name], value, "{name}");
        }
        let is_outcome = |name: &str| ["SENT", "RECEIVED", "DROP"].iter().any(|it| name.starts_with(it));
        let theirs: BTreeMap<_, _> = constants.into_iter().filter(|(name, _)| is_outcome(name)).collect();
        assert_eq!(theirs, OUTCOMES.map(|(value, name)| (name.to_uppercase(), value)).into());
        for line in [
            format!("#define PAGE_INDEX_BITS {}\n", PAGES.ilog2()),
            format!("#define TRACKS {TRACKS}\n"),
            format!("ETHERTYPE_RECORDS = {ETHERTYPE_RECORDS:#x};"),
        ] {
            assert!(SOURCE.contains(&line), "{line}");
        }
    }
}
