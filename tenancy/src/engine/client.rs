//! This gateway's session with one tenant, through all its connections.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tango_bgp_adapter::Route;
use tango_bgp_adapter::guard::tenants::Grant;
use tango_bgp_adapter::rib::Key;
use tokio::sync::mpsc;

use super::outbox::Outbox;
use super::tables::Tables;
use super::{GRACE, Switchboard};
use crate::speaker::{self, Event, Local, Update};

const REDIAL: Duration = Duration::from_secs(1);
/// For a router that sends no End-of-RIB, and for the second family of one that does.
const QUIET: Duration = Duration::from_secs(3);
const AFTER_END_OF_RIB: Duration = Duration::from_millis(500);
/// Routes held within a tenant's prefixes, and outside them. One that leaks a whole table costs no memory, and
/// loses neither its session nor its proper routes.
const MOST_ROUTES: (usize, usize) = (2048, 1024);

/// A session starts over only when this changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub device: String,
    pub from: IpAddr,
    pub to: SocketAddr,
    pub local: Local,
    /// A peer edge's session ends at each failover, which must withdraw nothing.
    pub is_edge: bool,
}

pub(super) struct Client {
    pub address: Option<Address>,
    /// The number of the present connection.
    pub call: Option<u64>,
    redial: Instant,
    pub open: Option<(Outbox, mpsc::Sender<Vec<u8>>)>,
    pub problem: Option<String>,
    pub updates_sent: u64,
    /// Routes that there was no room to hold.
    pub ignored: u64,
    routes: Arc<BTreeMap<Key, Route>>,
    /// Until then, `routes` may lack some that the tenant means to keep.
    doubt: Instant,
}

impl Client {
    pub(super) fn new() -> Self {
        let (now, routes) = (Instant::now(), Arc::default());
        Self {
            address: None,
            call: None,
            redial: now,
            open: None,
            problem: None,
            updates_sent: 0,
            ignored: 0,
            routes,
            doubt: now + GRACE,
        }
    }

    /// With `None`, this gateway can't have the session now.
    pub(super) fn tend(&mut self, address: Option<Address>, switchboard: &mut Switchboard) {
        if address != self.address {
            (self.call, self.open, self.routes, self.problem) = Default::default();
            (self.address, self.doubt) = (address, Instant::now() + GRACE);
        }
        if let Some(Address { device, from, to, local, .. }) =
            self.address.clone().filter(|_| self.call.is_none() && Instant::now() >= self.redial)
        {
            let events = switchboard.connect();
            self.call = Some(events.0);
            tokio::spawn(speaker::dial(device, from, to, local, events));
        }
    }

    /// All that the tenant announces, unless that is in doubt.
    pub(super) fn announced(&self) -> Option<Arc<BTreeMap<Key, Route>>> {
        (self.address.is_some() && Instant::now() >= self.doubt).then(|| self.routes.clone())
    }

    pub(super) fn hear(&mut self, event: Event, grant: Option<&Grant>, tables: &Tables) {
        let now = Instant::now();
        match event {
            Event::Up(terms, sender) => {
                (self.open, self.problem, self.doubt) =
                    (Some((Outbox::new(terms), sender)), None, now + QUIET)
            }
            Event::Update(update) if update.is_end_of_rib() => {
                self.doubt = self.doubt.min(now + AFTER_END_OF_RIB)
            }
            Event::Update(update) => self.learn(update, grant),
            Event::Refresh => self.open.iter_mut().for_each(|(outbox, _)| outbox.refresh(tables)),
            Event::Room => {}
            Event::Down(cause) => {
                if self.open.take().is_some() && self.address.as_ref().is_some_and(|address| address.is_edge)
                {
                    self.doubt = now + GRACE;
                }
                (self.call, self.redial, self.problem, self.routes) =
                    (None, now + REDIAL, Some(cause), Arc::default());
            }
        }
    }

    fn learn(&mut self, Update { withdrawn, announced, route }: Update, grant: Option<&Grant>) {
        let routes = Arc::make_mut(&mut self.routes);
        withdrawn.iter().for_each(|key| drop(routes.remove(key)));
        for key in announced {
            let allotted = grant.is_some_and(|grant| grant.ranges().any(|range| range.contains(&key.0)));
            if routes.len() < if allotted { MOST_ROUTES.0 } else { MOST_ROUTES.1 }
                || routes.contains_key(&key)
            {
                routes.insert(key, route.clone());
            } else {
                self.ignored += 1;
            }
        }
    }

    pub(super) fn speak(&mut self, tables: &Tables) {
        if let Some((outbox, sender)) = &mut self.open
            && let Ok(room) = sender.try_reserve()
            && let Some((messages, count)) = outbox.next(tables)
        {
            room.send(messages);
            self.updates_sent += count;
        }
    }
}
