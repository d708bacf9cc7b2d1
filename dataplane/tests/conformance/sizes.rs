//! MTUs and fragments.

use super::network::Network;
use super::{assert_reads, volume};
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{deliver, eventually, pattern, receive};

fn learned_mtu(network: &Network, inner: Family) -> Option<usize> {
    let route = network.x.host.run(&format!("ip route get {}", inner.inner(2, 10)));
    route.split_whitespace().skip_while(|&word| word != "mtu").nth(1).map(|mtu| mtu.parse().unwrap())
}

#[test]
fn every_size_near_the_limit_arrives_or_draws_the_right_error() {
    for outer in FAMILIES {
        let mut network = Network::over(outer);
        for path_mtu in [1500, 1400] {
            network.narrow(path_mtu);
            let limit = usize::from(path_mtu) - outer.headers() - 28;
            for inner in FAMILIES {
                let (x, y) = network.udp(inner);
                let most = limit - inner.headers();
                (most - volume(20, 2)..=most).for_each(|length| deliver(&x, &y, length));
                assert_ne!(learned_mtu(&network, inner), Some(limit));
                x.send(&pattern(most + 1)).unwrap();
                eventually("the ICMP error", || x.take_error().unwrap().is_some());
                assert_eq!(learned_mtu(&network, inner), Some(limit));
                // Now the host fragments.
                [most + 1, 9000].into_iter().for_each(|length| deliver(&x, &y, length));
            }
        }
        network.assert_lossless();
    }
}

#[test]
fn ipv4_that_may_be_fragmented_is() {
    let network = Network::over(Family::V6);
    network.x.host.set("ipv4/ip_no_pmtu_disc", "1");
    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 1472);
}

#[test]
fn jumbo_frames_cross() {
    let mut network = Network::over(Family::V6);
    network.router.ip("link set to1 mtu 9000\nlink set to2 mtu 9000");
    for site in [&mut network.x, &mut network.y] {
        site.gateway.ip("link set wan mtu 9000\nlink set lan mtu 9000");
        site.host.ip("link set eth mtu 9000");
        site.change(|peer| peer.paths.values_mut().for_each(|path| path.mtu = 9000));
    }
    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 9000 - 76 - 28);
    assert_reads(|| network.x.count("sent_data"), 1);
    network.transfer(Family::V6, volume(500_000, 40_000));
}

#[test]
fn inner_fragments_arrive_in_any_order() {
    let network = Network::over(Family::V4);
    let (tap, gateway) = (Tap::new(&network.x.host, "eth"), Tap::new(&network.x.gateway, "lan").address);
    for inner in FAMILIES {
        let (x, y) = network.udp(inner);
        deliver(&x, &y, 0);
        let whole = packets::udp(x.local_addr().unwrap(), y.local_addr().unwrap(), 0, &pattern(3000));
        let fragments = packets::fragments(&whole, 1200);
        for order in [[2, 1, 0], [1, 2, 0], [0, 2, 1]] {
            order.into_iter().for_each(|at| tap.inject(gateway, &fragments[at]));
            assert_eq!(receive(&y), pattern(3000));
        }
    }
}
