//! The replay window and loss counting.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use tango_dataplane::Dataplane;
use tango_dataplane::ebpf::trial::{Program, Verdict};
use tango_wire::{Cursor, Header, Signing, Tenure};

use super::seeded;
use crate::fixtures::rig::Rig;
use crate::fixtures::setups::{Family, cursor, path};
use crate::fixtures::site::HOUR;

/// Remembers every number, and works the totals out from nothing.
#[derive(Default)]
struct Naive(BTreeMap<Tenure, (u64, BTreeSet<u64>)>);

impl Naive {
    fn accept(&mut self, cursor: Cursor) -> bool {
        if self.0.keys().filter(|&&tenure| tenure > cursor.tenure()).count() >= 2 {
            return false;
        }
        let (_, seen) = self.0.entry(cursor.tenure()).or_insert((cursor.offset(), BTreeSet::new()));
        seen.last().is_none_or(|top| top / 64 < cursor.offset() / 64 + 128) && seen.insert(cursor.offset())
    }

    fn packets(&self) -> u64 {
        self.0.values().map(|(_, seen)| seen.len() as u64).sum()
    }

    fn expected(&self) -> u64 {
        let of_tenure = |(first, seen): &(u64, BTreeSet<u64>)| {
            seen.last().unwrap() - first + 1 + seen.range(..first).count() as u64
        };
        self.0.values().map(of_tenure).sum()
    }
}

#[test]
fn it_agrees_with_a_naive_twin_under_bursts_reordering_duplicates_and_takeovers() {
    let (mut random, mut naive) = (seeded(), Naive::default());
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let mut tops = vec![(1 << 32) - 5000];
    for _ in 0..300 {
        if random.random_ratio(1, 7) {
            tops.push(random.random_range(0..20));
        }
        let mut next = || {
            let tenure =
                tops.len().saturating_sub([0, 0, 0, 0, 0, 0, 1, 2][random.random_range(0..8)]).max(1);
            let top: &mut u64 = &mut tops[tenure - 1];
            let back = match random.random_range(0..100) {
                0..20 => random.random_range(0..100),
                20..30 => random.random_range(8000..8400),
                roll => {
                    *top +=
                        if roll == 30 { random.random_range(1..20_000) } else { random.random_range(1..4) };
                    0
                }
            };
            cursor(tenure as u32, top.saturating_sub(back))
        };
        let cursors: Vec<_> = (0..100).map(|_| next()).collect();
        let packets = cursors.iter().map(|&cursor| rig.packet(rig.header(cursor))).collect();
        for (trial, cursor) in
            rig.dataplane.try_packets(Program::Receive, packets).unwrap().iter().zip(cursors)
        {
            assert_eq!(trial.verdict != Verdict::Ended, naive.accept(cursor), "{cursor}");
        }
        let totals = rig.totals();
        assert_eq!((totals.packets, totals.expected), (naive.packets(), naive.expected()));
        let mut highest =
            naive.0.iter().rev().map(|(tenure, (_, seen))| tenure.at(*seen.last().unwrap()).unwrap());
        assert_eq!((Some(totals.highest), totals.highest_before), (highest.next(), highest.next()));
    }
    let refusals: Vec<_> = rig.drops().into_keys().collect();
    assert_eq!(refusals, ["drop_behind_window", "drop_old_tenure", "drop_replayed"]);
}

#[test]
fn only_a_packet_that_fills_a_gap_is_a_straggler() {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    for (offset, stragglers) in [(5, 0), (9, 0), (7, 1), (7, 1), (4, 1), (10, 1), (6, 2)] {
        rig.arrive(cursor(1, offset));
        assert_eq!(rig.totals().stragglers, stragglers, "after {offset}");
    }
}

#[test]
fn what_went_to_another_gateway_is_no_loss() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    assert_eq!(rig.arrive(cursor(1, 0)), "received_data");
    rig.dataplane.gate().open(HOUR, Duration::ZERO).unwrap();
    assert_eq!(rig.arrive(cursor(1, 1)), "drop_gate_shut");
    rig.dataplane.gate().open(HOUR, HOUR).unwrap();
    assert_eq!(rig.arrive(cursor(1, 50_000)), "received_data");
    rig.change(|peer| peer.received_elsewhere = [(path(0), cursor(1, 90_000))].into());
    assert_eq!(rig.arrive(cursor(1, 95_000)), "received_data");
    assert_eq!((rig.totals().packets, rig.totals().expected), (3, 3));

    rig.dataplane.gate().open(HOUR, HOUR).unwrap();
    assert_eq!(rig.arrive(cursor(1, 95_010)), "received_data");
    assert_eq!(rig.totals().expected, 13, "a gate that stays open hides nothing");
}

#[test]
fn in_book_mode_a_far_jump_needs_an_unbroken_run() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    assert_eq!(rig.arrive(cursor(1, 0)), "received_data");
    // Whoever sends both bits for each number is right every time, but never twice running.
    for offset in 100_000..100_040 {
        let mut wrong = rig.packet(rig.header(cursor(1, offset)));
        wrong[28 + 27] ^= 1;
        assert_eq!(rig.receive(&wrong), "drop_bad_sequence_signature");
        assert_eq!(rig.arrive(cursor(1, offset)), "drop_unconfirmed_jump");
    }
    for _ in 0..40 {
        assert_eq!(rig.arrive(cursor(1, 100_039)), "drop_unconfirmed_jump");
    }
    assert_eq!(rig.arrive(cursor(1, 1)), "received_data");

    let outcomes: Vec<_> = (0..17).map(|step| rig.arrive(cursor(1, 50_000 + 3 * step))).collect();
    assert_eq!(outcomes, [&["drop_unconfirmed_jump"; 15][..], &["received_data"; 2]].concat());
    assert_eq!((rig.totals().packets, rig.totals().expected), (4, 50_049));
}

#[test]
fn in_book_mode_honest_traffic_wins_back_a_window_that_a_lucky_guess_led_away() {
    let mut rig = Rig::new(Signing::Book, Family::V4);
    let old: Vec<_> = (0..20).map(|offset| rig.header(cursor(1, offset))).collect();
    assert_eq!(rig.arrive(cursor(1, 1 << 30)), "received_data");
    for header in &old {
        assert_eq!(
            rig.receive(&rig.packet(Header { timestamp: old[0].timestamp, ..*header })),
            "drop_behind_window"
        );
    }
    let outcomes: Vec<_> = (20..40).map(|offset| rig.arrive(cursor(1, offset))).collect();
    assert_eq!(outcomes, [&["drop_behind_window"; 15][..], &["received_data"; 5]].concat());
    assert_eq!(rig.totals().highest, cursor(1, 39));
}
