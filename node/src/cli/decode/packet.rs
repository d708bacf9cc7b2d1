//! One captured packet, described.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, UNIX_EPOCH};

use etherparse::{LaxIpSlice, UdpHeaderSlice};
use serde::Serialize;
use tango_wire::circuit::{Pass, split_twin};
use tango_wire::{Cursor, Header, HeaderError, Kind, Signing};

use crate::config::Protocol;

const UDP: u8 = 17;

/// A UDP datagram, perhaps cut short by the capture's snap length.
pub(super) struct Datagram<'a> {
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    /// Of the payload as it was sent.
    length: u16,
    payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub(super) fn find(packet: &'a [u8]) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let transport = transport(&ip).filter(|_| ip.payload_ip_number().0 == UDP)?;
        let udp = UdpHeaderSlice::from_slice(transport).ok()?;
        Some(Self {
            source: SocketAddr::new(ip.source_addr(), udp.source_port()),
            destination: SocketAddr::new(ip.destination_addr(), udp.destination_port()),
            length: udp.length().saturating_sub(8),
            payload: transport.get(8..)?,
        })
    }
}

/// The transport header onwards. Of a fragmented packet, only the first fragment has one.
fn transport<'a>(ip: &LaxIpSlice<'a>) -> Option<&'a [u8]> {
    let later_fragment = match ip {
        LaxIpSlice::Ipv4(ip) => ip.header().fragments_offset().value() != 0,
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().any(|extension| {
            matches!(extension, etherparse::Ipv6ExtensionSlice::Fragment(header) if header.fragment_offset().value() != 0)
        }),
    };
    (!later_fragment).then_some(ip.payload().payload)
}

#[derive(Serialize)]
pub(super) struct Packet {
    kind: Kind,
    path: u8,
    /// The whole cursor.
    seq: u64,
    tenure: u32,
    offset: u64,
    class: u8,
    session: String,
    signing: Signing,
    /// The sender's clock, in ticks.
    timestamp: u64,
    tag: String,
    /// The packet's position in the capture, from 1.
    frame: u64,
    #[serde(serialize_with = "seconds")]
    time: Duration,
    source: SocketAddr,
    destination: SocketAddr,
    /// Of the UDP payload.
    length: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    inner: Option<Inner>,
    /// One for each waypoint that it has yet to cross.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    passes: Vec<ShownPass>,
    /// The number that it shares with its other copy.
    #[serde(skip_serializing_if = "Option::is_none")]
    twin: Option<Cursor>,
}

#[derive(Serialize)]
struct ShownPass {
    label: String,
    serial: Cursor,
    authenticator: String,
}

fn seconds<S: serde::Serializer>(time: &Duration, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_f64(time.as_secs_f64())
}

#[derive(Serialize)]
struct Inner {
    source: IpAddr,
    destination: IpAddr,
    protocol: String,
    source_port: Option<u16>,
    destination_port: Option<u16>,
    dscp: u8,
}

impl Packet {
    pub(super) fn decode(frame: u64, time: Duration, datagram: &Datagram) -> Result<Self, HeaderError> {
        let (passes, packet) = Pass::peel(datagram.payload);
        let (header, payload) = Header::parse(packet)?;
        let (twin, payload) = if header.kind == Kind::Data { split_twin(payload) } else { (None, payload) };
        let show = |Pass { label, serial, authenticator }| ShownPass {
            label: label.to_string(),
            serial,
            authenticator: format!("{:016x}", u64::from_be_bytes(authenticator)),
        };
        Ok(Self {
            kind: header.kind,
            path: header.path.get(),
            seq: header.cursor.0,
            tenure: header.cursor.tenure().get(),
            offset: header.cursor.offset(),
            class: header.class.get(),
            session: header.session.to_string(),
            signing: header.signing,
            timestamp: header.timestamp.ticks(),
            tag: format!("{:016x}", u64::from_be_bytes(header.tag)),
            frame,
            time,
            source: datagram.source,
            destination: datagram.destination,
            length: datagram.length,
            inner: Inner::decode(payload).filter(|_| header.kind == Kind::Data),
            passes: passes.into_iter().map(show).collect(),
            twin,
        })
    }
}

impl Inner {
    fn decode(packet: &[u8]) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let protocol = Protocol(ip.payload_ip_number().0);
        let ports = transport(&ip).filter(|_| protocol.has_ports()).and_then(<[u8]>::first_chunk::<4>);
        Some(Self {
            source: ip.source_addr(),
            destination: ip.destination_addr(),
            protocol: protocol.to_string(),
            source_port: ports.map(|ports| u16::from_be_bytes([ports[0], ports[1]])),
            destination_port: ports.map(|ports| u16::from_be_bytes([ports[2], ports[3]])),
            dscp: match &ip {
                LaxIpSlice::Ipv4(ip) => ip.header().dcp().value(),
                LaxIpSlice::Ipv6(ip) => ip.header().traffic_class() >> 2,
            },
        })
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, destination, path, class, tenure, offset, session, length, .. } = self;
        // The date is dropped, so the time of day alone is formatted, and a wild timestamp is no trouble.
        let of_day = Duration::new(self.time.as_secs() % 86_400, self.time.subsec_nanos());
        let time = humantime::format_rfc3339_micros(UNIX_EPOCH + of_day).to_string();
        write!(f, "{} {source} > {destination} ", &time[11..])?;
        self.passes.iter().try_for_each(|pass| write!(f, "pass {} ", pass.label))?;
        match self.kind {
            Kind::Data => write!(f, "data path {path} class {class} seq {tenure}:{offset}"),
            Kind::Probe => write!(f, "probe path {path} seq {tenure}:{offset}"),
            Kind::RouteUpdate => write!(f, "route update index {tenure}:{offset}"),
            Kind::Control => write!(f, "control nonce {tenure}:{offset}"),
            Kind::HandshakeInit => write!(f, "handshake init"),
            Kind::HandshakeResponse => write!(f, "handshake response"),
        }?;
        self.twin.iter().try_for_each(|twin| write!(f, " twin {twin}"))?;
        write!(f, " session {session} length {length}")?;
        let Some(inner) = &self.inner else { return Ok(()) };
        let end = |address: IpAddr, port: Option<u16>| {
            port.map_or(address.to_string(), |port| SocketAddr::new(address, port).to_string())
        };
        write!(
            f,
            ": {} {} > {}",
            inner.protocol,
            end(inner.source, inner.source_port),
            end(inner.destination, inner.destination_port)
        )
    }
}
