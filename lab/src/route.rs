//! Where traffic really goes, read from the links' byte counters and not from Tango's reports.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::link::{Change, Scope};
use crate::status::Peer;
use crate::traffic::{Stream, StreamOptions};
use crate::{Lab, Topology, wait};

/// Far more bytes than probes and the lab's other traffic make, in packets that fit any tunnel.
const TRACER: (u32, usize) = (2000, 1000);

/// One link, in the direction of travel.
#[derive(Clone, Debug, PartialEq)]
pub struct Hop {
    pub from: String,
    pub to: String,
    /// Which of several parallel links, from 1.
    pub parallel: Option<usize>,
    /// As the topology gives it.
    pub delay: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route(pub Vec<Hop>);

impl Lab {
    /// The links that a burst of default-class traffic takes from one edge's host to another's.
    pub fn route(&self, from: &str, to: &str) -> Result<Route> {
        wait::until("traffic to keep to one route", Duration::from_secs(20), || self.trace(from, to))
    }

    fn trace(&self, from: &str, to: &str) -> Result<Route> {
        let topology = self.topology();
        let (before, (rate, size)) = (self.bytes_sent()?, TRACER);
        let stream = Stream::start(self, from, to, StreamOptions { rate, size, ..StreamOptions::default() })?;
        wait::sleep(Duration::from_millis(250))?;
        let record = stream.finish()?;
        ensure!(
            record.received() > record.sent() / 2,
            "{} of {} packets arrived",
            record.received(),
            record.sent()
        );
        let (after, least) = (self.bytes_sent()?, (record.received() * size) as u64);
        let mut hops: Vec<Hop> = Vec::new();
        while hops.last().is_none_or(|hop| hop.to != to) {
            let here = hops.last().map_or(from, |hop| &hop.to);
            let lanes = topology.neighbours(here).into_iter().flat_map(|next| topology.between(here, next));
            let mut busy = lanes.filter(|&(link, side)| after[link][side] - before[link][side] >= least);
            let (Some((link, side)), None) = (busy.next(), busy.next()) else {
                anyhow::bail!("no single link from {here} carried it all");
            };
            ensure!(hops.len() < topology.links.len(), "it goes round in a loop");
            hops.push(Hop::new(topology, link, side));
        }
        Ok(Route(hops))
    }

    /// For each link, how much each end has sent.
    fn bytes_sent(&self) -> Result<Vec<[u64; 2]>> {
        let topology = self.topology();
        let sent = |end: &str, interface: String| -> Result<u64> {
            let namespace = self.namespace(&topology.holder(end))?;
            let table = namespace.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))?;
            let row = table.lines().find_map(|line| line.trim_start().strip_prefix(&format!("{interface}:")));
            let bytes = row.and_then(|row| row.split_whitespace().nth(8)?.parse().ok());
            bytes.with_context(|| format!("{end} has no counters for {interface}"))
        };
        let links = topology.links.iter();
        links
            .map(|link| {
                Ok([sent(&link.ends[0], link.interface(0))?, sent(&link.ends[1], link.interface(1))?])
            })
            .collect()
    }

    /// Changes both directions of the link that a hop is on.
    pub fn change_hop(&self, hop: &Hop, change: Change) -> Result<()> {
        self.link_scoped(&hop.from, &hop.to, Scope { one_way: false, parallel: hop.parallel }, change)
    }
}

impl Hop {
    fn new(topology: &Topology, index: usize, side: usize) -> Self {
        let link = &topology.links[index];
        let (from, to) = (link.ends[side].clone(), link.ends[1 - side].clone());
        let parallel = (topology.between(&from, &to).len() > 1).then_some(link.parallel + 1);
        Self { from, to, parallel, delay: link.impairments[side].delay }
    }
}

impl Route {
    /// One way, as the topology gives it.
    pub fn delay(&self) -> Duration {
        self.0.iter().map(|hop| hop.delay).sum()
    }

    pub fn passes(&self, node: &str) -> bool {
        self.0.iter().any(|hop| hop.to == node)
    }

    /// The hop whose failure leaves the sender, whose view `peer` is, the most other paths.
    pub fn own_hop(&self, topology: &Topology, peer: &Peer) -> Result<&Hop> {
        let sender = &self.0.first().context("the route is empty")?.from;
        let paths: Vec<Vec<String>> = (peer.outbound.iter())
            .map(|path| {
                std::iter::once(sender.clone())
                    .chain(path.as_path.iter().map(|&asn| topology.name_of(asn)))
                    .collect()
            })
            .collect();
        let rank = |hop: &&Hop| {
            let uses =
                |path: &&Vec<String>| path.windows(2).any(|pair| pair[0] == hop.from && pair[1] == hop.to);
            let sharing = if hop.parallel.is_some() { 0 } else { paths.iter().filter(uses).count() };
            // Static paths have no AS path. They differ in their uplinks.
            let uplink =
                [&hop.from, &hop.to].iter().any(|end| topology.edge(end).is_ok_and(|e| e.segments() > 1));
            (!uplink, sharing)
        };
        self.0.iter().min_by_key(rank).context("the route is empty")
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.first().map_or("", |hop| &hop.from))?;
        self.0.iter().try_for_each(|hop| match hop.parallel {
            Some(number) => write!(f, " > {} (link {number})", hop.to),
            None => write!(f, " > {}", hop.to),
        })
    }
}
