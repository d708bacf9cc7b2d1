//! The eBPF programs, by `BPF_PROG_TEST_RUN` in network namespaces of their own. This needs root.
//!
//! They give libFuzzer no coverage. The verifier keeps them in bounds, so what is checked is what they let in.

#[allow(dead_code, clippy::unwrap_used)]
#[path = "../../dataplane/tests/fixtures/mod.rs"]
mod fixtures;

use std::cell::RefCell;
use std::net::IpAddr;

use etherparse::PacketHeaders;
use fixtures::packets;
use fixtures::rig::Rig;
use fixtures::setups::{Family, cursor, prefixes};
use tango_dataplane::ebpf::trial::{Program, Verdict};
use tango_dataplane::waypoint::{Segment, Waypoint};
use tango_wire::circuit::{Pass, Ticket};
use tango_wire::{Header, Secret, Signing};

/// `BPF_PROG_TEST_RUN` takes no more than a page, and no less than an IP header.
const LONGEST: usize = 3000;
const SHORTEST: usize = 40;

thread_local! {
    static RIG: RefCell<(Rig, u64)> = RefCell::new((rig(), 0));
}

fn ticket(onward: u8) -> Ticket {
    Ticket { label: (1 + u32::from(onward)).into(), key: Secret::new([onward; 32]) }
}

/// It is also the last waypoint of one circuit, and the last but one of another.
fn rig() -> Rig {
    let mut rig = Rig::new(Signing::Packet, Family::V4);
    let segment = |onward| Segment {
        ticket: ticket(onward),
        sources: vec![Family::V4.outer(2, 0)],
        route: Some(Family::V4.route(1, 3, 0)),
        onward,
        barred: 0,
        account: 0,
        bits_per_second: u64::MAX,
    };
    let segments = [0, 1].map(|onward| (ticket(onward).label, segment(onward)));
    rig.dataplane.set_segments(&segments.into()).expect("the segments are valid");
    rig
}

/// Cuts or pads the input to what the kernel takes, with `link` bytes before the IP header.
pub(crate) fn fitted(bytes: &[u8], link: usize) -> Vec<u8> {
    let mut fitted = bytes.to_vec();
    fitted.resize(bytes.len().clamp(link + SHORTEST, LONGEST), 0);
    fitted
}

/// The input is tried as a packet from the WAN, as a tunnel packet's UDP payload, as the inner packet of one
/// that the peer has signed, as what follows a right pass, and as a packet from the LAN.
pub(crate) fn packet(bytes: &[u8]) {
    let bytes = &bytes[..bytes.len().min(LONGEST)];
    let padded = fitted(bytes, 0);
    RIG.with_borrow_mut(|(rig, sent)| {
        *sent += 1;
        let signed = rig.wrap(&rig.sign(rig.header(cursor(1, *sent)), bytes));
        let from_wan = vec![padded.clone(), rig.wrap(bytes), signed.clone(), signed];
        let trials = rig.dataplane.try_packets(Program::Receive, from_wan).expect("the program runs");
        for refused in [0, 1, 3] {
            assert!(!matches!(trials[refused].verdict, Verdict::Forwarded(_)), "packet {refused} got in");
        }
        if let Verdict::Forwarded(inner) = &trials[2].verdict {
            assert!(runs_between(inner, 2, 1), "a packet with foreign addresses got in");
        }
        [0, 1].into_iter().for_each(|onward| relay(rig, onward, *sent, bytes));
        if let Verdict::Forwarded(outer) = rig.run(Program::Send, &padded) {
            PacketHeaders::from_ip_slice(&outer).expect("the outer headers are well formed");
            let (header, inner) = packets::unwrap(&outer);
            assert!(runs_between(inner, 1, 2), "a packet with foreign addresses was sent");
            assert!(outer.ends_with(&rig.sign_outbound(header, inner)), "a wrong tag");
        }
    });
}

fn relay(rig: &Rig, onward: u8, serial: u64, body: &[u8]) {
    let sealed = rig.wrap(&ticket(onward).seal(cursor(1, serial), body));
    let Verdict::Forwarded(relayed) = rig.run(Program::Receive, &sealed) else { return };
    assert_eq!(relayed, packets::wrap(&Family::V4.route(1, 3, 0), 0, body), "the waypoint changed it");
    let (passes, rest) = Pass::peel(body);
    assert_eq!(passes.len(), usize::from(onward), "a chain of another length was relayed");
    Header::parse(rest).expect("nothing but Tango is relayed");
}

/// The rest of the inner header is for the host's stack to judge, which sees each packet on the LAN's side.
fn runs_between(packet: &[u8], from: u8, to: u8) -> bool {
    let is_of = |edge, address: IpAddr| prefixes(edge).iter().any(|prefix| prefix.contains(&address));
    let ends = packet.first().and_then(|first| addresses(first >> 4, packet));
    ends.is_some_and(|(source, destination)| is_of(from, source) && is_of(to, destination))
}

/// The source and destination, where a header of that IP version has them.
pub(crate) fn addresses(version: u8, packet: &[u8]) -> Option<(IpAddr, IpAddr)> {
    let address = |v4: usize, v6: usize| match version {
        4 => packet.get(v4..)?.first_chunk::<4>().map(|bytes| IpAddr::from(*bytes)),
        6 => packet.get(v6..)?.first_chunk::<16>().map(|bytes| IpAddr::from(*bytes)),
        _ => None,
    };
    address(12, 8).zip(address(16, 24))
}
