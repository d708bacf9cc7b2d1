//! The LAN and WAN interfaces: their carriers, and the floating addresses on them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Context;
use futures::{FutureExt, StreamExt, TryStreamExt};
use ipnet::IpNet;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags};
use rtnetlink::{Handle, MulticastGroup};
use tango_consensus::succession::Unfit;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::frames::Mac;
use super::{link_local, switches};

/// Repairs what a lost event or a failed request left behind, and notices a changed sysctl.
const RECHECK: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Wanted {
    pub(super) floating: Vec<IpNet>,
    pub(super) held: bool,
    /// The sysctls that must be on.
    pub(super) switches: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) index: u32,
    /// `None` on a link that isn't Ethernet, which has no neighbours to tell.
    pub(super) mac: Option<Mac>,
    pub(super) up: bool,
    /// Set only on the LAN, and for the whole machine.
    pub(super) forwarding_off: bool,
    /// The floating addresses that belong here, held or not.
    pub(super) floating: Vec<IpAddr>,
}

/// The LAN interface and then the WAN interfaces. One that doesn't exist is down.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Links(pub(super) Vec<Link>);

impl Links {
    pub(super) fn trouble(&self) -> Option<Unfit> {
        let (lan, wans) = self.0.split_first()?;
        match wans.iter().filter(|wan| !wan.up).count() {
            _ if !lan.up => Some(Unfit::LanLink),
            0 => lan.forwarding_off.then_some(Unfit::Forwarding),
            down if down == wans.len() => Some(Unfit::WanLink),
            _ => Some(Unfit::Uplink),
        }
    }
}

/// Keeps the interfaces as `wanted` says. When its sender goes, the task removes the addresses and ends.
///
/// It runs apart from the hellos, since a netlink request can wait for a lock that any process may hold.
pub(super) fn keep(
    names: Vec<String>,
    mut wanted: watch::Receiver<Wanted>,
    links: watch::Sender<Links>,
) -> anyhow::Result<()> {
    let groups = [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv6Ifaddr];
    // Requests have a socket of their own, so that a burst of events can't push out their replies.
    let (listener, listening, mut events) =
        rtnetlink::new_multicast_connection(&groups).context("can't listen to netlink")?;
    let (connection, netlink, _) = rtnetlink::new_connection().context("can't open netlink")?;
    let connections = [tokio::spawn(listener), tokio::spawn(connection)];
    let mut keeper = Keeper { netlink, names, links, homes: BTreeMap::new(), ours: BTreeSet::new() };
    tokio::spawn(async move {
        let _listening = listening;
        let (mut open, mut last_error) = (true, None);
        loop {
            let mut current = wanted.borrow_and_update().clone();
            current.held &= open;
            let error = keeper.reconcile(&current).await.err().map(|error| format!("{error:#}"));
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::error!("{error}");
            }
            last_error = error;
            if !open {
                return connections.iter().for_each(JoinHandle::abort);
            }
            tokio::select! {
                changed = wanted.changed() => open = changed.is_ok(),
                Some(_) = events.next() => while let Some(Some(_)) = events.next().now_or_never() {},
                () = tokio::time::sleep(RECHECK) => {}
            }
        }
    });
    Ok(())
}

struct Keeper {
    netlink: Handle,
    names: Vec<String>,
    links: watch::Sender<Links>,
    /// The position in `names` where each floating address last matched a subnet. An interface that goes
    /// down loses its IPv6 subnets, and its floating addresses mustn't wander to the LAN meanwhile.
    homes: BTreeMap<IpNet, usize>,
    /// The floating addresses, and former ones that may still be on an interface.
    ours: BTreeSet<IpAddr>,
}

