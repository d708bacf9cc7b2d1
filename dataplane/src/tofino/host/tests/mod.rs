//! Against the real kernel, with a namespace where the switch would be. They need root.

mod behind_switch;
mod cpu_port;
#[allow(dead_code, reason = "the integration tests use the rest")]
#[path = "../../../../tests/fixtures/namespace.rs"]
mod namespace;
mod neighbours;

use std::time::{Duration, Instant};

use tokio::sync::mpsc::Receiver;

use self::namespace::Namespace;
use super::{Mac, mac_of};
use crate::Event;
use crate::ebpf::{Ebpf, Options};

const PATIENCE: Duration = Duration::from_secs(30);

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A gateway whose interfaces all lead to ones of the same name `outside`.
struct Bench {
    gateway: Namespace,
    outside: Namespace,
}

impl Bench {
    fn new() -> Self {
        let bench = Self { gateway: Namespace::forwarding(), outside: Namespace::new() };
        bench.gateway.ip("link set lo up");
        bench.outside.set("ipv4/conf/all/arp_ignore", "1");
        bench.plug_cpu();
        for (link, n) in [("lan", 1), ("wan", 2), ("wan2", 3)] {
            let outside = bench.outside.path();
            bench.gateway.ip(&format!("link add {link} type veth peer name {link} netns {outside}"));
            for (namespace, host) in [(&bench.gateway, 2), (&bench.outside, 1)] {
                namespace.ip(&format!(
                    "link set {link} up
                     address add 198.18.{n}.{host}/24 dev {link}
                     address add 2001:db8:{n}::{host}/64 dev {link} nodad"
                ));
            }
        }
        bench.gateway.ip("route add default via 198.18.2.1\nroute add default via 2001:db8:2::1");
        bench
    }

    fn plug_cpu(&self) {
        self.gateway.ip(&format!("link add cpu type veth peer name cpu netns {}", self.outside.path()));
        self.outside.ip("link set cpu up");
    }

    fn open(&self, cpu: &str) -> Result<(Ebpf, Receiver<Event>), crate::Error> {
        let options = Options { lan: "lan".into(), wan: vec!["wan".into(), "wan2".into()] };
        self.gateway.enter(|| Ebpf::open_behind_switch(options, cpu))
    }

    fn outside_mac(&self, link: &str) -> Mac {
        self.outside.enter(|| mac_of(link)).unwrap()
    }
}
