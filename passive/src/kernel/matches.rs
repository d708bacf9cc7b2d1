//! The kernel's table of prefixes.

use std::collections::BTreeMap;

use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};
use ipnet::IpNet;
use tango_dataplane::Error;
use tango_dataplane::kit::Doing;

use super::hash::padded;

/// A `struct address`: a word for the family, and then the address.
type Address = [u8; 20];

pub(super) struct Matches {
    map: LpmTrie<MapData, Address, u32>,
    installed: BTreeMap<IpNet, u32>,
}

impl Matches {
    pub(super) fn new(map: LpmTrie<MapData, Address, u32>) -> Self {
        Self { map, installed: BTreeMap::new() }
    }

    pub(super) fn set(&mut self, wanted: BTreeMap<IpNet, u32>) -> Result<(), Error> {
        for (&prefix, &value) in &wanted {
            if self.installed.get(&prefix) != Some(&value) {
                self.map.insert(&key(prefix), value, 0).doing(format_args!("match {prefix}"))?;
                self.installed.insert(prefix, value);
            }
        }
        for (prefix, _) in self.installed.extract_if(.., |prefix, _| !wanted.contains_key(prefix)) {
            self.map.remove(&key(prefix)).doing(format_args!("stop matching {prefix}"))?;
        }
        Ok(())
    }
}

fn key(prefix: IpNet) -> Key<Address> {
    let family: u32 = if prefix.addr().is_ipv4() { 4 } else { 6 };
    let mut address = [0; 20];
    address[..4].copy_from_slice(&family.to_ne_bytes());
    address[4..].copy_from_slice(&padded(prefix.network()));
    Key::new(u32::BITS + u32::from(prefix.prefix_len()), address)
}
