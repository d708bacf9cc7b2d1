//! Keeps the host as the latest intent has it, whatever happens to its interfaces.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tango_dataplane::kit::{Changes, Doing};
use tokio::sync::watch;

use super::board::Board;
use super::kernel::Kernel;
use super::plan::{EXIT_TABLES, Place, Plan, Program, TENANT_TABLE, Thing, Via};
use super::presence::Presence;
use super::surroundings::Surroundings;
use super::transaction::transact;
use super::{Installed, Intent, Order, RouteChange};
use crate::{Error, Options, Seat, Way};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const RETRY_EVERY: Duration = Duration::from_secs(5);
/// Claims start at once, and the pause between them doubles from the first of these to the second.
const CLAIM_PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(10));

pub(super) struct Keeper {
    kernel: Kernel,
    board: Arc<Board>,
    options: Options,
    report: watch::Sender<Installed>,
    changes: Changes,
    around: Surroundings,
    wanted: Option<Arc<Intent>>,
    things: BTreeMap<Place, Thing>,
    installed: Installed,
    /// Why `wanted` is not what is installed.
    failure: Option<Error>,
    next_hops: BTreeMap<u32, Vec<IpAddr>>,
    presence: Option<Presence>,
    /// When the MAC addresses were last claimed, and the pause until the next time.
    claimed: (Instant, Duration),
    /// Upstreams' routes that the kernel refused, and its last reason.
    unplaced: BTreeMap<(u8, IpNet), IpAddr>,
    refusal: String,
}

impl Keeper {
    pub(super) fn new(
        kernel: Kernel,
        board: Arc<Board>,
        options: Options,
        report: watch::Sender<Installed>,
    ) -> Result<Self, Error> {
        Ok(Self {
            kernel,
            board,
            options,
            report,
            changes: Changes::open().doing("watch the host's network settings")?,
            around: Surroundings::default(),
            wanted: None,
            things: BTreeMap::new(),
            installed: Installed::default(),
            failure: None,
            next_hops: BTreeMap::new(),
            presence: None,
            claimed: (Instant::now(), CLAIM_PAUSES.0),
            unplaced: BTreeMap::new(),
            refusal: String::new(),
        })
    }

    pub(super) fn serve(mut self, inbox: &mpsc::Receiver<Order>) {
        // An earlier run's routes, which nobody would withdraw.
        let swept = self.kernel.put(&Place::Backbone, None);
        if let Err(error) =
            (EXIT_TABLES..TENANT_TABLE + 1).try_for_each(|table| self.kernel.flush(table)).and(swept)
        {
            tracing::warn!(%error, "an earlier run's routes for tenants are still there");
        }
        let (mut waiting, mut looked, mut retried) = (VecDeque::new(), Instant::now(), Instant::now());
        loop {
            let first = inbox.recv_timeout(if waiting.is_empty() { CLAIM_PAUSES.0 } else { Duration::ZERO });
            for order in first.into_iter().chain(inbox.try_iter()) {
                match order {
                    Order::Claim => self.claimed.1 = Duration::ZERO,
                    order => waiting.push_back(order),
                }
            }
            self.claim();
            let retry = retried.elapsed() >= RETRY_EVERY;
            match waiting.pop_front() {
                Some(Order::Routes(changes)) => changes.into_iter().for_each(|change| self.route(change)),
                Some(Order::Intend(intent)) => {
                    self.wanted = Some(intent);
                    self.look(true);
                }
                _ if retry => {
                    retried = Instant::now();
                    for ((exit, prefix), next_hop) in std::mem::take(&mut self.unplaced) {
                        self.route((exit, prefix, Some(next_hop)));
                    }
                    self.look(self.failure.is_some());
                }
                _ => {}
            }
            if looked.elapsed() >= LOOK_EVERY {
                self.look(false);
                looked = Instant::now();
            }
        }
    }

    /// Reads the host, and plans again if it has changed or `anew` says to.
    fn look(&mut self, anew: bool) {
        let Some(wanted) = self.wanted.clone() else { return };
        let before = self.around.clone();
        let wans = self.options.wan.iter().filter_map(|name| before.links.get(name));
        let touched = self.changes.take(&wans.map(|link| link.index).collect::<Vec<_>>());
        let matters = |address| {
            let is_router = |seat: &Seat| matches!(seat, Seat::Router { addresses, .. } if addresses.first() == Some(&address));
            wanted.exits.values().any(|way| *way == Way::Upstream(address))
                || wanted.setup.tenants.values().any(|tenant| is_router(&tenant.seat))
        };
        let mut outcome = self.around.read_macs(&mut self.kernel.netlink, matters);
        if anew || touched.is_some() {
            outcome = outcome.and(self.around.read_links());
        }
        if anew || self.around != before {
            self.failure = outcome.and_then(|()| self.install(&wanted)).err();
            // The intent in force must follow the host too.
            if let Some(held) =
                self.installed.intent.clone().filter(|held| self.failure.is_some() && *held != wanted)
            {
                let _ = self.install(&held);
            }
        }
        if touched.is_some() {
            // A link that goes down or loses its subnet takes its routes with it, and nothing says which.
            let subnets = |around: &Surroundings| {
                let wans = self.options.wan.iter().filter_map(|name| around.links.get(name));
                let fixed = wans
                    .flat_map(|link| &link.addresses)
                    .filter(|own| !wanted.setup.floating.contains(&own.addr()));
                fixed.copied().collect::<Vec<_>>()
            };
            self.installed.losses +=
                u64::from(touched == Some(true) || subnets(&before) != subnets(&self.around));
            let fragile = |thing: &Thing| {
                matches!(thing, Thing::Rules(_) | Thing::Route(Via::Neighbour(..) | Via::Backbone))
            };
            for (place, thing) in self.things.iter().filter(|(_, thing)| fragile(thing)) {
                if let Err(error) = self.kernel.put(place, Some(thing)) {
                    tracing::warn!(%error, "the host is not as the tenants need it");
                }
            }
        }
        self.publish();
    }

