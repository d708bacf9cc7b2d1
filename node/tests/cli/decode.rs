//! `tango decode` on captures built byte by byte. `pairing` has one that tcpdump made.

use std::fs;
use std::process::Stdio;

use etherparse::PacketBuilder;
use serde_json::{Value, json};
use tango_wire::circuit::{Ticket, twin};
use tango_wire::{Cursor, Header, Kind, PathId, Secret, SessionId};
use tempfile::TempDir;

use crate::outcome::{Outcome, command, tango};

/// Too large for a double to hold exactly.
const SEQ: u64 = 0x00ab_cdef_0000_0001;
const RAW_IP: u32 = 101;

fn udp(v6: bool, port: u16, payload: &[u8]) -> Vec<u8> {
    let address = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let ip = if v6 {
        PacketBuilder::ipv6(address(1), address(2), 64)
    } else {
        PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
    };
    let mut packet = Vec::new();
    ip.udp(40_000, port).write(&mut packet, payload).unwrap();
    packet
}

fn data(v6: bool, port: u16) -> Vec<u8> {
    let header =
        Header { path: PathId::new(2).unwrap(), ..Header::new(Kind::Data, SessionId::from(7), Cursor(SEQ)) };
    udp(v6, port, &[&header.encode()[..], &udp(!v6, 53, &[0; 100])].concat())
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn pcap(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let record = |frame: &Vec<u8>| [words(&[100, 500_000, frame.len() as u32, 1500]), frame.clone()].concat();
    [words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link]), frames.iter().flat_map(record).collect()]
        .concat()
}

fn pcapng(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let block = |kind, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(&[kind, length]), body, words(&[length])].concat()
    };
    let packet = |frame: &Vec<u8>| {
        block(6, [words(&[0, 0, 100_500_000, frame.len() as u32, 1500]), frame.clone()].concat())
    };
    let section = block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]));
    [section, block(1, words(&[link, 65_535])), frames.iter().flat_map(packet).collect()].concat()
}

fn decode(capture: &[u8], flags: &str) -> Outcome {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("c"), capture).unwrap();
    tango(directory.path(), &format!("decode c {flags}"))
}

#[test]
fn every_format_link_and_family_gives_the_same_packet() {
    for v6 in [false, true] {
        let ether_type: &[u8] = if v6 { &[0x86, 0xdd] } else { &[8, 0] };
        let links = [
            (1, [&[0; 12], ether_type].concat()),
            (1, [&[0; 12][..], &[0x81, 0, 0, 5], ether_type].concat()),
            (113, [&[0; 14], ether_type].concat()),
            (276, [ether_type, &[0; 18]].concat()),
            (RAW_IP, vec![]),
        ];
        for ((link, header), format) in
            links.iter().flat_map(|link| [(link, pcap as fn(_, &_) -> _), (link, pcapng)])
        {
            let frames =
                [udp(v6, 53, &[0x10; 40]), data(v6, 7400)].map(|packet| [header.clone(), packet].concat());
            let [packet] = &decode(&format(*link, &frames), "--json").lines()[..] else {
                panic!("link {link}")
            };
            let fields = ["kind", "path", "seq", "tenure", "offset", "frame", "time"].map(|key| &packet[key]);
            assert_eq!(json!(fields), json!(["data", 2, SEQ, SEQ >> 40, 0xef_0000_0001_u64, 2, 100.5]));
            assert_eq!(packet["destination"], if v6 { "[2001:db8::2]:7400" } else { "192.0.2.2:7400" });
            assert_eq!(packet["inner"]["destination_port"], 53);
        }
    }
}

#[test]
fn text_is_one_readable_line() {
    assert_eq!(
        decode(&pcap(RAW_IP, &[data(false, 7400)]), "").ok(),
        "00:01:40.500000Z 192.0.2.1:40000 > 192.0.2.2:7400 data path 2 class 0 seq 43981:1026497183745 \
         session 000007 length 176: udp [2001:db8::1]:40000 > [2001:db8::2]:53\n"
    );
}

#[test]
fn a_short_snap_length_costs_only_what_it_cut() {
    let whole = data(false, 7400);
    let frames: Vec<_> = (0..=whole.len()).map(|length| whole[..length].to_vec()).collect();
    let outcome = decode(&pcap(RAW_IP, &frames), "--json");
    assert!(outcome.err.contains("skipped 28 packets"), "{}", outcome.err);
    let packets = outcome.lines();
    assert_eq!(packets.len(), whole.len() + 1 - (20 + 8 + 28));
    assert!(packets.iter().all(|packet| packet["seq"] == SEQ));
    assert_eq!(packets[0]["inner"], Value::Null);
}

#[test]
fn a_file_that_ends_early_yields_its_whole_packets() {
    for format in [pcap, pcapng] {
        let capture = format(RAW_IP, &[data(false, 7400), data(true, 7400)]);
        let outcome = decode(&capture[..capture.len() - 30], "--json");
        assert!(outcome.err.contains("ends in the middle of packet 2"), "{}", outcome.err);
        assert_eq!(outcome.lines().len(), 1);
    }
}

#[test]
fn another_port_is_found_and_can_be_named() {
    let capture = pcap(RAW_IP, &[data(false, 9000)]);
    assert!(decode(&capture, "").err.contains("--port 9000"));
    assert_eq!(decode(&capture, "--json --port 9000").lines().len(), 1);
}

#[test]
fn what_is_no_capture_is_refused() {
    decode(b"", "").fails(1, "not a pcap or pcapng");
    decode(&[b'x'; 100], "").fails(1, "not a pcap or pcapng");
    decode(b"\x1f\x8b\x08\x00", "").fails(1, "zcat");
    decode(&pcap(105, &[data(false, 7400)]), "").fails(1, "can't be decoded");
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("c"), pcap(RAW_IP, &vec![data(false, 7400); 2000])).unwrap();
    let mut child = command(directory.path(), "decode c --json")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &[][..]));
}

#[test]
fn a_twin_on_a_circuit_is_data_with_its_passes() {
    let ticket = |label: u32| Ticket { label: label.into(), key: Secret::new([1; 32]) };
    let header = Header::new(Kind::Data, SessionId::from(7), Cursor(SEQ)).encode();
    let packet = [&header[..], &twin(Cursor(9), &udp(false, 53, b""))].concat();
    let packet = ticket(0xa).seal(Cursor(5), &ticket(0xb).seal(Cursor(5), &packet));
    let capture = pcap(RAW_IP, &[udp(true, 7400, &packet)]);
    let shown: Value = serde_json::from_str(&decode(&capture, "--json").ok()).unwrap();
    let fields = ["/kind", "/seq", "/twin", "/passes/1/label", "/passes/0/serial", "/inner/destination_port"];
    assert_eq!(json!(fields.map(|field| shown.pointer(field))), json!(["data", SEQ, 9, "00000b", 5, 53]));
    assert!(decode(&capture, "").ok().contains("pass 00000a pass 00000b data path 0"));
}
