//! Puts Tango's links, filters, rules and routes on the host, keeps them there, and takes them off.

use std::io;
use std::net::IpAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

use aya::programs::TcAttachType::{Egress, Ingress};
use ipnet::IpNet;

use super::cpu::{Cpu, LOOKUP_MARK};
use super::filters::{self, Filters};
use super::netlink::{Changes, Netlink};
use super::routes::{Routes, Routing};
use super::veth::{self, FAR, NEAR, Veth};
use super::{Links, policy, sources};
use crate::Error;
use crate::ebpf::Options;
use crate::ebpf::failure::Doing;
use crate::ebpf::object::{GATE, Object, RECEIVE, REQUEST, SEND};

/// How long after learning its edge a run has to claim the prefixes that an earlier run routed.
const INHERITANCE: Duration = Duration::from_secs(10);

pub(super) struct Keeper {
    pub(super) object: Object,
    netlink: Netlink,
    changes: Changes,
    veth: Veth,
    /// Where a switch does the tunnelling, this takes the packets for peers in place of the veth pair.
    cpu: Option<Cpu>,
    routes: Routes,
    attached: Filters,
    /// The LAN and WAN interfaces.
    guarded: Vec<String>,
    /// Nothing from these enters the tunnel, so nobody outside can have packets signed.
    exempt: Vec<String>,
    prefixes: Vec<IpNet>,
    floating: Vec<IpAddr>,
    edge_known_since: Option<Instant>,
    _lock: UnixDatagram,
}

impl Keeper {
    pub(super) fn install(
        mut object: Object,
        Options { lan, mut wan }: Options,
        cpu: Option<&str>,
    ) -> Result<(Self, Links), Error> {
        filters::check(&lan)?;
        let indices = wan.iter().map(|name| filters::check(name)).collect::<Result<Vec<_>, _>>()?;
        let &first_wan = indices.first().ok_or_else(|| Error("a gateway needs a WAN interface".into()))?;
        wan.sort();
        wan.dedup();
        let outside = wan.iter().filter(|name| **name != lan).cloned();
        let guarded: Vec<_> = outside.clone().chain([lan.clone()]).collect();
        let exempt: Vec<_> = outside.chain([NEAR, FAR].into_iter().chain(cpu).map(String::from)).collect();
        let receiving: Vec<_> = wan.iter().cloned().chain(cpu.map(String::from)).collect();
        let cpu = cpu.map(|name| Cpu::find(name, &guarded)).transpose()?;

        let lock = lock_namespace()?;
        let mut netlink = Netlink::open().doing("open a netlink socket")?;
        let veth = Veth::create(&mut netlink)?;
        if let Some(cpu) = &cpu {
            cpu.configure(&mut netlink)?;
        }
        let routes = Routes::adopt(&mut netlink, cpu.as_ref().map_or(veth.near, Cpu::index))?;
        policy::install(&mut netlink, &exempt, cpu.is_some().then_some(LOOKUP_MARK))?;
        let mut attached = Filters::new(filters::PRIORITY);
        attached.add(&mut object, SEND, FAR, Ingress)?;
        filters::shortcut(&mut object, SEND, FAR, Ingress)?;
        filters::attach_while_alive(&mut object, REQUEST, FAR, Egress)?;
        for name in &receiving {
            attached.add(&mut object, RECEIVE, name, Ingress)?;
        }
        filters::detach(&receiving, &guarded)?;
        let changes = Changes::open().doing("watch the host's network settings")?;
        let (prefixes, floating) = Default::default();
        let keeper = Self {
            object,
            netlink,
            changes,
            veth,
            cpu,
            routes,
            attached,
            guarded,
            exempt,
            prefixes,
            floating,
            edge_known_since: None,
            _lock: lock,
        };
        Ok((keeper, Links { far: veth.far, first_wan }))
    }

    /// The floating addresses must be in the gate's map by now: until then an earlier run's gate guards them.
    pub(super) fn set_edge(&mut self, prefixes: Vec<IpNet>, floating: Vec<IpAddr>) -> Result<(), Error> {
        if self.edge_known_since.is_none() {
            for name in &self.guarded {
                self.attached.add(&mut self.object, GATE, name, Egress)?;
            }
            self.edge_known_since = Some(Instant::now());
        }
        (self.prefixes, self.floating) = (prefixes, floating);
        self.choose_sources()
    }

    pub(super) fn route(&mut self, changes: Vec<(IpNet, Option<Routing>)>) -> Result<(), Error> {
        // One prefix that the host refuses must not leave the others unguarded.
        let results =
            changes.into_iter().map(|(prefix, routing)| self.routes.set(&mut self.netlink, prefix, routing));
        results.collect::<Vec<_>>().into_iter().collect()
    }

    /// Follows the host's addresses, and undoes what others have done to Tango's rules and links.
    pub(super) fn maintain(&mut self) -> Result<(), Error> {
        let tunnel = self.cpu.as_ref().map_or(self.veth.near, Cpu::index);
        if let Some(links_changed) = self.changes.take(&[self.veth.near, self.veth.far, tunnel]) {
            policy::install(&mut self.netlink, &self.exempt, self.cpu.is_some().then_some(LOOKUP_MARK))?;
            self.attached.follow(&mut self.object)?;
            if let Some(cpu) = &mut self.cpu
                && (cpu.follow()? || links_changed)
            {
                cpu.configure(&mut self.netlink)?;
                self.routes.move_to(&mut self.netlink, cpu.index())?;
            }
            if links_changed {
                self.veth.configure(&mut self.netlink)?;
                self.routes.reinstall(&mut self.netlink)?;
            }
            self.choose_sources()?;
        }
        if self.edge_known_since.is_some_and(|since| since.elapsed() >= INHERITANCE) {
            self.routes.drop_inherited(&mut self.netlink)?;
        }
        Ok(())
    }

    fn choose_sources(&mut self) -> Result<(), Error> {
        let sources = sources::choose(&mut self.netlink, &self.prefixes, &self.floating)?;
        self.routes.set_sources(&mut self.netlink, sources)
    }

    pub(super) fn uninstall(mut self) -> Result<(), Error> {
        let netlink = &mut self.netlink;
        [
            filters::detach(&[], &[]),
            policy::remove(netlink),
            self.routes.clear(netlink),
            veth::remove(netlink),
        ]
        .into_iter()
        .collect()
    }
}

/// An abstract socket's name belongs to one network namespace, and is freed however its holder dies.
fn lock_namespace() -> Result<UnixDatagram, Error> {
    match SocketAddr::from_abstract_name("tango-dataplane").and_then(|name| UnixDatagram::bind_addr(&name)) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            Err(Error("another Tango daemon is running in this network namespace. Stop it first".into()))
        }
        bound => bound.doing("lock the network namespace"),
    }
}
