//! Counts packets in a node's firewall, so that a check need not take Tango's word.

use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use tango_wire::DEFAULT_PORT;

use crate::{Lab, Namespace};

pub struct Tally {
    namespace: Namespace,
    table: String,
}

impl Lab {
    /// Starts counting what meets an nftables `condition` at a `hook` of a node, such as `prerouting`.
    pub fn tally(&self, node: &str, hook: &str, condition: &str) -> Result<Tally> {
        self.filter(node, hook, &format!("{condition} counter"))
    }

    /// Applies one nftables `rule` until the result is removed. It can be read if the rule has a `counter`.
    pub fn filter(&self, node: &str, hook: &str, rule: &str) -> Result<Tally> {
        Tally::start(self.namespace(node)?, hook, rule)
    }

    /// Counts the default class's data that one transit AS hands to the next.
    pub fn tally_data(&self, from: &str, to: &str) -> Result<Tally> {
        let data = format!("udp dport {DEFAULT_PORT} @th,64,8 0x10 @th,88,8 0");
        self.tally(from, "forward", &format!("oifname \"to-{to}\" {data}"))
    }
}

impl Tally {
    pub(crate) fn start(namespace: Namespace, hook: &str, rule: &str) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let table = format!("inet tally{}", COUNT.fetch_add(1, Ordering::Relaxed));
        namespace.nft(&format!(
            "table {table} {{\nchain only {{\ntype filter hook {hook} priority 0\n{rule}\n}}\n}}\n"
        ))?;
        Ok(Self { namespace, table })
    }

    pub fn packets(&self) -> Result<u64> {
        let listing = self.namespace.run("nft", &[&format!("list table {}", self.table)])?;
        let mut words = listing.split_whitespace().skip_while(|word| *word != "packets");
        words.nth(1).and_then(|count| count.parse().ok()).context("the rule has no counter")
    }

    pub fn remove(self) -> Result<()> {
        self.namespace.nft(&format!("delete table {}\n", self.table))
    }
}
