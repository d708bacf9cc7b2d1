//! Which class a packet is in, and which path the class rides.

use tango_dataplane::Rule;

use super::network::Network;
use super::wiretap::Wiretap;
use crate::fixtures::packets;
use crate::fixtures::setups::{FAMILIES, Family, assignment, class, path, port_rule};

#[test]
fn the_first_rule_that_matches_gives_the_class_which_rides_its_path_while_that_is_usable() {
    let mut wire = Wiretap::new(Network::over(Family::V4));
    let any = |number| Rule { destination_ports: None, ..port_rule(number, 0) };
    wire.network.x.change(|peer| {
        peer.rules = vec![
            Rule { protocol: Some(6), ..any(9) },
            Rule { dscp: Some(46), ..port_rule(1, 53) },
            Rule { protocol: Some(17), destination_ports: Some(50..=1030), ..any(2) },
            Rule { source_ports: Some(7..=9), ..any(3) },
        ];
        for family in FAMILIES {
            peer.rules.push(Rule { source: Some(family.inner(1, 77).into()), ..any(4) });
            peer.rules.push(Rule { destination: Some(family.inner(2, 88).into()), ..any(31) });
        }
        let assigned = [(1, 1), (2, 2), (4, 7), (31, 1)];
        peer.assignments = assigned.map(|(number, path)| (class(number), assignment(path, 1))).into();
    });
    let ride = |wire: &Wiretap, inner: Family, (from, source), (to, destination), dscp: u8| {
        let ends = ((inner.inner(1, from), source).into(), (inner.inner(2, to), destination).into());
        let header = wire.send(&packets::udp(ends.0, ends.1, dscp << 2, b"hello"));
        (header.class.get(), header.path.get())
    };
    // Nobody listens on these ports, and the errors that would come back are of no interest.
    wire.network.y.dataplane.gate().open(Default::default(), Default::default()).unwrap();
    for inner in FAMILIES {
        for (source, destination, dscp, wanted) in [
            ((10, 1000), (10, 2000), 0, (0, 0)),
            ((10, 1000), (10, 53), 46, (1, 1)),
            ((10, 8), (10, 53), 45, (2, 2)),
            ((10, 1000), (10, 49), 0, (0, 0)),
            ((10, 1000), (10, 50), 0, (2, 2)),
            ((10, 1000), (10, 1030), 0, (2, 2)),
            ((10, 1000), (10, 1031), 46, (0, 0)),
            // Class 3 has no assignment, and class 4's path is missing.
            ((77, 9), (10, 2000), 0, (3, 0)),
            ((77, 10), (88, 2000), 0, (4, 0)),
            ((10, 1000), (88, 2000), 0, (31, 1)),
        ] {
            assert_eq!(
                ride(&wire, inner, source, destination, dscp),
                wanted,
                "{source:?} to {destination:?}"
            );
        }
    }

    for (unusable, wanted) in [(2, 0), (0, 1)] {
        wire.network.x.change(|peer| peer.paths.get_mut(&path(unusable)).unwrap().usable = false);
        assert_eq!(ride(&wire, Family::V4, (10, 1000), (10, 50), 0), (2, wanted));
    }
    wire.network.x.change(|peer| {
        peer.paths.values_mut().for_each(|path| path.usable = true);
        peer.rules.remove(1);
    });
    assert_eq!(ride(&wire, Family::V6, (10, 1000), (10, 53), 46), (2, 2));
}
