//! The entries that concern no one peer: cabling, addresses, the clock and the LAN.

use std::cmp::Reverse;

use ipnet::IpNet;

use super::{Sheet, Tables, bits, by_family, exact, mac, masked, priority};
use crate::tofino::abi;
use crate::tofino::runtime::Match;

impl Tables<'_> {
    pub(super) fn ports(&self, entries: &mut Sheet) {
        let (options, recirculation) = (self.options, self.options.recirculation_port());
        let mut port = |port: u16, role: u8, across: u16| {
            let data = [("role", role.into()), ("across", across.into())];
            entries.add("$PORT_METADATA", &[("ingress_port", exact(port))], "", &data);
        };
        for link in options.links() {
            port(
                link.front_port,
                if *link == options.lan { abi::ROLE_LAN } else { abi::ROLE_WAN },
                link.host_port,
            );
            port(link.host_port, abi::ROLE_HOST, link.front_port);
        }
        port(options.cpu_port, abi::ROLE_CPU, options.cpu_port);
        port(recirculation, abi::ROLE_CPU, options.cpu_port);
        for (more, port) in [(0u8, options.cpu_port), (1, recirculation)] {
            let data = [("port", port.into()), ("address", mac(self.hops.cpu))];
            entries.add("exits", &[("more", exact(more))], abi::VERSION, &data);
        }
        for (&port, &address) in &self.hops.stations {
            entries.add(
                "stations",
                &[("port", exact(port)), ("address", exact(mac(address)))],
                "to_host",
                &[],
            );
        }
    }

    pub(super) fn edge(&self, entries: &mut Sheet) {
        for quarter in
            self.quarter.into_iter().flat_map(|now| [-1, 0, 1, 2].map(|step| now.wrapping_add_signed(step)))
        {
            let epoch = (quarter / 4) as u8;
            let key = [("quarter", masked((quarter % 4) << 30, 3u32 << 30)), priority(0)];
            entries.add("epochs", &key, "in_epoch", &[("epoch", epoch.into())]);
        }
        let Some(edge) = &self.wanted.edge else { return };
        entries.add("tango_port", &[("f1", masked(edge.port, u16::MAX))], "", &[]);
        for &address in &edge.addresses {
            let table = by_family(address, ["addresses4", "addresses6"]);
            entries.add(table, &[("address", exact(bits(address)))], "to_edge", &[]);
        }
        for &prefix in &edge.prefixes {
            entries.own(prefix, abi::OWNER_EDGE, (abi::OWNER_EDGE, 0, 0));
        }

        // Leaving out the shortest prefixes only leaves more to the host.
        let mut lan: Vec<_> = self.hops.lan.iter().collect();
        lan.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        let mut room = abi::LAN_ROUTES;
        for (&prefix, hop) in lan {
            let (table, deliver, room) = by_family(prefix.addr(), {
                let [v4, v6] = &mut room;
                [("lan4", "deliver4", v4), ("lan6", "deliver6", v6)]
            });
            let Some(left) = room.checked_sub(1) else { continue };
            *room = left;
            match hop {
                Some(hop) => {
                    let data =
                        [("port", hop.port.into()), ("source", mac(hop.from)), ("destination", mac(hop.to))];
                    entries.add(table, &longest(prefix), deliver, &data);
                }
                None => entries.add(table, &longest(prefix), "leave_to_host", &[]),
            }
        }
    }
}

impl Sheet {
    /// Says whose a prefix is as a source, and as a destination with a default class and an MTU.
    pub(super) fn own(&mut self, prefix: IpNet, source: u8, (owner, class, mtu): (u8, u8, u16)) {
        let [sources, destinations] =
            by_family(prefix.addr(), [["sources4", "destinations4"], ["sources6", "destinations6"]]);
        self.add(sources, &longest(prefix), "from_owner", &[("owner", source.into())]);
        let data = [("owner", owner.into()), ("default_class", class.into()), ("mtu", mtu.into())];
        self.add(destinations, &longest(prefix), "to_owner", &data);
    }
}

fn longest(prefix: IpNet) -> [(&'static str, Match); 1] {
    [("prefix", Match::Prefix { value: bits(prefix.network()), len: prefix.prefix_len() })]
}
