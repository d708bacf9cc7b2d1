use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::super::{Mac, Neighbours};
use super::{Bench, behind_switch, eventually};
use crate::Route;

fn route(source: &str, destination: &str, next_hop: Option<&str>) -> Route {
    let at = |address: &str| SocketAddr::new(address.parse().unwrap(), 7400);
    Route {
        source: at(source),
        destination: at(destination),
        next_hop: next_hop.map(|via| via.parse().unwrap()),
    }
}

fn open(bench: &Bench) -> Neighbours {
    bench.gateway.enter(|| Neighbours::open("wan")).unwrap()
}

#[test]
fn a_next_hop_follows_the_hosts_rules_and_not_tangos_under_every_reverse_path_filter() {
    let bench = Bench::new();
    let (mut dataplane, _) = bench.open("cpu").unwrap();
    behind_switch::set_up(&mut dataplane);
    bench.outside.ip("address add fe80::1/64 dev wan nodad");
    bench.gateway.run(
        "ip route add default via 198.18.3.1 table 9; ip route add default via 2001:db8:3::1 table 9
         ip rule add from 198.19.1.5 table 9; ip rule add from 198.18.3.2 table 9
         ip -6 rule add from 2001:db8:a::5 table 9
         ip route add 198.19.7.0/24 via inet6 2001:db8:3::1
         ip route add blackhole 198.19.8.0/24; ip route add unreachable 2001:db8:8::/64",
    );
    let mut neighbours = open(&bench);
    for filter in ["0", "1", "2"] {
        bench.gateway.set("ipv4/conf/all/rp_filter", filter);
        // The destinations in 9 are within the peer's prefixes.
        for (route, link) in [
            (route("198.19.1.1", "198.18.9.9", None), "wan"),
            (route("198.18.2.2", "198.18.9.9", None), "wan"),
            (route("198.19.8.1", "198.18.9.9", None), "wan"),
            (route("198.19.1.5", "198.18.9.9", None), "wan2"),
            (route("198.18.3.2", "198.18.9.9", None), "wan2"),
            (route("198.19.1.1", "198.19.7.1", None), "wan2"),
            (route("198.19.1.1", "198.18.3.1", None), "wan2"),
            (route("198.19.1.1", "198.18.9.9", Some("198.18.3.1")), "wan2"),
            (route("198.19.1.5", "198.18.9.9", Some("fe80::1")), "wan"),
            (route("2001:db8:a::1", "2001:db8:9::9", None), "wan"),
            (route("2001:db8:a::5", "2001:db8:9::9", None), "wan2"),
        ] {
            let wanted = Some((link.to_owned(), bench.outside_mac(link)));
            eventually(&format!("{route:?} with {filter}"), || {
                neighbours.next_hop(&route).unwrap() == wanted
            });
        }
        for route in [
            route("198.19.1.1", "198.19.8.1", None),
            route("198.19.1.1", "198.18.2.2", None),
            route("198.19.1.1", "198.18.9.9", Some("198.18.2.99")),
            route("2001:db8:a::1", "2001:db8:8::1", None),
        ] {
            assert_eq!(neighbours.next_hop(&route).unwrap(), None, "{route:?}");
        }
    }
}

#[test]
fn a_neighbour_that_changes_is_found_again_and_a_permanent_one_stays() {
    let bench = Bench::new();
    for (timer, value) in
        [("base_reachable_time_ms", "50"), ("delay_first_probe_time", "0"), ("retrans_time_ms", "20")]
    {
        bench.gateway.set(&format!("ipv4/neigh/wan/{timer}"), value);
    }
    bench.gateway.ip("neighbour add 198.18.2.7 lladdr 02:00:00:00:00:07 dev wan");
    let mut neighbours = open(&bench);
    let mut last_byte = |via| {
        neighbours.next_hop(&route("198.19.1.1", "198.19.9.1", Some(via))).unwrap().map(|(_, mac)| mac[5])
    };
    for byte in [1, 2] {
        bench.outside.ip(&format!("link set wan address 02:00:00:00:00:0{byte}"));
        eventually("the new address", || last_byte("198.18.2.1") == Some(byte));
        assert_eq!(last_byte("198.18.2.7"), Some(7));
    }
    assert!(bench.gateway.run("ip neighbour show 198.18.2.7").contains("PERMANENT"));
}

#[test]
fn the_lans_table_sends_each_address_where_the_host_would() {
    let bench = Bench::new();
    bench.gateway.ip("route add 198.18.16.0/20 via 198.18.1.1
         route add 198.18.16.0/24 via 198.18.3.1
         route add blackhole 198.18.17.0/24
         route add 198.18.18.0/24 via 198.18.1.99
         route add 2001:db8:1:100::/56 via 2001:db8:1::1
         route add 198.18.1.8/32 via 198.18.3.1
         neighbour add 198.18.1.7 lladdr 02:00:00:00:00:07 dev lan
         neighbour add 198.18.1.8 lladdr 02:00:00:00:00:08 dev lan
         neighbour add 198.19.1.9 lladdr 02:00:00:00:00:09 dev lan");
    let prefixes = ["198.18.0.0/16", "2001:db8:1::/48"].map(|prefix| prefix.parse::<IpNet>().unwrap());
    let mut neighbours = open(&bench);
    let mut way = |address: &str| -> Option<Mac> {
        let (address, table) =
            (address.parse::<IpAddr>().unwrap(), neighbours.lan("lan", &prefixes).unwrap());
        let matches = table.into_iter().filter(|(prefix, _)| prefix.contains(&address));
        matches.max_by_key(|(prefix, _)| prefix.prefix_len())?.1
    };
    let router = Some(bench.outside_mac("lan"));
    for address in ["198.18.20.5", "198.18.1.1", "2001:db8:1:100::5", "2001:db8:1::1"] {
        eventually(address, || way(address) == router);
    }
    assert_eq!(way("198.18.1.7"), Some([2, 0, 0, 0, 0, 7]));
    let own = ["198.18.1.2", "198.18.1.255", "2001:db8:1::2"];
    let elsewhere = ["198.18.16.5", "198.18.17.5", "198.18.1.8", "198.18.200.1", "198.19.1.9"];
    for address in own.into_iter().chain(elsewhere).chain(["198.18.18.5", "198.18.1.50"]) {
        assert_eq!(way(address), None, "{address}");
    }

    bench.gateway.ip("address add 198.18.20.5/32 dev lo\nroute del blackhole 198.18.17.0/24");
    assert_eq!([way("198.18.20.5"), way("198.18.20.6"), way("198.18.17.5")], [None, router, router]);
}
