//! An AS graph with business relationships, and CAIDA's file format for one.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tango_bgp_adapter::Asn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Transit { provider: Asn, customer: Asn },
    Peering(Asn, Asn),
}

impl Link {
    pub fn ends(self) -> [Asn; 2] {
        match self {
            Self::Transit { provider: a, customer: b } | Self::Peering(a, b) => [a, b],
        }
    }
}

/// ASes are known by their index, which is in the order of their numbers.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub(super) asns: Vec<Asn>,
    pub(super) providers: Vec<Vec<usize>>,
    pub(super) customers: Vec<Vec<usize>>,
    pub(super) peers: Vec<Vec<usize>>,
}

impl Graph {
    pub fn new(links: &[Link]) -> Self {
        Self::with_asns(links.iter().flat_map(|link| link.ends()).collect(), links)
    }

    fn with_asns(mut asns: Vec<Asn>, links: &[Link]) -> Self {
        asns.sort_unstable();
        asns.dedup();
        let empty = vec![Vec::new(); asns.len()];
        let mut graph = Self { asns, providers: empty.clone(), customers: empty.clone(), peers: empty };
        for link in links {
            let [Some(a), Some(b)] = link.ends().map(|asn| graph.index(asn)) else { continue };
            if let Link::Transit { .. } = link {
                graph.customers[a].push(b);
                graph.providers[b].push(a);
            } else {
                graph.peers[a].push(b);
                graph.peers[b].push(a);
            }
        }
        for neighbours in graph.providers.iter_mut().chain(&mut graph.customers).chain(&mut graph.peers) {
            neighbours.sort_unstable();
            neighbours.dedup();
        }
        graph
    }

    /// Reads an AS-relationships file of either serial, plain or compressed with bzip2.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut bytes = std::fs::read(path)?;
            if bytes.starts_with(b"BZh") {
                let compressed = std::mem::take(&mut bytes);
                let mut decoder = bzip2::read::MultiBzDecoder::new(compressed.as_slice());
                decoder.read_to_end(&mut bytes).context("its bzip2 data is damaged")?;
            }
            Self::parse(&String::from_utf8_lossy(&bytes))
        };
        read().with_context(|| format!("cannot read AS relationships from {}", path.display()))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut links = Vec::new();
        for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            // Serial 2 adds a fourth field, the source of the inference.
            let mut fields = line.split('|').map(str::trim);
            let mut asn = || fields.next().and_then(|field| field.parse::<Asn>().ok());
            links.push(match (asn(), asn(), fields.next()) {
                (Some(provider), Some(customer), Some("-1")) if provider != customer => {
                    Link::Transit { provider, customer }
                }
                (Some(a), Some(b), Some("0")) if a != b => Link::Peering(a, b),
                _ => bail!(
                    "line {number} is neither PROVIDER|CUSTOMER|-1 nor PEER|PEER|0, with two different ASes"
                ),
            });
        }
        ensure!(!links.is_empty(), "it holds no relationships");
        Ok(Self::new(&links))
    }

    pub fn asns(&self) -> &[Asn] {
        &self.asns
    }

    pub(super) fn index(&self, asn: Asn) -> Option<usize> {
        self.asns.binary_search(&asn).ok()
    }

    /// The ASes themselves, their providers, their providers' providers and so on.
    pub(super) fn provider_cone(&self, of: &[usize]) -> Vec<bool> {
        let mut inside = vec![false; self.asns.len()];
        let mut open = of.to_vec();
        while let Some(next) = open.pop() {
            if !std::mem::replace(&mut inside[next], true) {
                open.extend(&self.providers[next]);
            }
        }
        inside
    }

    /// The part of the graph that can affect routes between two ASes. A route climbs from one and descends to
    /// the other, so that is their two provider cones.
    pub(super) fn between(&self, a: usize, b: usize) -> Self {
        let inside = self.provider_cone(&[a, b]);
        let members: Vec<_> = (0..inside.len()).filter(|&index| inside[index]).collect();
        let mut links = Vec::new();
        for &member in &members {
            let customer = self.asns[member];
            links.extend(
                self.providers[member].iter().map(|&p| Link::Transit { provider: self.asns[p], customer }),
            );
            links.extend(
                self.peers[member]
                    .iter()
                    .filter(|&&p| inside[p])
                    .map(|&p| Link::Peering(self.asns[p], customer)),
            );
        }
        Self::with_asns(members.into_iter().map(|member| self.asns[member]).collect(), &links)
    }
}
