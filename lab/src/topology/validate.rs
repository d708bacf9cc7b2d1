//! Turns a parsed file into a topology that can be built, or says on which line it can't.

use std::collections::BTreeSet;
use std::fmt::Display;

use anyhow::{Error, Result, anyhow, ensure};
use tango_wire::Signing;
use toml::Spanned;

use super::file::{self, File};
use super::{Dataplane, Edge, Link, Topology, Transit};
use crate::link::Impairment;
use crate::plan::{MAX_EDGES, MAX_LINKS, MAX_MEMBERS, MAX_POOL, MAX_PROVIDERS, MAX_UPLINKS};

const DEFAULT_POOL: u8 = 8;
const MAX_INTERFACE_NAME: usize = 15;
const MAX_PREPEND: u8 = 16;
/// AS 0, AS_TRANS and the last of each size may not appear in a path.
const RESERVED_ASNS: [u32; 4] = [0, 23456, 65535, u32::MAX];

struct Builder<'a> {
    text: &'a str,
    topology: Topology,
}

pub(super) fn topology(text: &str, file: File) -> Result<Topology> {
    let topology = Topology {
        signing: file.signing,
        underlay: file.underlay,
        pool: file.pool.as_ref().map_or(DEFAULT_POOL, |pool| *pool.get_ref()),
        edges: Vec::new(),
        transits: Vec::new(),
        links: Vec::new(),
        config: file.config,
    };
    let mut builder = Builder { text, topology };
    if let Some(pool) = file.pool.filter(|pool| *pool.get_ref() > MAX_POOL) {
        return Err(builder.at(&pool, format!("the address plan has room for a pool of {MAX_POOL}")));
    }
    ensure!(file.edge.len() >= 2, "a topology needs at least two [[edge]] sections");
    file.edge.iter().try_for_each(|edge| builder.edge(edge))?;
    file.link.iter().try_for_each(|link| builder.link(link))?;
    file.transit.iter().try_for_each(|transit| builder.transit(transit))?;
    for (written, edge) in file.edge.iter().zip(&builder.topology.edges) {
        builder.connected(edge).map_err(|cause| builder.at(&written.name, cause))?;
    }
    builder.no_provider_cycle()?;
    Ok(builder.topology)
}

