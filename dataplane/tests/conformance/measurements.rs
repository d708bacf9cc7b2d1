//! Probes, and the totals from which loss and delay are worked out.

use std::time::Duration;

use tango_dataplane::Inbound;
use tango_wire::{Header, Kind, TICK_NANOS};

use super::network::Network;
use super::wiretap::Wiretap;
use super::{assert_reads, variants};
use crate::fixtures::setups::{Family, PEER, boottime, cursor, path};
use crate::fixtures::traffic::eventually;
use crate::subject::CLOCK_ERROR;

#[test]
fn probes_measure_every_path_even_an_unusable_one() {
    for (signing, outer) in variants() {
        let Network { x, y, .. } = &mut Network::new(signing, outer);
        for _ in ["from x", "from y"] {
            x.change(|peer| peer.paths.get_mut(&path(1)).unwrap().usable = false);
            for _ in 0..5 {
                x.dataplane.probe(PEER).unwrap();
            }
            eventually("the probes", || y.count("received_probe") == 15);
            for id in (0..3).map(path) {
                let sent = || {
                    x.dataplane.outbound(PEER).unwrap().get(&id).map(|sent| (sent.last, sent.data_packets))
                };
                assert_reads(sent, Some((Some(cursor(1, 4)), 0)));
                let mut heard = || y.dataplane.inbound(PEER).unwrap().get(&id).copied().unwrap_or_default();
                assert_reads(|| counts(heard()), (5, 5, 0));
                let heard = heard();
                assert_eq!(heard.last_probe_timestamp, Some(heard.last_timestamp));
            }
            std::mem::swap(x, y);
        }
    }
}

fn counts(totals: Inbound) -> (u64, u64, u64) {
    (totals.packets, totals.expected, totals.data_packets)
}

/// Path 0's, once they account for `packets`.
fn totals(wire: &mut Wiretap, packets: u64) -> Inbound {
    let mut read =
        || wire.network.x.dataplane.inbound(PEER).unwrap().get(&path(0)).copied().unwrap_or_default();
    eventually("the totals", || read().packets >= packets);
    assert_reads(|| read().packets, packets);
    read()
}

#[test]
fn a_gap_is_loss_until_a_straggler_fills_it_and_a_new_tenure_is_none() {
    let mut wire = Wiretap::new(Network::over(Family::V4));
    // A dataplane may count from its first reading of a tenure.
    wire.assert_delivers(wire.header(cursor(1, 0)));
    assert_eq!(counts(totals(&mut wire, 1)), (1, 1, 1));
    for offset in [1, 4, 5] {
        wire.assert_delivers(wire.header(cursor(1, offset)));
    }
    let gapped = totals(&mut wire, 4);
    assert_eq!((counts(gapped), gapped.stragglers, gapped.highest), ((4, 6, 4), 0, cursor(1, 5)));

    wire.assert_delivers(wire.header(cursor(1, 2)));
    let filled = totals(&mut wire, 5);
    assert_eq!((counts(filled), filled.stragglers, filled.highest), ((5, 6, 5), 1, cursor(1, 5)));

    wire.assert_delivers(wire.header(cursor(2, 0)));
    let next = totals(&mut wire, 6);
    assert_eq!(
        (counts(next), next.highest, next.highest_before),
        ((6, 7, 6), cursor(2, 0), Some(cursor(1, 5)))
    );
}

#[test]
fn ages_add_up_for_data_and_probes_apart() {
    let mut wire = Wiretap::new(Network::over(Family::V6));
    let ticks = |span: Duration| (span.as_nanos() / u128::from(TICK_NANOS)) as i64;
    let delayed = |header: Header, delay: Duration| Header {
        timestamp: boottime().shifted(-(delay.as_nanos() as i64)).timestamp(),
        ..header
    };
    let (delay, error) = (Duration::from_millis(300), ticks(CLOCK_ERROR));

    let mut before = Inbound::default();
    let mut ages = Vec::new();
    for (offset, delay) in [(0, delay), (1, Duration::ZERO)] {
        let probe = delayed(Header { kind: Kind::Probe, ..wire.header(cursor(1, offset)) }, delay);
        wire.arrive(0, &wire.sign(probe, &[]));
        let after = totals(&mut wire, offset + 1);
        let (age, oldest) =
            (after.age_sum - before.age_sum, boottime().timestamp().ticks_after(probe.timestamp));
        assert!((ticks(delay) - error..=oldest + error).contains(&age), "{age}");
        assert_eq!((after.last_probe_timestamp, after.data_age_sum), (Some(probe.timestamp), 0));
        ages.push(age);
        before = after;
    }
    assert_eq!(before.jitter_sum, ages[0].abs_diff(ages[1]));

    let data = delayed(wire.header(cursor(1, 2)), delay);
    wire.assert_delivers(data);
    let oldest = boottime().timestamp().ticks_after(data.timestamp);
    let after = totals(&mut wire, 3);
    assert!((ticks(delay) - error..=oldest + error).contains(&after.data_age_sum), "{after:?}");
    assert_eq!((after.age_sum - before.age_sum, after.data_packets), (after.data_age_sum, 1));
    assert_eq!(after.last_probe_timestamp, before.last_probe_timestamp);
}
