//! The gate, as neighbours see it.

use std::time::Duration;

use super::network::Network;
use super::{assert_reads, settle};
use crate::fixtures::setups::{FAMILIES, Family};
use crate::fixtures::site::HOUR;
use crate::fixtures::traffic::{deliver, eventually, resolves};

#[test]
fn past_its_deadline_a_gateway_neither_claims_floating_addresses_nor_forwards() {
    let mut network = Network::over(Family::V4);
    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 1);
    let gate = network.x.dataplane.gate();
    gate.open(HOUR, Duration::from_millis(1)).unwrap();
    std::thread::sleep(Duration::from_millis(2));
    settle();
    x.send(b"out").unwrap();
    y.send(b"in").unwrap();
    eventually("both to be dropped", || network.x.count("drop_gate_shut") == 2);

    for family in FAMILIES {
        gate.open(Duration::ZERO, HOUR).unwrap();
        let silenced = network.x.count("drop_gate_neighbour");
        assert!(!resolves(&network.x.host, family.inner(1, 1)));
        assert_reads(|| network.x.count("drop_gate_neighbour") > silenced, true);
        // Its own address still works.
        assert_reads(|| resolves(&network.x.host, family.inner(1, 2)), true);

        // Asking for a neighbour from a floating address would teach the neighbour that address.
        network.x.gateway.ip("neighbour flush dev lan");
        let ask = format!("ping -c 1 -W 0.3 -I {} {} || true", family.inner(1, 1), family.inner(1, 10));
        network.x.gateway.run(&ask);
        settle();
        assert!(!network.x.host.run(&format!("ip neighbour show {}", family.inner(1, 1))).contains("lladdr"));

        gate.open(HOUR, HOUR).unwrap();
        eventually("an answer", || resolves(&network.x.host, family.inner(1, 1)));
    }
    // The packets that met the shut gate don't come first.
    deliver(&x, &y, 1);
    deliver(&y, &x, 1);
}
