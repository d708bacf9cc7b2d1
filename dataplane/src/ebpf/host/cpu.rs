//! The interface on the CPU port of a switch that does the tunnelling.

use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::LinkAttribute;

use super::filters;
use super::netlink::Netlink;
use super::veth::{ETHTOOL_STXCSUM, set_offload};
use crate::Error;
use crate::ebpf::failure::Doing;

/// A route lookup with this mark skips Tango's table. The switch's driver finds its next hops so.
pub(crate) const LOOKUP_MARK: u32 = 0x7400_70f1;

pub(super) struct Cpu {
    name: String,
    index: u32,
}

impl Cpu {
    pub(super) fn find(name: &str, taken: &[String]) -> Result<Self, Error> {
        if taken.iter().any(|other| other == name) {
            return Err(Error(format!(
                "{name} is a LAN or WAN interface. The switch's CPU port needs an interface of its own"
            )));
        }
        Ok(Self { name: name.into(), index: filters::check(name)? })
    }

    pub(super) fn index(&self) -> u32 {
        self.index
    }

    /// Whether the interface has been made again, as it is when the switch's kernel module is reloaded.
    pub(super) fn follow(&mut self) -> Result<bool, Error> {
        let index = filters::check(&self.name)?;
        Ok(std::mem::replace(&mut self.index, index) != index)
    }

    /// The chip neither segments nor checksums what it is handed, and answers no ARP or neighbour discovery.
    pub(super) fn configure(&self, netlink: &mut Netlink) -> Result<(), Error> {
        let name = &self.name;
        match set_offload(name, ETHTOOL_STXCSUM, false) {
            // It has no such offload to turn off.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {}
            result => result.doing(format_args!("set the offloads of {name}"))?,
        }
        let link = LinkUnspec::new_with_index(self.index)
            .arp(false)
            .multicast(false)
            .append_extra_attribute(LinkAttribute::GsoMaxSegs(1))
            .up();
        netlink.change(Message::SetLink(link.build())).doing(format_args!("bring up {name}"))
    }
}
