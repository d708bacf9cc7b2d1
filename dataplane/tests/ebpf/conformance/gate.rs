//! The gate, as neighbours see it.

use std::time::Duration;

use tango_wire::Signing;

use crate::fixtures::network::Network;
use crate::fixtures::setups::{FAMILIES, Family};
use crate::fixtures::site::HOUR;
use crate::fixtures::traffic::{deliver, eventually, resolves};

#[test]
fn past_its_deadline_a_gateway_neither_claims_floating_addresses_nor_forwards() {
    let mut network = Network::new(Signing::Packet, Family::V4);
    let (x, y) = network.udp(Family::V4);
    deliver(&x, &y, 1);
    let gate = network.x.dataplane.gate();
    gate.open(HOUR, Duration::from_millis(1)).unwrap();
    std::thread::sleep(Duration::from_millis(2));
    x.send(b"out").unwrap();
    y.send(b"in").unwrap();
    eventually("both to be dropped", || network.x.count("drop_gate_shut") == 2);

    for family in FAMILIES {
        gate.open(Duration::ZERO, HOUR).unwrap();
        let silenced = network.x.count("drop_gate_neighbour");
        assert!(!resolves(&network.x.host, family.inner(1, 1)));
        assert!(network.x.count("drop_gate_neighbour") > silenced);
        assert!(resolves(&network.x.host, family.inner(1, 2)), "its own address still works");

        // Asking for a neighbour from a floating address would teach the neighbour that address.
        network.x.gateway.ip("neighbour flush dev lan");
        let ask = format!("ping -c 1 -W 0.3 -I {} {} || true", family.inner(1, 1), family.inner(1, 10));
        network.x.gateway.run(&ask);
        assert!(!network.x.host.run(&format!("ip neighbour show {}", family.inner(1, 1))).contains("lladdr"));

        gate.open(HOUR, HOUR).unwrap();
        eventually("an answer", || resolves(&network.x.host, family.inner(1, 1)));
    }
}
