//! The books' rings go round within one tenure, so that new pages take the places of old ones.

use std::thread::sleep;
use std::time::{Duration, Instant};

use tango_dataplane::SessionSetup;
use tango_wire::book::Slot;
use tango_wire::{Signing, TICK_NANOS};

use crate::conformance::network::Network;
use crate::conformance::{assert_reads, settle};
use crate::fixtures::setups::{self, Family, PEER, cursor, path};
use crate::fixtures::traffic::{deliver, eventually};

/// In a ring, with the most paths.
const PAGES: u64 = 256;
const TURNS: u64 = 3;

/// The shortest slot whose pages the model can take, for one path.
#[test]
fn the_time_books_turn_over_and_no_packet_is_lost() {
    let mut network = Network::over(Family::V4);
    let slot = Slot::Ms16;
    for (site, ours, theirs) in [(&mut network.y, 2, 1), (&mut network.x, 1, 2)] {
        let (id, session) = setups::session(ours, theirs, 1, Signing::Book);
        site.change(|peer| {
            peer.paths.retain(|&id, _| id == path(0));
            peer.inbound_paths = [path(0)].into();
            (peer.sessions, peer.sending) = ([(id, SessionSetup { slot, ..session })].into(), Some(id));
        });
    }
    settle();
    let (x, y) = network.udp(Family::V4);
    let (start, turn) = (Instant::now(), Duration::from_nanos(((PAGES * 4) << slot.shift()) * TICK_NANOS));
    while start.elapsed() < turn * TURNS as u32 {
        deliver(&x, &y, 10);
        deliver(&y, &x, 10);
        sleep(Duration::from_millis(150));
    }
    network.assert_lossless();
    // One book each way, and each one's successor.
    assert!(network.x.count("sent_book_page") >= 4 * TURNS * PAGES);
}

/// As after a long cut. Each jump lands on the places of the pages in use, which must not pass for the new ones.
#[test]
fn the_sequence_book_follows_a_peer_that_is_whole_turns_ahead() {
    let mut network = Network::over(Family::V4);
    let (x, y) = network.udp(Family::V4);
    deliver(&y, &x, 10);
    // The last is past what the chip counts in 32 bits.
    for offset in (1..=TURNS).map(|turn| turn * PAGES * 128).chain([(1 << 32) - 1000, 1 << 32]) {
        network.y.dataplane.skip_numbers(PEER, path(0), offset).unwrap();
        eventually("a probe to be accepted", || {
            network.y.dataplane.probe(PEER).unwrap();
            sleep(Duration::from_millis(300));
            network.x.dataplane.inbound(PEER).unwrap()[&path(0)].highest >= cursor(1, offset)
        });
        settle();
        (0..5).for_each(|_| deliver(&y, &x, 10));
    }
    assert_reads(|| network.x.drops().into_keys().collect::<Vec<_>>(), vec!["drop_sequence_book_dry"]);
}
