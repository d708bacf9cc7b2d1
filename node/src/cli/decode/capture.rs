//! The IP packets of a pcap or pcapng file.

use std::io::{self, Read};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use crate::cli::failure::{Failure, Outcome};

pub(super) struct Frame<'a> {
    /// Since the Unix epoch.
    pub(super) time: Duration,
    pub(super) link: DataLink,
    pub(super) bytes: &'a [u8],
}

/// How a capture ended.
#[derive(PartialEq, Eq)]
pub(super) enum End {
    Clean,
    /// In the middle of a packet, as when the capturing program was killed.
    CutShort,
}

pub(super) fn read(name: &str, mut input: impl Read, mut each: impl FnMut(Frame) -> Outcome) -> Outcome<End> {
    let refuse = |cause: &dyn std::fmt::Display| Failure::new(format!("can't read {name}: {cause}"));
    let io_end = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Ok(End::CutShort),
        _ => Err(refuse(&error)),
    };
    let not_a_capture = || refuse(&"it is not a pcap or pcapng file; `tcpdump -w` writes one");
    let mut magic = [0; 4];
    if let Err(error) = input.read_exact(&mut magic) {
        return io_end(error).and(Err(not_a_capture()));
    }
    let input = magic.as_slice().chain(input);
    match magic {
        [0x1f, 0x8b, ..] => return Err(refuse(&"it is compressed; use `zcat FILE | tango decode -`")),
        [0x0a, 0x0d, 0x0d, 0x0a] => {
            let mut reader = PcapNgReader::new(input).map_err(|_| not_a_capture())?;
            while let Some(block) = reader.next_block() {
                let (block, state) = match block {
                    Ok(block) => block,
                    Err(PcapNgReadError::Io(error)) => return io_end(error),
                    Err(error) => return Err(refuse(&format!("it is damaged: {error}"))),
                };
                let (interface, time, bytes) = match &block {
                    Block::EnhancedPacket(packet) => (packet.interface_id, packet.timestamp, &packet.data),
                    Block::SimplePacket(packet) => (0, Duration::ZERO, &packet.data),
                    _ => continue,
                };
                let interface = state.interfaces().get(interface as usize);
                let link =
                    interface.ok_or_else(|| refuse(&"it is damaged: a packet has no interface"))?.linktype;
                each(Frame { time, link, bytes })?;
            }
        }
        _ => {
            let mut reader = PcapReader::new(input).map_err(|_| not_a_capture())?;
            let header = reader.header();
            let unit = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
            while let Some(packet) = reader.next_raw_packet() {
                let packet = match packet {
                    Ok(packet) => packet,
                    Err(PcapReadError::Io(error)) => return io_end(error),
                    Err(error) => return Err(refuse(&format!("it is damaged: {error}"))),
                };
                let time = Duration::from_secs(packet.ts_sec.into())
                    + Duration::from_nanos(u64::from(packet.ts_frac) * unit);
                each(Frame { time, link: header.datalink, bytes: &packet.data })?;
            }
        }
    }
    Ok(End::Clean)
}

impl<'a> Frame<'a> {
    /// What follows the link's headers, or `None` if that isn't IP.
    pub(super) fn ip(&self) -> Outcome<Option<&'a [u8]>> {
        let (type_at, header_length) = match self.link {
            DataLink::ETHERNET => (12, 14),
            DataLink::LINUX_SLL => (14, 16),
            DataLink::LINUX_SLL2 => (0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => return Ok(Some(self.bytes)),
            other => {
                let remedy = "capture on an Ethernet interface, or with `tcpdump -i any`";
                return Err(Failure::new(format!("link type {other:?} can't be decoded: {remedy}")));
            }
        };
        let framed =
            self.bytes.get(type_at..).and_then(<[u8]>::first_chunk).zip(self.bytes.get(header_length..));
        Ok(framed.and_then(|(ether_type, rest)| past_vlan_tags(*ether_type, rest)))
    }
}

fn past_vlan_tags(mut ether_type: [u8; 2], mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        match u16::from_be_bytes(ether_type) {
            0x0800 | 0x86dd => return Some(rest),
            0x8100 | 0x88a8 => {
                let (&[_, _, high, low], after) = rest.split_first_chunk()?;
                (ether_type, rest) = ([high, low], after);
            }
            _ => return None,
        }
    }
}