    fn install(&mut self, intent: &Arc<Intent>) -> Result<(), Error> {
        let held = &self.installed.slots;
        let mut free = (1..=u8::MAX).filter(|slot| !held.values().any(|taken| taken == slot));
        let mut slot =
            |name| held.get(name).copied().or_else(|| free.next().inspect(|&slot| self.board.clear(slot)));
        let slots =
            intent.setup.tenants.keys().filter_map(|name| Some((name.clone(), slot(name)?))).collect();
        let Plan { things, ports, next_hops } = Plan::new(intent, &self.options, &self.around, &slots);
        let presence = (next_hops != self.next_hops).then(|| Presence::new(&next_hops)).transpose();
        let presence = presence.doing("receive frames for the virtual next hops")?;
        self.board.set_mac(intent.mac);
        transact(&mut self.things, things, |place, thing| self.kernel.put(place, thing))?;

        if presence.is_some() {
            (self.presence, self.next_hops, self.claimed.1) = (presence, next_hops, Duration::ZERO);
        }
        (self.installed.ports, self.installed.slots) = (ports, slots);
        let Some(before) = self.installed.intent.replace(intent.clone()) else {
            // An earlier run's filters, where this one has put none in their place.
            for (interface, program) in
                self.around.links.keys().flat_map(|name| Program::ALL.map(|program| (name.clone(), program)))
            {
                let place = Place::Filter { interface, program };
                if !self.things.contains_key(&place) {
                    self.kernel.put(&place, None)?;
                }
            }
            return Ok(());
        };
        for (&number, way) in &before.exits {
            if matches!(way, Way::Upstream(_)) && intent.exits.get(&number) != Some(way) {
                self.empty(number)?;
            }
        }
        Ok(())
    }

    /// Takes a former upstream's routes out of its table, which another exit may have by now.
    fn empty(&mut self, exit: u8) -> Result<(), Error> {
        let emptied = EXIT_TABLES + u32::from(exit);
        self.unplaced.retain(|&(number, _), _| number != exit);
        self.kernel.flush(emptied)?;
        let mut planned = self
            .things
            .iter()
            .filter(|(place, _)| matches!(place, Place::Route { table, .. } if *table == emptied));
        planned.try_for_each(|(place, thing)| self.kernel.put(place, Some(thing)))
    }

    fn route(&mut self, (exit, prefix, next_hop): RouteChange) {
        let Some(&Way::Upstream(neighbour)) =
            self.installed.intent.as_ref().and_then(|intent| intent.exits.get(&exit))
        else {
            return;
        };
        let table = EXIT_TABLES + u32::from(exit);
        let via = next_hop.map(|next_hop| {
            // A link-local next hop is on the link of the neighbour that gave it.
            let is_local = matches!(next_hop, IpAddr::V6(address) if address.is_unicast_link_local());
            let mut known = self.around.macs.keys().filter(|(_, address)| is_local && *address == neighbour);
            Via::Neighbour(next_hop, known.next().map(|&(link, _)| link))
        });
        self.unplaced.remove(&(exit, prefix));
        if let Err(error) = self.kernel.route(table, prefix, via) {
            self.refusal = error.0;
            self.unplaced.extend(next_hop.map(|next_hop| ((exit, prefix), next_hop)));
            // The route that it was to replace is wrong by now.
            let _ = self.kernel.route(table, prefix, None);
        }
    }

    fn claim(&mut self) {
        let (Some(presence), Some(intent)) = (&self.presence, &self.installed.intent) else { return };
        if self.claimed.0.elapsed() >= self.claimed.1 && self.board.is_answering() {
            let [a, b, c, d, e, _] = intent.mac;
            intent.exits.keys().for_each(|&number| presence.claim([a, b, c, d, e, number]));
            self.claimed = (Instant::now(), (2 * self.claimed.1).clamp(CLAIM_PAUSES.0, CLAIM_PAUSES.1));
        }
    }

    fn publish(&mut self) {
        let failed = self
            .failure
            .iter()
            .map(|error| format!("the host refused a change for tenants, so none of it was made: {error}"));
        let absent = self.installed.ports.iter().filter_map(|(name, port)| {
            Some(format!("tenant {name} is not served: {}", port.as_ref().err()?))
        });
        let unplaced = (!self.unplaced.is_empty()).then(|| {
            format!(
                "{} upstream routes are not in the kernel ({}): their next hops must be on a link",
                self.unplaced.len(),
                self.refusal
            )
        });
        self.installed.problems = failed.chain(absent).chain(unplaced).collect();
        self.report.send_if_modified(|held| {
            *held != self.installed && {
                held.clone_from(&self.installed);
                true
            }
        });
    }
}
