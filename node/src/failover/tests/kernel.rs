//! A lone gateway and a neighbour, each a real kernel in a network namespace of its own.

use tango_consensus::succession::{Refusal, Unfit};

use super::*;

const GATEWAY_MAC: &str = "02:00:00:00:00:01";
const FORMER_MAC: &str = "02:00:00:00:00:99";
const FLOATING: [(&str, &str); 4] =
    [("198.18.1.1", "lan"), ("2001:db8:1::1", "lan"), ("192.0.2.10", "wan"), ("2001:db8:f1::10", "wan")];

struct Site {
    gateway: i32,
    neighbour: i32,
    node: Node,
    runtime: Runtime,
    _keeps_neighbour: mpsc::Sender<()>,
}

impl Site {
    /// A dead run has left its addresses behind, and the neighbour knows them at another gateway.
    fn new() -> Self {
        let ((made, namespace), (keep, kept)) = (mpsc::channel(), mpsc::channel::<()>());
        std::thread::spawn(move || (made.send(enter_new_namespace()), kept.recv()));
        let (neighbour, gateway) = (namespace.recv().unwrap(), enter_new_namespace());
        for (name, v4, v6) in [("lan", "198.18.1", "2001:db8:1"), ("wan", "192.0.2", "2001:db8:f1")] {
            ip(
                gateway,
                &format!("link add {name} address {GATEWAY_MAC} type veth peer {name} netns {neighbour}"),
            );
            for (side, host) in [(gateway, 2), (neighbour, 3)] {
                ip(side, &format!("link set {name} up"));
                ip(side, &format!("address add {v4}.{host}/24 dev {name}"));
                ip(side, &format!("address add {v6}::{host}/64 dev {name} nodad"));
            }
        }
        for (address, name) in FLOATING {
            ip(gateway, &format!("address add {address} dev {name}"));
            ip(neighbour, &format!("neighbour add {address} lladdr {FORMER_MAC} nud stale dev {name}"));
        }

        let runtime = runtime();
        let node = Node::start(&runtime, Config { cluster: None, ..example() }, None);
        eventually("an appointment", || node.wiring.role.borrow().active);
        Self { gateway, neighbour, node, runtime, _keeps_neighbour: keep }
    }

    fn active() -> Self {
        let site = Self::new();
        site.node.serving.send_replace(Tenure::new(1));
        eventually("the addresses are held", || site.held() == FLOATING.len() && site.is_known());
        site
    }

    fn held(&self) -> usize {
        let shown = |name| ip(self.gateway, &format!("address show dev {name}"));
        FLOATING.iter().filter(|(address, name)| shown(name).contains(&format!(" {address}/"))).count()
    }

    fn is_known(&self) -> bool {
        FLOATING.iter().all(|(address, _)| {
            let entry = ip(self.neighbour, &format!("neighbour show {address}"));
            entry.contains(GATEWAY_MAC) && entry.contains("router") == address.contains(':')
        })
    }

    fn unfit(&self) -> Option<Unfit> {
        self.node.failover.view().members[0].report.as_ref().unwrap().unfit
    }
}

#[test]
fn addresses_are_cleared_then_taken_and_announced_once_the_dataplane_is_ready_and_given_up_on_leaving() {
    let site = Site::new();
    eventually("stale addresses are removed", || site.held() == 0);
    assert_eq!((*site.node.gate.answer.lock().unwrap(), site.is_known()), (None, false));

    site.node.serving.send_replace(Tenure::new(1));
    eventually("the addresses are held", || site.held() == FLOATING.len());
    eventually("the neighbour learns of them", || site.is_known());
    assert!(site.node.gate.answer.lock().unwrap().unwrap() > Duration::from_secs(1));
    assert!(ip(site.gateway, "-6 address show to 2001:db8:1::1").contains("nodad deprecated"));
    assert!(ip(site.gateway, "route get 2001:db8:1::3").contains("src 2001:db8:1::2 "));
    assert_eq!(
        site.runtime.block_on(site.node.failover.handover(None)),
        Err(Refusal::NoSuccessor(vec![]).into())
    );

    site.runtime.block_on(site.node.failover.leave());
    assert_eq!((site.held(), *site.node.gate.answer.lock().unwrap()), (0, Some(Duration::ZERO)));
}

#[test]
fn a_lost_link_makes_the_gateway_unfit_and_its_return_restores_the_addresses() {
    let site = Site::active();
    for (side, name, unfit) in
        [(site.neighbour, "lan", Unfit::LanLink), (site.gateway, "wan", Unfit::WanLink)]
    {
        ip(side, &format!("link set {name} down"));
        eventually("the loss is noticed", || site.unfit() == Some(unfit));
        ip(side, &format!("link set {name} up"));
        eventually("the gateway recovers", || site.unfit().is_none() && site.held() == FLOATING.len());
    }
}

#[test]
fn a_gateway_is_unfit_while_its_kernel_does_not_forward() {
    let site = Site::active();
    set_forwarding("0");
    eventually("the switch is noticed", || site.unfit() == Some(Unfit::Forwarding));
    set_forwarding("1");
    eventually("the gateway recovers", || site.unfit().is_none());
}

#[test]
fn a_neighbour_that_uses_a_floating_address_is_noticed_in_either_family() {
    for (address, target) in [("198.18.1.1", "198.18.1.2:9"), ("2001:db8:1::1", "[2001:db8:1::2]:9")] {
        let site = Site::active();
        let flags = if address.contains(':') { " nodad" } else { "" };
        ip(site.neighbour, &format!("address add {address} dev lan{flags}"));
        ip(site.neighbour, "neighbour flush dev lan");
        let namespace = std::fs::File::open(format!("/proc/{}/ns/net", site.neighbour)).unwrap();
        let solicit = move || {
            nix::sched::setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
            std::net::UdpSocket::bind((address, 0)).unwrap().send_to(b"", target).unwrap();
        };
        std::thread::spawn(solicit).join().unwrap();
        eventually("the conflict is reported", || {
            let (events, _) = site.node.wiring.events.subscribe();
            events.iter().any(|event| event.kind == "address_conflict" && event.message.contains(address))
        });
    }
}

#[test]
fn neighbours_are_solicited_while_the_link_local_address_is_still_tentative() {
    let site = Site::active();
    // A thread's view of /proc/sys/net is its own namespace's, and this one is the gateway's.
    std::fs::write("/proc/sys/net/ipv6/conf/lan/dad_transmits", "1000").unwrap();
    ip(site.gateway, "link set lan down");
    ip(site.gateway, "link set lan up");
    eventually("the neighbour answers", || {
        // Like a forwarded packet, this has no source address of the gateway's to solicit from.
        ip(site.gateway, "neighbour replace 2001:db8:1::3 dev lan use");
        ip(site.gateway, "neighbour show 2001:db8:1::3").contains("REACHABLE")
    });
    assert!(ip(site.gateway, "address show dev lan scope link").contains("tentative"));
}
