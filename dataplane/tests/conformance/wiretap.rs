//! Both sides of edge x, with the test playing its host and, through `wire`, edge y.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use tango_dataplane::SessionSetup;
use tango_wire::{Cursor, Header, Kind, SessionId};

use super::assert_reads;
use super::network::Network;
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family, boottime};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{PATIENCE, eventually};

pub(crate) struct Wiretap {
    pub(crate) network: Network,
    lan: Side,
    wan: Side,
    /// What x should have dropped so far.
    drops: BTreeMap<&'static str, u64>,
    /// Where `packets::between` goes, so that no host answers with an error.
    _sinks: Vec<UdpSocket>,
}

/// The far end of one of the gateway's links.
struct Side {
    tap: Tap,
    gateway: [u8; 6],
}

impl Side {
    fn inject(&self, packet: &[u8]) {
        self.tap.inject(self.gateway, packet);
    }

    /// Waits for `count` packets, and asserts that no more came with them.
    fn take(&self, count: usize) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        eventually("packets from x", || {
            packets.extend(self.tap.packets());
            packets.len() >= count
        });
        assert_eq!(packets.len(), count, "{packets:02x?}");
        packets
    }
}

impl Wiretap {
    pub(crate) fn new(network: Network) -> Self {
        let side = |namespace, far, near| Side {
            tap: Tap::new(namespace, far),
            gateway: Tap::new(&network.x.gateway, near).address,
        };
        let (lan, wan) = (side(&network.x.host, "eth", "lan"), side(&network.router, "to1", "wan"));
        let sinks = [(&network.x.host, 1), (&network.y.host, 2)].into_iter().flat_map(|(host, edge)| {
            FAMILIES.map(|family| host.enter(|| UdpSocket::bind((family.inner(edge, 10), 2000)).unwrap()))
        });
        Self { _sinks: sinks.collect(), network, lan, wan, drops: BTreeMap::new() }
    }

    pub(crate) fn session(&self) -> (SessionId, &SessionSetup) {
        let id = self.network.x.peer.sending.unwrap();
        (id, &self.network.x.peer.sessions[&id])
    }

    /// The header of a data packet that y sends now, on path 0.
    pub(crate) fn header(&self, cursor: Cursor) -> Header {
        let (id, session) = self.session();
        let blank = Header::new(Kind::Data, id, cursor);
        Header { signing: session.signing, timestamp: boottime().timestamp(), ..blank }
    }

    /// As y would.
    pub(crate) fn sign(&self, header: Header, payload: &[u8]) -> Vec<u8> {
        let session = self.session().1;
        packets::sign(&session.keys.receive, session.slot, header, payload)
    }

    /// Hands x a UDP payload from y.
    pub(crate) fn arrive(&self, traffic_class: u8, message: &[u8]) {
        self.wan.inject(&packets::wrap(&self.network.outer.route(2, 1, 0), traffic_class, message));
    }

    /// Hands x a packet from its host.
    pub(crate) fn offer(&self, packet: &[u8]) {
        self.lan.inject(packet);
    }

    /// The next packets that x sends to the router.
    pub(crate) fn departures(&self, count: usize) -> Vec<Vec<u8>> {
        self.wan.take(count)
    }

    /// The next packet that x gives its host.
    pub(crate) fn delivery(&self) -> Vec<u8> {
        self.lan.take(1).remove(0)
    }

    /// The header under which a user's packet leaves.
    pub(crate) fn send(&self, packet: &[u8]) -> Header {
        self.offer(packet);
        packets::unwrap(&self.departures(1)[0]).0
    }

    /// Asserts that an honest packet with this header reaches the host, and nothing before it.
    pub(crate) fn assert_delivers(&self, header: Header) {
        let inner = packets::between(Family::V4, 2, 1, 0, &header.encode());
        self.arrive(0, &self.sign(header, &inner));
        assert_eq!(self.delivery(), packets::forwarded(&inner));
    }

    /// Asserts that x drops `count` more packets for this reason and none for any other, and passes nothing on.
    #[track_caller]
    pub(crate) fn assert_drops(&mut self, count: u64, counter: &'static str) {
        *self.drops.entry(counter).or_default() += count;
        let (x, start) = (&mut self.network.x, Instant::now());
        // On giving up, the assertion says more than a timeout would.
        while x.drops().values().sum::<u64>() < self.drops.values().sum() && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(5));
        }
        assert_reads(|| x.drops(), self.drops.clone());
        self.lan.take(0);
        self.wan.take(0);
    }
}
