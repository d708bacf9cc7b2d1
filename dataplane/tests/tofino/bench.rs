//! A gateway with the stand-ins beside it. Its LAN and WAN cables bypass the chip.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;
use tango_dataplane::tofino::{self, Link, Options, Tofino};
use tango_dataplane::{Dataplane, Error, PeerSetup};
use tango_wire::Signing;

use crate::chip::Chip;
use crate::fixtures::namespace::Namespace;
use crate::fixtures::setups::{self, Family, PEER};
use crate::fixtures::site::{HOUR, wire_up};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::eventually;
use crate::server::{self, Attempt, Rows, Server};

pub(crate) const PATHS: u8 = 3;

pub(crate) struct Bench {
    pub(crate) options: Options,
    pub(crate) chip: Option<Chip>,
    pub(crate) server: Server,
    pub(crate) gateway: Namespace,
    pub(crate) router: Namespace,
    switch: Namespace,
    _host: Namespace,
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self::around(Server::new("tango", server::description()))
    }

    pub(crate) fn around(mut server: Server) -> Self {
        let (router, switch) = (Namespace::forwarding(), Namespace::new());
        let (gateway, _host) = wire_up(1, &router);
        gateway.ip(&format!("link add cpu up type veth peer name port netns {}", switch.path()));
        switch.ip("link set port up");
        eventually("carrier", || gateway.run("ip link show cpu").contains("state UP"));
        server.start(&gateway);
        let link = |interface: &str, front_port, host_port| Link {
            interface: interface.into(),
            front_port,
            host_port,
        };
        let options = Options {
            runtime: server::ADDRESS,
            device: 0,
            cpu: "cpu".into(),
            cpu_port: 64,
            lan: link("lan", 0, 65),
            wan: vec![link("wan", 4, 66)],
            paths: 8,
            packet_rate: 10_000,
            // Slow, so that a busy machine doesn't look like a silent chip.
            pace: Duration::from_millis(500),
        };
        let mut bench = Self { options, chip: None, server, gateway, router, switch, _host };
        bench.plug_in();
        bench
    }

    pub(crate) fn plug_in(&mut self) {
        self.chip = Some(Chip::start(Tap::new(&self.switch, "port"), self.server.share()));
    }

    pub(crate) fn open(&self) -> Result<Tofino, Error> {
        self.gateway.enter(|| Tofino::open(self.options.clone())).map(|(tofino, _)| tofino)
    }

    pub(crate) fn inspect(&self) -> Result<String, Error> {
        self.gateway.enter(|| tofino::inspect(&self.options))
    }

    /// Edge 1, active in tenure 1, once every path to [`peer`] can send.
    pub(crate) fn activate(&self) -> Tofino {
        let mut tofino = self.open().unwrap();
        tofino.set_edge(&setups::edge(1)).unwrap();
        // The clock starts at a minute, so that no test sees the epochs move on.
        tofino.set_clock(60_000_000_000 - setups::boottime().0 as i64).unwrap();
        tofino.set_peer(PEER, &peer()).unwrap();
        tofino.set_grant(grant(1)).unwrap();
        tofino.gate().open(HOUR, HOUR).unwrap();
        self.await_lanes(usize::from(PATHS) + 1);
        tofino
    }

    /// A peer has a lane for each path, and one for the classes whose path is missing.
    pub(crate) fn await_lanes(&self, count: usize) {
        eventually("the lanes", || {
            self.rows("lanes").values().filter(|it| it.action == "ride").count() == count
        });
    }

    pub(crate) fn await_rows(&self, table: &str, count: usize) {
        eventually(&format!("{count} entries in {table}"), || self.rows(table).len() == count);
    }

    pub(crate) fn rows(&self, table: &str) -> Rows {
        self.server.with(|tables| tables.rows(table))
    }

    /// Those since the last call.
    pub(crate) fn attempts(&self) -> Vec<Attempt> {
        self.server.batches().concat()
    }
}

pub(crate) fn peer() -> PeerSetup {
    setups::peer(1, 2, Signing::Book, Family::V4, PATHS)
}

pub(crate) fn grant(tenure: u32) -> tango_dataplane::Grant {
    tango_dataplane::Grant { sequence_numbers: tofino::MOST_NUMBERS, ..setups::grant(tenure) }
}

/// Numbered prefixes that no fixture uses.
pub(crate) fn prefixes(family: Family, numbers: std::ops::Range<usize>) -> Vec<IpNet> {
    let prefix = |number: usize| match family {
        Family::V4 => IpNet::new(Ipv4Addr::from_bits(10 << 24 | (number as u32) << 8).into(), 24),
        Family::V6 => IpNet::new(Ipv6Addr::new(0xfd00, number as u16, 0, 0, 0, 0, 0, 0).into(), 48),
    };
    numbers.map(|number| prefix(number).unwrap()).collect()
}

/// [`peer`] with these IPv4 prefixes besides its own.
pub(crate) fn peer_with(numbers: std::ops::Range<usize>) -> PeerSetup {
    PeerSetup { prefixes: [peer().prefixes, prefixes(Family::V4, numbers)].concat(), ..peer() }
}

/// Waits for a fault that says this, and returns all of it.
pub(crate) fn await_fault(tofino: &Tofino, part: &str) -> String {
    let mut fault = String::new();
    eventually(&format!("a fault with \"{part}\""), || {
        fault = tofino.fault().unwrap_or_default();
        fault.contains(part)
    });
    fault
}

pub(crate) fn await_health(tofino: &Tofino) {
    eventually("the fault to clear", || tofino.fault().is_none());
}

#[track_caller]
pub(crate) fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "\"{text}\" lacks one of {parts:?}");
}