impl Keeper {
    async fn reconcile(&mut self, wanted: &Wanted) -> anyhow::Result<()> {
        let mut links = self.read_links().await?;
        links[0].forwarding_off = wanted.switches.iter().any(|switch| switches::is_off(switch));
        let messages: Vec<AddressMessage> = self.netlink.address().get().execute().try_collect().await?;
        let mut outcome = Ok(());
        for (link, name) in links.iter().zip(&self.names) {
            if link.up && link_local::is_pending(link.index, &messages) {
                let added = link_local::stand_in(&self.netlink, link.index).await;
                outcome =
                    outcome.and(added.with_context(|| format!("can't add a link-local address to {name}")));
            }
        }
        self.ours.extend(wanted.floating.iter().map(IpNet::addr));
        let (present, fixed): (Vec<_>, Vec<_>) = (messages.into_iter())
            .filter_map(|message| {
                let at = links.iter().position(|link| link.index == message.header.index)?;
                Some((at, address_of(&message)?, message))
            })
            .partition(|(_, address, _)| self.ours.contains(&address.addr()));

        let mut placed = Vec::new();
        for &address in &wanted.floating {
            let subnets = fixed.iter().filter(|(_, subnet, _)| subnet.contains(&address.addr()));
            // Every interface has the link-local subnet, so ties go to the LAN.
            if let Some((at, ..)) = subnets.min_by_key(|(at, subnet, _)| (u8::MAX - subnet.prefix_len(), *at))
            {
                self.homes.insert(address, *at);
            }
            let at = self.homes.get(&address).copied().unwrap_or(0);
            links[at].floating.push(address.addr());
            placed.extend(wanted.held.then_some((at, address)));
        }
        self.links.send_if_modified(|old| std::mem::replace(&mut old.0, links.clone()) != links);

        let mut kept: BTreeSet<_> = wanted.floating.iter().map(IpNet::addr).collect();
        for (at, address, message) in present {
            if let Some(found) = placed.iter().position(|place| *place == (at, address)) {
                placed.swap_remove(found);
            } else if let Err(error) = self.netlink.address().del(message).execute().await {
                kept.insert(address.addr());
                outcome = Err(error).context(format!("can't remove {address} from {}", self.names[at]));
            }
        }
        self.ours = kept;
        for (at, address) in placed.into_iter().filter(|(at, _)| links[*at].up) {
            let added = self.add(links[at].index, address).await;
            outcome =
                outcome.and(added.with_context(|| format!("can't add {address} to {}", self.names[at])));
        }
        outcome
    }

    async fn read_links(&self) -> anyhow::Result<Vec<Link>> {
        let mut links = Vec::new();
        for name in &self.names {
            let message = match self.netlink.link().get().match_name(name.clone()).execute().try_next().await
            {
                Err(rtnetlink::Error::NetlinkError(error)) if error.raw_code() == -libc::ENODEV => None,
                other => other.with_context(|| format!("can't read the interface {name}"))?,
            };
            links.push(message.map_or_else(Link::default, |message| Link {
                index: message.header.index,
                mac: message.attributes.iter().find_map(|attribute| match attribute {
                    LinkAttribute::Address(bytes) => bytes.as_slice().try_into().ok(),
                    _ => None,
                }),
                up: message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
                ..Link::default()
            }));
        }
        Ok(links)
    }

    async fn add(&self, interface: u32, address: IpNet) -> Result<(), rtnetlink::Error> {
        match address {
            IpNet::V4(_) => {
                self.netlink
                    .address()
                    .add(interface, address.addr(), address.prefix_len())
                    .replace()
                    .execute()
                    .await
            }
            // Duplicate address detection would take a second, and fail while the old active lingers.
            IpNet::V6(address) => {
                link_local::add_at_once(
                    &self.netlink,
                    interface,
                    address.addr(),
                    address.prefix_len(),
                    u32::MAX,
                )
                .await
            }
        }
    }
}

fn address_of(message: &AddressMessage) -> Option<IpNet> {
    // On a point-to-point link `Address` is the far end's, and `Local` is ours.
    let addresses = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    IpNet::new(addresses.min()?.1, message.header.prefix_len).ok()
}
