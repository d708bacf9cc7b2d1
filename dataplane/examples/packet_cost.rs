//! Measures the kernel programs by `BPF_PROG_TEST_RUN`, and prints one JSON object. It needs root, and works in
//! network namespaces of its own.

#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "../tests/fixtures/mod.rs"]
mod fixtures;

use fixtures::packets;
use fixtures::rig::Rig;
use fixtures::setups::{self, Family, MODES, PEER, cursor, path, port_rule};
use serde_json::{Value, json};
use tango_dataplane::Dataplane;
use tango_dataplane::ebpf::trial::{Program, Verdict};
use tango_wire::{PeerId, Signing};

const BATCHES: u64 = 40;
const BATCH: u64 = 256;
const INNER_SIZES: [usize; 2] = [64, 1400];
/// The sequence bits on one page of a book.
const PAGE_BITS: u64 = 512;

fn datagram(from: u8, to: u8, size: usize) -> Vec<u8> {
    packets::between(Family::V4, from, to, 0, &vec![7; size - Family::V4.headers()])
}

/// The mean of the middle half, which leaves out interrupts and is finer than the clock's step.
fn typical(mut nanos: Vec<f64>) -> f64 {
    nanos.sort_by(f64::total_cmp);
    let middle = &nanos[nanos.len() / 4..nanos.len() * 3 / 4];
    (middle.iter().sum::<f64>() / middle.len() as f64).round()
}

/// `packet` makes the n-th packet, just before its batch runs.
fn time(rig: &Rig, program: Program, packet: impl Fn(u64) -> Vec<u8>) -> f64 {
    let batch = |batch: u64| (batch * BATCH..(batch + 1) * BATCH).map(&packet).collect();
    let trials = (0..BATCHES).flat_map(|number| rig.dataplane.try_packets(program, batch(number)).unwrap());
    let nanos = trials.map(|trial| {
        assert!(matches!(trial.verdict, Verdict::Forwarded(_)), "a measured packet was dropped");
        trial.duration.as_nanos() as f64
    });
    typical(nanos.collect())
}

fn time_receiving(rig: &Rig, tenure: u32, size: usize, stride: u64) -> f64 {
    let inner = datagram(2, 1, size);
    time(rig, Program::Receive, |n| rig.wrap(&rig.sign(rig.header(cursor(tenure, n * stride)), &inner)))
}

fn costs(rig: &Rig, first_tenure: u32) -> Value {
    let of_size = |(tenure, size): (u32, usize)| {
        let send = time(rig, Program::Send, |_| datagram(1, 2, size));
        json!({ "inner_bytes": size, "send_ns": send, "receive_ns": time_receiving(rig, tenure, size, 1) })
    };
    // A new flow with each packet misses the flow cache.
    let new_flow = |n: u64| {
        let end = |edge, port| (Family::V4.inner(edge, 10), port).into();
        packets::udp(end(1, n as u16), end(2, 2000), 0, &[7; 36])
    };
    json!({
        "packets": (first_tenure..).zip(INNER_SIZES).map(of_size).collect::<Vec<_>>(),
        "first_packet_of_a_flow_ns": time(rig, Program::Send, new_flow),
        "map_bytes": rig.dataplane.map_memory().unwrap(),
    })
}

/// 100 peers with 8 paths each and 1,000 rules, none of which matches.
fn grow(rig: &mut Rig, signing: Signing) {
    let rules: Vec<_> = (0..1000).map(|number| port_rule(1, 10_000 + number)).collect();
    for edge in 3..=101 {
        let mut peer = setups::peer(1, edge, signing, Family::V4, 8);
        (peer.rules, peer.inbound_paths) = (rules.clone(), (0..8).map(path).collect());
        rig.dataplane.set_peer(PeerId(u32::from(edge) + PEER.0), &peer).unwrap();
    }
    rig.change(|peer| (peer.rules, peer.inbound_paths) = (rules, (0..8).map(path).collect()));
}

fn main() {
    let mut report = json!({});
    for signing in MODES {
        let mut rig = Rig::new(signing, Family::V4);
        rig.change(|peer| peer.paths.retain(|id, _| id.get() < 8));
        let one_peer = costs(&rig, 1);
        if signing == Signing::Book {
            // A packet that turns a page each time, less one that seldom does.
            let page_ns = time_receiving(&rig, 3, 64, PAGE_BITS) - time_receiving(&rig, 4, 64, 1);
            let numbers_per_second = (PAGE_BITS as f64 * 1e9 / page_ns).round();
            report["book_refill"] = json!({ "page_ns": page_ns, "numbers_per_second": numbers_per_second });
        }
        grow(&mut rig, signing);
        report[signing.to_string()] = json!({ "one_peer": one_peer, "hundred_peers": costs(&rig, 5) });
    }
    println!("{report}");
}
