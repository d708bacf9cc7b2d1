//! Traffic that can't use the tunnel.

use tango_dataplane::NoPath;

use super::network::Network;
use super::{assert_reads, settle};
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{deliver, eventually, receive};

#[test]
fn with_no_path_or_no_session_the_sender_hears_unreachable_and_nothing_leaks() {
    let mut network = Network::over(Family::V4);
    let whole = network.x.peer.clone();
    for lacks_session in [true, false] {
        let tap = Tap::new(&network.router, "to1");
        network.x.change(|peer| match lacks_session {
            true => peer.sending = None,
            false => peer.paths.values_mut().for_each(|path| path.usable = false),
        });
        for inner in FAMILIES {
            let refusal = network.x.host.run(&format!("ping -c 1 -W 20 {} || true", inner.inner(2, 10)));
            assert!(refusal.to_lowercase().contains("unreachable"), "{refusal}");
            network.udp(inner).0.send(b"private").unwrap();
        }
        settle();
        assert_eq!(tap.packets(), Vec::<Vec<u8>>::new());
        network.x.change(|peer| *peer = whole.clone());
        let (x, y) = network.udp(Family::V6);
        deliver(&x, &y, 10);
    }
}

#[test]
fn plain_routing_is_used_only_while_there_is_no_path() {
    let mut network = Network::over(Family::V4);
    network
        .router
        .ip("route add 198.18.2.0/24 via 198.19.202.2\nroute add 2001:db8:2::/64 via 2001:db8:f2::2");
    network.y.gateway.run("echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter");
    network.router.run("echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter");
    for (usable, tunnelled) in [(false, 0), (true, 2), (false, 2)] {
        network.x.change(|peer| {
            peer.no_path = NoPath::Plain;
            peer.paths.values_mut().for_each(|path| path.usable = usable);
        });
        for inner in FAMILIES {
            let (x, y) = network.udp(inner);
            deliver(&x, &y, 10);
        }
        assert_reads(|| network.x.count("sent_data"), tunnelled);
    }
}

#[test]
fn nobody_on_the_wan_can_have_a_packet_signed() {
    let mut network = Network::over(Family::V4);
    network.x.gateway.run("echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter");
    let (tap, gateway) = (Tap::new(&network.router, "to1"), Tap::new(&network.x.gateway, "wan").address);
    for inner in FAMILIES {
        let (x, y) = network.udp(inner);
        tap.inject(gateway, &packets::udp(x.local_addr().unwrap(), y.local_addr().unwrap(), 0, b"forged"));
        eventually("the host to route it as it would without Tango", || {
            tap.packets().iter().any(|packet| packet.len() == inner.headers() + 6)
        });
        x.send(b"honest").unwrap();
        assert_eq!(receive(&y), b"honest");
    }
    assert_reads(|| network.x.count("sent_data"), 2);
}
