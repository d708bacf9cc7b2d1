//! What the delay and loss monitors count, and how well in a crowd.

use std::time::Duration;

use tango_passive::kernel::{Caps, Selector, TICK, Trial};

use crate::traffic::{self, ACK, Flow, KIB, SYN};

const FIN: u8 = 1;
const RST: u8 = 4;
const MS: Duration = Duration::from_millis(1);
/// Sequence numbers wrap during each test.
const FIRST: u32 = u32::MAX - 150;

fn watcher() -> Selector {
    traffic::watcher(256 * KIB, 256 * KIB)
}

fn both_families() -> [Flow; 2] {
    let [source, destination] =
        ["[2001:db8:1::1]:1024", "[2001:db8:2::2]:443"].map(|end| end.parse().unwrap());
    [Flow::numbered(0), Flow { source, destination }]
}

/// The segments and the retransmissions among packets of these flags, offsets and lengths.
fn counted(selector: &mut Selector, flow: Flow, packets: &[(u8, u32, usize)]) -> (u64, u64) {
    for &(flags, offset, payload) in packets {
        flow.send(selector, MS, flags, FIRST.wrapping_add(offset), payload);
    }
    let reading = selector.read_sum();
    (reading.segments, reading.resent)
}

#[test]
fn a_handshake_is_timed_once_also_across_a_reset_and_the_wrap_of_the_clock() {
    let mut selector = watcher();
    for (flow, start) in both_families().into_iter().zip([1000 * MS, 8560 * MS]) {
        flow.send(&mut selector, start, SYN, FIRST, 0);
        selector.reset();
        for later in 0..2 {
            flow.send(&mut selector, start + (70 + later) * MS, ACK, FIRST + 1, 0);
        }
        let reading = selector.read_sum();
        assert!(reading.handshakes == 1 && reading.delay_sum.abs_diff(70 * MS) <= TICK, "{reading:?}");
    }
}

#[test]
fn a_repeated_syn_is_a_loss_and_gives_no_delay() {
    for repeats in 1..4 {
        let (mut selector, flow) = (watcher(), Flow::numbered(0));
        for second in 0..=repeats {
            flow.send(&mut selector, 1000 * MS * second, SYN, FIRST, 0);
        }
        flow.send(&mut selector, 3100 * MS, ACK, FIRST + 1, 0);
        let reading = selector.read_sum();
        assert_eq!((reading.resent, reading.handshakes), (repeats.into(), 0));
    }
}

#[test]
fn only_retransmissions_count_as_loss() {
    let mut selector = watcher();
    for flow in both_families() {
        let mut count = |packets: &[_]| counted(&mut selector, flow, packets);
        assert_eq!(
            count(&[(SYN, 0, 0), (ACK, 1, 0), (ACK, 1, 100), (ACK, 101, 100), (ACK, 201, 100)]),
            (4, 0)
        );
        assert_eq!(count(&[(ACK, 301, 0), (ACK, 300, 0), (ACK, 300, 1)]), (0, 0), "ACKs and keep-alives");
        assert_eq!(count(&[(ACK, 201, 100), (ACK, 201, 100)]), (2, 2), "the last segment, twice");
        assert_eq!(count(&[(ACK, 301, 100), (ACK | FIN, 401, 0)]), (2, 0));
        assert_eq!(count(&[(ACK, 1, 100), (ACK | FIN, 401, 0), (RST, 402, 0)]), (2, 2), "after the FIN");
        assert_eq!(count(&[(SYN, 9000, 0), (ACK, 9001, 100)]), (2, 0), "the same ports again");
        selector.reset();
        assert_eq!(counted(&mut selector, flow, &[(ACK, 9101, 100), (ACK, 9201, 100)]), (2, 0), "a reset");
    }
}

#[test]
fn a_gso_packet_counts_as_its_segments_do() {
    let bursts = [(0, 4500), (4500, 3000), (1000, 2000), (7500, 10)];
    for flow in both_families() {
        let (mut whole, mut cut) = (watcher(), watcher());
        for (offset, length) in bursts {
            let frame = flow.frame(ACK, FIRST.wrapping_add(offset), length as usize);
            whole.try_frame(Trial { frame: &frame, time: MS, gso_size: 1000 }).unwrap();
        }
        let pieces = |(offset, length): (u32, u32)| {
            (0..length).step_by(1000).map(move |at| (ACK, offset + at, (length - at).min(1000) as usize))
        };
        let singly = counted(&mut cut, flow, &bursts.into_iter().flat_map(pieces).collect::<Vec<_>>());
        assert_eq!((counted(&mut whole, flow, &[]), singly), ((11, 1), (11, 1)));
    }
}

#[test]
fn one_source_counts_only_up_to_its_caps_until_the_next_reset() {
    let mut selector = watcher();
    selector.tune(1, Caps { flows: 10, losses: 20 });
    let connect = |selector: &mut Selector, flows: std::ops::Range<u32>| {
        for flow in flows.map(Flow::numbered) {
            flow.send(selector, MS, SYN, FIRST, 0);
            flow.send(selector, 2 * MS, ACK, FIRST + 1, 0);
        }
        selector.read_sum().handshakes
    };
    assert_eq!((connect(&mut selector, 0..50), selector.capped()), (10, 40));
    assert_eq!(connect(&mut selector, 100..105), 5, "another source");
    assert_eq!(counted(&mut selector, Flow::numbered(100), &[(ACK, 1, 100); 500]), (21, 20));
    selector.reset();
    assert_eq!(connect(&mut selector, 50..100), 10);
}

#[test]
fn the_delay_monitor_recovers_handshakes_in_a_crowd() {
    let concurrent = traffic::handshakes(256 * KIB, 50_000, 1.0, 500 * MS, 2);
    assert!(concurrent >= 0.99, "{concurrent} of 5,000 at a time");
    let polluted = traffic::handshakes(256 * KIB, 3800, 0.4, 5000 * MS, 2);
    assert!(polluted > 0.9, "{polluted} with 40% answered");
}

#[test]
fn the_loss_monitor_finds_retransmissions_in_a_crowd() {
    let (found, mistaken) = traffic::retransmissions(1024 * KIB, 5000, 20);
    assert!(found > 0.97 && mistaken < 0.0005, "{found} {mistaken}");
}
