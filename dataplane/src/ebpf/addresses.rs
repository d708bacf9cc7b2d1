//! The edge's outer and floating addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use aya::maps::{HashMap, MapData};

use super::abi;
use super::failure::Doing;
use crate::{EdgeSetup, Error};

pub(super) struct Addresses {
    map: HashMap<MapData, abi::Address, u32>,
    roles: BTreeMap<IpAddr, u32>,
}

impl Addresses {
    pub(super) fn new(map: HashMap<MapData, abi::Address, u32>) -> Self {
        Self { map, roles: BTreeMap::new() }
    }

    pub(super) fn set(&mut self, live: &abi::Edge, edge: &EdgeSetup) -> Result<(), Error> {
        let mut wanted = BTreeMap::<IpAddr, u32>::new();
        for (addresses, role) in
            [(&edge.addresses, abi::ADDRESS_OUTER), (&edge.floating, abi::ADDRESS_FLOATING)]
        {
            for &address in addresses {
                *wanted.entry(address).or_default() |= role as u32;
            }
        }
        for (address, _) in self.roles.extract_if(.., |address, _| !wanted.contains_key(address)) {
            self.map.remove(&address.into()).doing(format_args!("remove the address {address}"))?;
            live.empty_caches();
        }
        for (address, roles) in wanted {
            if self.roles.get(&address) != Some(&roles) {
                let key = abi::Address::from(address);
                self.map.insert(key, roles, 0).doing(format_args!("install the address {address}"))?;
                self.roles.insert(address, roles);
                live.empty_caches();
            }
        }
        Ok(())
    }
}