impl Builder<'_> {
    fn at<T>(&self, place: &Spanned<T>, cause: impl Display) -> Error {
        let line = self.text.bytes().take(place.span().start).filter(|&byte| byte == b'\n').count() + 1;
        anyhow!("line {line}: {cause}")
    }

    fn edge(&mut self, written: &file::Edge) -> Result<()> {
        let (name, asn) = (written.name.get_ref(), *written.asn.get_ref());
        let fail = |cause: String| Err(self.at(&written.name, cause));
        let longest = MAX_INTERFACE_NAME - "to-".len();
        if !name.starts_with(|c: char| c.is_ascii_alphabetic())
            || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
            || name.len() > longest
            || transit_asn(name).is_some()
            || name == "as"
        {
            return fail(format!(
                "{name:?} can't name an edge: use a letter and then letters, digits, '-' or '_', \
                 {longest} in all at most, and not the form of a transit AS"
            ));
        }
        if self.topology.edges.len() == MAX_EDGES {
            return fail(format!("the address plan has room for {MAX_EDGES} edges"));
        }
        let gateways = written.gateways.unwrap_or(1);
        if gateways == 0 || gateways.saturating_add(written.witnesses) > MAX_MEMBERS {
            return fail(format!("edge {name} needs 1 to {MAX_MEMBERS} gateways, witnesses included"));
        }
        let edge = Edge {
            name: name.clone(),
            number: self.topology.edges.len() as u8 + 1,
            asn,
            gateways,
            witnesses: written.witnesses,
            bgp: written.bgp.unwrap_or(true),
            tango: written.tango.unwrap_or(true),
            dataplane: written.dataplane,
            providers: Vec::new(),
            config: written.config.clone(),
        };
        if !edge.tango && (edge.number <= 2 || edge.members().len() > 1) {
            return fail(format!(
                "edge {name} has no Tango, so it has one gateway and follows two edges that do"
            ));
        }
        if edge.dataplane == Dataplane::Tofino {
            let needs = [
                (edge.tango, "Tango, to program its switches"),
                (self.topology.signing == Signing::Book, "`signing = \"book\"`, the chip's only mode"),
                (!edge.bgp, "`bgp = false`: the lab waits for BGP before Tango has programmed a switch"),
            ];
            if let Some((_, need)) = needs.iter().find(|(met, _)| !met) {
                return fail(format!("edge {name} runs on the Tofino model, so it needs {need}"));
            }
        }
        let names =
            |edge: &Edge| [vec![edge.name.clone(), edge.host(), edge.switch()], edge.members()].concat();
        let taken: Vec<_> = self.topology.edges.iter().flat_map(names).collect();
        if let Some(clash) = names(&edge).into_iter().find(|name| taken.contains(name)) {
            return fail(format!("an earlier edge already uses the name {clash}; rename one of them"));
        }
        if RESERVED_ASNS.contains(&asn) {
            return Err(self.at(&written.asn, format!("AS {asn} is reserved; choose another")));
        }
        if let Some(other) = self.topology.edges.iter().find(|other| other.asn == asn) {
            return Err(
                self.at(&written.asn, format!("edge {} has AS {asn} too; choose another", other.name))
            );
        }
        self.topology.edges.push(edge);
        Ok(())
    }

    fn link(&mut self, place: &Spanned<file::Link>) -> Result<()> {
        let written = place.get_ref();
        let (first, second) = match (&written.provider, &written.customer, written.peers.as_deref()) {
            (Some(provider), Some(customer), None) => (provider, customer),
            (None, None, Some([first, second])) => (first, second),
            _ => return Err(self.at(place, "a link needs `provider` and `customer`, or else two `peers`")),
        };
        let (ends, peers) = ([first.get_ref().clone(), second.get_ref().clone()], written.peers.is_some());
        if ends[0] == ends[1] {
            return Err(self.at(second, format!("{} can't link to itself", ends[0])));
        }
        self.name_transit(first)?;
        let to_edge = !peers && self.topology.edge(&ends[1]).is_ok();
        if !to_edge {
            self.name_transit(second)?;
        }
        let earlier = self.topology.between(&ends[0], &ends[1]);
        if let Some(&(index, side)) = earlier.first() {
            let alike = self.topology.links[index].peers == peers && (peers || side == 0);
            if to_edge || !alike || !written.parallel {
                let hint = if alike && !to_edge { "; for ECMP, add `parallel = true`" } else { "" };
                return Err(self.at(place, format!("{} and {} are already linked{hint}", ends[0], ends[1])));
            }
        }
        if let Some(mtu) = written.mtu.as_ref().filter(|mtu| !(1280..=9000).contains(mtu.get_ref())) {
            return Err(self.at(mtu, "an MTU is from 1280, which IPv6 needs, to 9000"));
        }
        let impairment = |delay: Option<file::Delay>| Impairment {
            delay: delay.map(|delay| delay.0).unwrap_or_default(),
            jitter: written.jitter.map(|jitter| jitter.0).unwrap_or_default(),
            loss: written.loss.map_or(0.0, |loss| loss.0),
            ..Impairment::default()
        };
        let link = Link {
            ends,
            peers,
            parallel: earlier.len(),
            mtu: written.mtu.as_ref().map_or(1500, |mtu| *mtu.get_ref()),
            impairments: [impairment(written.delay), impairment(written.reverse_delay.or(written.delay))],
        };
        if let Some(long) =
            (0..2).map(|side| link.interface(side)).find(|name| name.len() > MAX_INTERFACE_NAME)
        {
            return Err(
                self.at(place, format!("the interface name {long} is too long; use a shorter AS number"))
            );
        }
        if self.topology.links.len() == MAX_LINKS {
            return Err(self.at(place, format!("the address plan has room for {MAX_LINKS} links")));
        }
        if let Some(edge) = self.topology.edges.iter_mut().find(|edge| edge.name == link.ends[1]) {
            edge.providers.push(link.ends[0].clone());
        }
        self.topology.links.push(link);
        Ok(())
    }

    /// A transit AS exists by being named.
    fn name_transit(&mut self, place: &Spanned<String>) -> Result<()> {
        let name = place.get_ref();
        if self.topology.edge(name).is_ok() {
            return Err(
                self.at(place, format!("edge {name} carries no transit, so it can only be a `customer`"))
            );
        }
        let asn = transit_asn(name).filter(|asn| !RESERVED_ASNS.contains(asn)).ok_or_else(|| {
            self.at(
                place,
                format!("{name:?} is neither an edge nor a usable transit AS, such as \"as64601\""),
            )
        })?;
        if let Some(edge) = self.topology.edges.iter().find(|edge| edge.asn == asn) {
            return Err(self.at(place, format!("AS {asn} is edge {0}; write \"{0}\"", edge.name)));
        }
        if self.topology.transit(name).is_none() {
            let transit =
                Transit { name: name.clone(), asn, filter_poison: false, prepend: 0, communities: true };
            self.topology.transits.push(transit);
        }
        Ok(())
    }

    fn transit(&mut self, written: &file::Transit) -> Result<()> {
        let name = written.name.get_ref();
        if written.prepend > MAX_PREPEND {
            return Err(self.at(&written.name, format!("{name} may prepend at most {MAX_PREPEND} times")));
        }
        let Some(transit) = self.topology.transits.iter_mut().find(|transit| transit.name == *name) else {
            return Err(self.at(&written.name, format!("no link names a transit AS {name:?}")));
        };
        transit.filter_poison = written.filter_poison;
        transit.prepend = written.prepend;
        transit.communities = written.communities.unwrap_or(true);
        Ok(())
    }

    /// Everything that `start` buys transit from, directly or not.
    fn upstreams<'t>(&'t self, start: &'t str) -> BTreeSet<&'t str> {
        let (mut found, mut todo) = (BTreeSet::new(), vec![start]);
        while let Some(customer) = todo.pop() {
            for link in self.topology.links.iter().filter(|link| !link.peers && link.ends[1] == customer) {
                if found.insert(link.ends[0].as_str()) {
                    todo.push(&link.ends[0]);
                }
            }
        }
        found
    }

    fn connected(&self, edge: &Edge) -> Result<()> {
        let (name, most) = (&edge.name, if edge.bgp { MAX_PROVIDERS } else { MAX_UPLINKS });
        ensure!(
            !edge.providers.is_empty(),
            "edge {name} has no provider; add a link with `customer = \"{name}\"`"
        );
        ensure!(edge.providers.len() <= most, "edge {name} may have at most {most} providers");
        let ours = self.upstreams(name);
        for other in self.topology.peers().filter(|other| edge.tango && other.number < edge.number) {
            let theirs = self.upstreams(&other.name);
            let bridges = |link: &Link| {
                (0..2).any(|side| ours.contains(&*link.ends[side]) && theirs.contains(&*link.ends[1 - side]))
            };
            ensure!(
                !ours.is_disjoint(&theirs)
                    || self.topology.links.iter().any(|link| link.peers && bridges(link)),
                "no route joins {name} and {}: they need a shared upstream, or upstreams that are peers",
                other.name
            );
        }
        Ok(())
    }

    fn no_provider_cycle(&self) -> Result<()> {
        for Transit { name, .. } in &self.topology.transits {
            ensure!(
                !self.upstreams(name).contains(name.as_str()),
                "{name} is its own provider through a cycle of links, so BGP need not converge"
            );
        }
        Ok(())
    }
}

fn transit_asn(name: &str) -> Option<u32> {
    name.strip_prefix("as")?.parse().ok().filter(|asn| name == format!("as{asn}"))
}
