//! Which exit a packet is marked for.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tango_passive::Slot;
use tango_passive::kernel::{Caps, Memory, Selector, Trial, slot_of};

use crate::traffic::{ACK, Flow, KIB};

const KEY: u64 = 0x0123_4567_89ab_cdef;
const NOW: Duration = Duration::from_secs(1);

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// Slot n of each prefix has exit n + 1, and only slot 0 is watched.
fn selector(prefixes: &[IpNet], left_alone: &[IpNet]) -> Selector {
    let mut selector = Selector::load(Memory { delay: 64 * KIB, loss: 64 * KIB }).unwrap();
    selector.tune(KEY, Caps { flows: u32::MAX, losses: u32::MAX });
    selector.set_destinations(&prefixes.iter().copied().collect(), left_alone).unwrap();
    let slots = [1, 2, 3, 4, 5].map(|exit| Slot {
        next_hop: [192, 0, 2, exit].into(),
        steered: true,
        watched: exit == 1,
    });
    let exit = |next_hop| if let IpAddr::V4(address) = next_hop { Some(address.octets()[3]) } else { None };
    prefixes.iter().for_each(|&prefix| selector.set_slots(prefix, &slots, exit));
    selector
}

#[test]
fn flows_spread_evenly_over_the_slots_that_the_daemon_predicts() {
    let mut selector = selector(&[net("203.0.113.0/24"), net("2001:db8:2::/48")], &[]);
    for (from, to) in [("198.18.1.10", "203.0.113.7"), ("2001:db8:1::10", "2001:db8:2::7")] {
        let (mut counts, [from, to]) = ([0; 5], [from, to].map(|end| end.parse::<IpAddr>().unwrap()));
        for port in 40_000..45_000 {
            let flow = Flow { source: (from, port).into(), destination: (to, 443).into() };
            let slot = slot_of(KEY, 6, flow.source, flow.destination, 5);
            assert_eq!(usize::from(flow.send(&mut selector, NOW, ACK, 1, 10)), slot + 1);
            counts[slot] += 1;
        }
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
        assert_eq!(selector.read_sum().segments, counts[0], "the other slots are not watched");
    }
}

#[test]
fn the_longest_match_decides_and_a_change_takes_effect_at_once() {
    let (wide, flow) = (net("203.0.0.0/16"), Flow::numbered(0));
    let mut selector = selector(&[wide], &[]);
    let exit = flow.send(&mut selector, NOW, ACK, 1, 0);
    assert_ne!(exit, 0);
    for (steered, left_alone, expected) in [
        (vec![wide], vec![net("203.0.113.0/24")], 0),
        (vec![wide], vec![net("203.0.0.0/8")], exit),
        (vec![], vec![], 0),
    ] {
        selector.set_destinations(&steered.into_iter().collect(), &left_alone).unwrap();
        assert_eq!(flow.send(&mut selector, NOW, ACK, 1, 0), expected);
    }
}

#[test]
fn a_flow_that_moves_away_and_back_has_lost_nothing() {
    let (prefix, flow) = (net("203.0.113.0/24"), Flow::numbered(0));
    let mut selector = selector(&[prefix], &[]);
    for (turn, last) in (0..).zip([1, 2, 1, 2]) {
        let slot = Slot { next_hop: [192, 0, 2, last].into(), steered: true, watched: true };
        selector.set_slots(prefix, &[slot], |_| Some(last));
        assert_eq!(flow.send(&mut selector, NOW, ACK, turn * 10, 10), last);
        let reading = selector.read_sum();
        assert_eq!((reading.segments, reading.resent), (1, 0));
    }
}

#[test]
fn damaged_headers_get_an_exit_or_none() {
    let (mut selector, mut random) =
        (selector(&[net("0.0.0.0/0"), net("::/0")], &[]), ChaCha8Rng::seed_from_u64(1));
    for number in 0..5000 {
        let mut frame = Flow::numbered(number).frame(ACK, number, 100);
        let at = random.random_range(14..frame.len() - 2);
        random.fill_bytes(&mut frame[at..at + 2]);
        frame.truncate(random.random_range(34..=frame.len()));
        assert!(selector.try_frame(Trial { frame: &frame, time: NOW, gso_size: number % 3 }).unwrap() <= 5);
    }
}
