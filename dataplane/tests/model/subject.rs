//! The Tofino dataplane on the model, as the conformance suite needs it described.

use std::time::Duration;

use tango_dataplane::tofino::{Link, MOST_NUMBERS, MOST_PATHS, Options, Tofino};
use tango_dataplane::{Dataplane, PeerSetup};
use tango_wire::Signing;
use tango_wire::book::Slot;

use crate::conformance::{grant, settle};
use crate::fixtures::namespace::Namespace;
use crate::fixtures::site::{Site, wire_up_by};
use crate::switch::{Model, RUNTIME};

const PACE: Duration = Duration::from_millis(500);

pub(crate) const MODES: &[Signing] = &[Signing::Book];
pub(crate) const SLOT: Slot = Slot::LONGEST;
pub(crate) const NUMBERS: u64 = MOST_NUMBERS;
pub(crate) const SLOW: bool = true;
pub(crate) const LAG: Duration = PACE.saturating_mul(3);
/// The driver reads the chip's clock by a round trip through the model.
pub(crate) const CLOCK_ERROR: Duration = Duration::from_millis(100);

pub(crate) type Equipment = Model;

fn options() -> Options {
    Options {
        runtime: (RUNTIME, 50052).into(),
        device: 0,
        cpu: "cpu".into(),
        cpu_port: 64,
        lan: Link { interface: "lan".into(), front_port: 0, host_port: 65 },
        wan: vec![Link { interface: "wan".into(), front_port: 4, host_port: 66 }],
        paths: MOST_PATHS,
        packet_rate: 100,
        pace: PACE,
    }
}

pub(crate) fn start(router: &Namespace, mut peer: PeerSetup) -> (Site<dyn Dataplane>, Equipment) {
    let (model, options) = (Model::new(), options());
    let links = [&options.lan, &options.wan[0]];
    let (gateway, host) = wire_up_by(1, router, |near, far| {
        let link = links.iter().find(|link| link.interface == near.1).unwrap();
        model.plug(link.host_port, near);
        model.plug(link.front_port, far);
    });
    model.plug(options.cpu_port, (&gateway, &options.cpu));
    model.connect(&gateway);
    gateway.ip("link set cpu mtu 9000");

    // The chip holds books only for the paths that it is told of.
    peer.inbound_paths = peer.paths.keys().copied().collect();
    let (tofino, events) = gateway.enter(|| Tofino::open(options)).unwrap();
    let mut site = Site::<dyn Dataplane> { dataplane: Box::new(tofino), events, peer, gateway, host };
    site.activate_under(1, grant(1));
    settle();
    assert_eq!(site.dataplane.fault(), None);
    (site, model)
}
