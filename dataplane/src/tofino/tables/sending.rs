//! A peer's entries for the way out: its prefixes, class rules, lanes and tunnels.

use tango_wire::{HEADER_LEN, PathId, PeerId};

use super::{Sheet, Tables, bits, by_family, class_index, exact, mac, masked, owner, priority};
use crate::tofino::abi;
use crate::tofino::runtime::Match;
use crate::tofino::tracks::Way;
use crate::tofino::wanted::usable_paths;
use crate::{PathSetup, PeerSetup, Rule};

type Fields = Vec<(&'static str, u128)>;

impl Tables<'_> {
    pub(super) fn sending(&self, entries: &mut Sheet, id: PeerId, peer: &PeerSetup, seat: u8) {
        let usable = usable_paths(peer);
        let mtu = usable.iter().filter_map(|path| peer.paths.get(path)).map(inner_mtu).min();
        let destination =
            mtu.map_or((abi::OWNER_NOBODY, 0, 0), |mtu| (owner(seat), class_index(seat, 0), mtu));
        for &prefix in &peer.prefixes {
            entries.own(prefix, owner(seat), destination);
        }
        for (rank, rule) in peer.rules.iter().enumerate() {
            entries.rule(seat, rank, rule);
        }

        let peers = ("owner", exact(owner(seat)));
        for &path in peer.paths.keys() {
            let Some((action, data)) = self.lane(id, peer, path) else { continue };
            let mut key = vec![peers, ("path", masked(path.get(), 31u8)), priority(0)];
            key.extend((!usable.contains(&path)).then(|| ("probe", masked(true, true))));
            entries.add("lanes", &key, action, &data);
            if usable.first() == Some(&path) {
                entries.add("lanes", &[peers, ("probe", masked(false, true)), priority(1)], action, &data);
            }
        }
        self.tunnels(entries, id, peer);
    }

    fn lane(&self, id: PeerId, peer: &PeerSetup, path: PathId) -> Option<(&'static str, Fields)> {
        let lane = self.layout.lanes.get(&(id, path))?;
        let Some(hop) = self.hops.wan.get(&peer.paths.get(&path)?.route) else {
            return Some(("refuse", vec![("outcome", abi::DROP_NO_ROUTE.into())]));
        };
        let volume = self.layout.volumes.get(&lane.volume)?;
        let track = self.layout.tracks.get(&lane.volume.track)?;
        let data = vec![
            ("port", hop.port.into()),
            ("track", track.id.into()),
            ("volume", volume.id.into()),
            ("slot_shift", volume.books.slot.shift().into()),
            ("salt", volume.books.place.salt.into()),
            ("ring_mask", volume.books.place.mask.into()),
            // The chip knows a spent counter by its being equal to this, so one that resumes past the lease must be.
            ("numbers", lane.numbers.max(track.state.start).into()),
        ];
        Some(("ride", data))
    }

    /// Every outbound volume has one, from before a lane leads to it until after.
    fn tunnels(&self, entries: &mut Sheet, id: PeerId, peer: &PeerSetup) {
        for (key, volume) in
            self.layout.volumes.iter().filter(|(key, _)| (key.track.peer, key.track.way) == (id, Way::Out))
        {
            let route = peer.paths.get(&key.track.path).map(|path| path.route);
            let Some((route, hop)) = route.and_then(|route| Some((route, self.hops.wan.get(&route)?))) else {
                continue;
            };
            let data = [
                ("from", mac(hop.from)),
                ("to", mac(hop.to)),
                ("source", bits(route.source.ip())),
                ("destination", bits(route.destination.ip())),
                ("source_port", route.source.port().into()),
                ("destination_port", route.destination.port().into()),
                ("session", volume.on_the_wire.get().into()),
                ("era", key.track.era.into()),
                ("path", key.track.path.get().into()),
            ];
            let action = by_family(route.destination.ip(), ["wrap4", "wrap6"]);
            entries.add("tunnels", &[("volume", exact(volume.id))], action, &data);
        }
    }
}

impl Sheet {
    /// A rule that names no prefix goes into both families' tables.
    fn rule(&mut self, seat: u8, rank: usize, rule: &Rule) {
        let prefixes = [("source", rule.source), ("destination", rule.destination)];
        let prefixes = || prefixes.into_iter().filter_map(|(field, prefix)| Some((field, prefix?)));
        let ranges = [("source_port", &rule.source_ports), ("destination_port", &rule.destination_ports)];
        let ranges = || ranges.into_iter().filter_map(|(field, range)| Some((field, range.as_ref()?)));

        let mut key = vec![("owner", exact(owner(seat))), priority(rank)];
        key.extend(
            prefixes().map(|(field, prefix)| (field, masked(bits(prefix.network()), bits(prefix.netmask())))),
        );
        key.extend(rule.protocol.map(|protocol| ("protocol", masked(protocol, u8::MAX))));
        key.extend(rule.dscp.map(|dscp| ("traffic_class", masked(dscp << 2, 0xfcu8))));
        key.extend(ranges().next().map(|_| ("has_ports", masked(true, true))));
        key.extend(ranges().map(|(field, range)| (field, Match::Range(*range.start(), *range.end()))));
        for (table, v4) in [("rules4", true), ("rules6", false)] {
            if prefixes().all(|(_, prefix)| prefix.addr().is_ipv4() == v4) {
                self.add(
                    table,
                    &key,
                    "classify",
                    &[("class_index", class_index(seat, rule.class.get()).into())],
                );
            }
        }
    }
}

fn inner_mtu(path: &PathSetup) -> u16 {
    path.mtu.saturating_sub(by_family(path.route.destination.ip(), [28, 48]) + HEADER_LEN as u16)
}
