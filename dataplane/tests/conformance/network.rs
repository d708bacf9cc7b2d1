//! Two edges, x and y, with a router between them.

use std::net::{SocketAddr, UdpSocket};

use tango_dataplane::{Dataplane, PeerSetup};
use tango_wire::Signing;

use super::{assert_reads, session};
use crate::fixtures::namespace::Namespace;
use crate::fixtures::setups::{self, Family, path};
use crate::fixtures::site::Site;
use crate::fixtures::traffic;
use crate::subject::{self, Equipment};

pub(crate) struct Network {
    pub(crate) x: Site<dyn Dataplane>,
    pub(crate) y: Site<dyn Dataplane>,
    pub(crate) router: Namespace,
    pub(crate) outer: Family,
    #[allow(dead_code, reason = "only a dataplane's own tests touch it")]
    pub(crate) equipment: Equipment,
}

impl Network {
    /// With three paths each way.
    pub(crate) fn new(signing: Signing, outer: Family) -> Self {
        let router = Namespace::forwarding();
        let peer = |ours, theirs| PeerSetup {
            sessions: [session(ours, theirs, 0, signing)].into(),
            ..setups::peer(ours, theirs, signing, outer, 3)
        };
        let (x, equipment) = subject::start(&router, peer(1, 2));
        Self { x, y: Site::new(2, &router, peer(2, 1)).erase(), router, outer, equipment }
    }

    /// In the strongest mode.
    pub(crate) fn over(outer: Family) -> Self {
        Self::new(subject::MODES[0], outer)
    }

    /// A socket on each host, connected to the other.
    pub(crate) fn udp(&self, inner: Family) -> (UdpSocket, UdpSocket) {
        traffic::udp_pair((&self.x.host, inner.inner(1, 10)), (&self.y.host, inner.inner(2, 10)))
    }

    /// Moves `bytes` each way between the hosts over one TCP connection.
    pub(crate) fn transfer(&self, inner: Family, bytes: usize) {
        traffic::transfer(&self.x.host, &self.y.host, SocketAddr::new(inner.inner(2, 10), 0), bytes);
    }

    /// Narrows the link into y, and tells both edges of it on one path.
    pub(crate) fn narrow(&mut self, mtu: u16) {
        self.router.ip(&format!("link set to2 mtu {mtu}"));
        self.y.gateway.ip(&format!("link set wan mtu {mtu}"));
        for site in [&mut self.x, &mut self.y] {
            site.change(|peer| peer.paths.get_mut(&path(1)).unwrap().mtu = mtu);
        }
    }

    #[track_caller]
    pub(crate) fn assert_no_drops(&mut self) {
        assert_reads(|| (self.x.drops(), self.y.drops()), Default::default());
    }

    /// Asserts that neither edge dropped a packet, and that each received every number that the other sent.
    pub(crate) fn assert_lossless(&mut self) {
        self.assert_no_drops();
        traffic::eventually("all packets to arrive", || {
            self.x.count("sent_data") == self.y.count("received_data")
                && self.y.count("sent_data") == self.x.count("received_data")
        });
        for site in [&mut self.x, &mut self.y] {
            let uneven = || {
                let mut paths = site.dataplane.inbound(setups::PEER).unwrap();
                paths.retain(|_, totals| totals.packets != totals.expected);
                paths
            };
            assert_reads(uneven, Default::default());
        }
    }
}
