//! What the eBPF dataplane does to its host, and what it leaves there.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use tango_dataplane::Dataplane;
use tango_dataplane::ebpf::{Ebpf, Options};
use tango_wire::Signing;

use crate::fixtures::namespace::Namespace;
use crate::fixtures::setups::{self, FAMILIES, Family, PEER};
use crate::fixtures::site::{self, Site};
use crate::fixtures::tap::Tap;
use crate::fixtures::traffic::{self, deliver, eventually, resolves};

fn pair() -> (Site<Ebpf>, Site<Ebpf>, Namespace) {
    let router = Namespace::forwarding();
    let site =
        |ours, theirs| Site::new(ours, &router, setups::peer(ours, theirs, Signing::Packet, Family::V4, 1));
    (site(1, 2), site(2, 1), router)
}

fn reaches(x: &Namespace, y: &Namespace, inner: Family) {
    let (x, y) = traffic::udp_pair((x, inner.inner(1, 10)), (y, inner.inner(2, 10)));
    deliver(&x, &y, 10);
}

/// A panic closes every descriptor and removes nothing, just as a kill does.
fn kill(dataplane: Box<Ebpf>) {
    let _ = catch_unwind(AssertUnwindSafe(move || {
        let _dying = dataplane;
        resume_unwind(Box::new(()))
    }));
}

fn install(gateway: &Namespace) -> Box<Ebpf> {
    let (mut dataplane, _) = gateway.enter(|| Ebpf::open(site::options())).unwrap();
    dataplane.set_edge(&setups::edge(1)).unwrap();
    dataplane.set_peer(PEER, &setups::peer(1, 2, Signing::Book, Family::V4, 1)).unwrap();
    Box::new(dataplane)
}

fn settings(gateway: &Namespace) -> String {
    gateway.run(
        "ip -brief link; ip rule; ip -6 rule; ip route show table all; ip -6 route show table all
         for link in lan wan; do tc filter show dev $link ingress; tc filter show dev $link egress; done",
    )
}

#[test]
fn dropping_it_leaves_the_host_as_it_was() {
    let router = Namespace::forwarding();
    let (gateway, _host) = site::wire_up(1, &router);
    let before = settings(&gateway);
    let dataplane = install(&gateway);
    assert_ne!(settings(&gateway), before);
    drop(dataplane);
    assert_eq!(settings(&gateway), before);
}

#[test]
fn a_dead_run_stays_silent_and_leaks_nothing_until_a_restart_takes_over() {
    let (mut x, y, router) = pair();
    let flows =
        FAMILIES.map(|inner| traffic::udp_pair((&x.host, inner.inner(1, 10)), (&y.host, inner.inner(2, 10))));
    flows.iter().for_each(|(from, to)| deliver(from, to, 1));
    let rules = x.gateway.run("ip rule; ip -6 rule");
    x.dataplane.gate().open(Duration::from_millis(1), Duration::from_millis(1)).unwrap();
    kill(x.dataplane);
    std::thread::sleep(Duration::from_millis(2));

    let tap = Tap::new(&router, "to1");
    let assert_silent = |gateway: &Namespace, host: &Namespace| {
        for family in FAMILIES {
            gateway.run(&format!("ping -c 1 -W 0.05 {} || true", family.inner(2, 10)));
            assert!(!resolves(host, family.inner(1, 1)));
        }
        assert_eq!(tap.packets(), Vec::<Vec<u8>>::new());
    };
    assert_silent(&x.gateway, &x.host);
    x.dataplane = Box::new(x.gateway.enter(|| Ebpf::open(site::options())).unwrap().0);
    assert_silent(&x.gateway, &x.host);

    x.activate(1, 2);
    FAMILIES.into_iter().for_each(|inner| reaches(&x.host, &y.host, inner));
    assert_eq!(x.gateway.run("ip rule; ip -6 rule"), rules);
    assert_eq!(settings(&x.gateway).matches(" tango_").count(), 2 * 3, "each filter is named twice");
}

#[test]
fn the_manuals_commands_clear_up_after_a_dead_run() {
    let router = Namespace::forwarding();
    let (gateway, _host) = site::wire_up(1, &router);
    let before = settings(&gateway);
    kill(install(&gateway));
    let manual = include_str!("../../../docs/dataplane.md");
    gateway.run(manual.split("```sh").nth(1).unwrap().split("```").next().unwrap());
    assert_eq!(settings(&gateway), before);
}

#[test]
fn a_dead_runs_routes_go_if_nobody_claims_them() {
    let (mut x, _y, _router) = pair();
    kill(x.dataplane);
    x.dataplane = Box::new(x.gateway.enter(|| Ebpf::open(site::options())).unwrap().0);
    x.dataplane.set_edge(&setups::edge(1)).unwrap();
    let table = || x.gateway.run("ip route show table 7400; ip -6 route show table 7400");
    assert_eq!(table().matches("unreachable").count(), 2);
    eventually("the routes to go", || !table().contains("unreachable"));
    assert_eq!(table().matches("throw").count(), 2);
}

#[test]
fn it_repairs_its_rules_and_link_and_follows_the_hosts_addresses() {
    let (x, y, _router) = pair();
    let routed =
        |text: &str| eventually(text, || x.gateway.run("ip route get 198.18.2.10 || true").contains(text));
    for damage in ["ip rule del priority 75", "ip link set tango0 down"] {
        x.gateway.run(damage);
        routed("dev tango0");
        reaches(&x.host, &y.host, Family::V4);
    }
    x.gateway.run("ethtool -K tango0 tx on");
    eventually("offloads to go off", || x.gateway.run("ethtool -k tango0").contains("tx-checksumming: off"));

    x.gateway.ip("address flush dev lan\naddress add 198.18.1.1/24 dev lan");
    routed("src 198.18.1.1 ");
    x.gateway.ip("address add 198.18.1.7/24 dev lan");
    routed("src 198.18.1.7 ");
}

#[test]
fn an_interface_that_is_made_again_gets_its_filters_back() {
    let (x, _y, _router) = pair();
    x.gateway.ip("link del wan\nlink add wan type veth peer name other");
    for (side, program) in [("ingress", "tango_receive"), ("egress", "tango_gate")] {
        eventually(program, || x.gateway.run(&format!("tc filter show dev wan {side}")).contains(program));
    }
}

#[test]
fn what_cannot_work_is_refused_with_the_cause() {
    let (mut x, _y, _router) = pair();
    let refusal = |lan: &str, wan: &[&str]| {
        let options = Options { lan: lan.into(), wan: wan.iter().map(|&name| name.into()).collect() };
        x.gateway.enter(|| Ebpf::open(options)).err().unwrap().0
    };
    assert!(refusal("lan", &["wan"]).contains("another Tango daemon"));
    assert!(refusal("lan", &["nowhere"]).contains("no interface \"nowhere\""));
    assert!(refusal("lo", &["wan"]).contains("not an Ethernet interface"));
    assert!(refusal("lan", &[]).contains("needs a WAN interface"));

    x.gateway.set("ipv6/conf/all/forwarding", "0");
    let error = x.dataplane.send(&Family::V6.route(1, 2, 0), b"hello").unwrap_err();
    assert!(error.0.contains("net.ipv6.conf.all.forwarding"), "{error}");
}
