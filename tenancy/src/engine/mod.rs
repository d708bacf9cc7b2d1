//! The task that serves tenants on one gateway, whether or not it is active.
//!
//! Its sessions follow the intent that the host has taken, not the one that it was given. So no tenant is
//! offered a next hop that doesn't work yet, and a change that the host refuses reaches no session.

mod client;
mod door;
mod loan;
mod outbox;
mod sessions;
mod tables;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tango_bgp_adapter::gobgp::{Feed, GoBgp};
use tango_bgp_adapter::guard::tenants::Approved;
use tango_bgp_adapter::rib::{News, Rib};
use tango_dataplane::kit::Doing;
use tokio::sync::{mpsc, watch};
use tokio::time::MissedTickBehavior;

use self::client::Client;
use self::door::Door;
use self::loan::Loan;
use self::tables::Tables;
use crate::host::{Host, Installed, Intent};
use crate::speaker::{Event, Events};
use crate::{Counts, Error, Gate, Observed, Record, Setup, Way};

const TICK: Duration = Duration::from_millis(250);
/// How long routes and announcements outlast a restart or a failover that has ended their session.
const GRACE: Duration = Duration::from_secs(30);
/// How long a withdrawn route stays in the kernel: until tenants have heard, or another gateway has taken over.
const LINGER: Duration = Duration::from_secs(3);
/// How much less urgent than the daemon's other threads a full table is.
const NICENESS: i32 = 5;
const EVENT_QUEUE: usize = 64;

/// What belongs to this machine.
#[derive(Clone, Debug)]
pub struct Options {
    pub lan: String,
    pub wan: Vec<String>,
    pub gobgp: Option<std::path::PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inputs {
    pub setup: Arc<Setup>,
    pub record: Arc<Record>,
    pub approved: Arc<Approved>,
    pub active: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub observed: Observed,
    pub tenants: BTreeMap<String, TenantReport>,
    /// By exit.
    pub routes: BTreeMap<u8, usize>,
    pub strangers: Counts,
    /// What is wrong, each with its remedy.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TenantReport {
    /// The address from which this gateway connects to the tenant's router.
    pub local: Option<IpAddr>,
    pub established: bool,
    pub problem: Option<String>,
    pub updates_sent: u64,
    /// Routes that there was no room to hold, and which the guard therefore never saw.
    pub ignored: u64,
    pub counts: Counts,
}

/// Numbers connections, so that a late event of one that has been replaced is known for what it is.
struct Switchboard(u64, mpsc::Sender<(u64, Event)>);

impl Switchboard {
    fn connect(&mut self) -> Events {
        self.0 += 1;
        Events(self.0, self.1.clone())
    }
}

pub struct Engine {
    options: Options,
    host: Host,
    inputs: Inputs,
    intended: Option<Arc<Intent>>,
    installed: Installed,
    feed: Option<Feed>,
    tables: Tables,
    /// Exits and prefixes whose routes are still in the kernel, with when they were withdrawn.
    lingering: VecDeque<(Instant, Vec<(u8, IpNet)>)>,
    clients: BTreeMap<String, Client>,
    loans: BTreeMap<String, Loan>,
    /// Whether it takes IPv6 too, and the door or why there is none.
    door: Option<(bool, Result<Door, String>)>,
    switchboard: Switchboard,
}

impl Engine {
    /// Loads the programs, and starts a thread that runs until the sender of `inputs` goes.
    pub fn start(
        options: Options,
        gate: Arc<Gate>,
        mut inputs: watch::Receiver<Inputs>,
    ) -> Result<watch::Receiver<Arc<Report>>, Error> {
        let (report, reports) = watch::channel(Arc::default());
        let run = move || {
            // SAFETY: the call takes no pointers. On Linux it concerns this thread, and those that it starts.
            unsafe { libc::nice(NICENESS) };
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().doing("start a runtime");
            match runtime.and_then(|runtime| Ok((runtime, Host::start(options.clone(), &gate)?))) {
                Ok((runtime, host)) => {
                    let (sender, events) = mpsc::channel(EVENT_QUEUE);
                    let (intended, installed, feed, tables, lingering, clients, loans, door) =
                        Default::default();
                    let (first, switchboard) = (inputs.borrow_and_update().clone(), Switchboard(0, sender));
                    let engine = Self {
                        options,
                        host,
                        inputs: first,
                        intended,
                        installed,
                        feed,
                        tables,
                        lingering,
                        clients,
                        loans,
                        door,
                        switchboard,
                    };
                    runtime.block_on(engine.run(inputs, events, report));
                }
                Err(error) => {
                    let problems =
                        vec![format!("no tenant is served: {error}. They need Linux 5.19 or later")];
                    report.send_replace(Arc::new(Report { problems, ..Report::default() }));
                }
            }
        };
        std::thread::Builder::new().name("tenants".into()).spawn(run).doing("start a thread")?;
        Ok(reports)
    }

    async fn run(
        mut self,
        mut inputs: watch::Receiver<Inputs>,
        mut events: mpsc::Receiver<(u64, Event)>,
        report: watch::Sender<Arc<Report>>,
    ) {
        let (mut ticks, mut installed) = (tokio::time::interval(TICK), self.host.installed.clone());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.intend();
        loop {
            let (feed, door) =
                (self.feed.as_mut(), self.door.as_ref().and_then(|(_, door)| door.as_ref().ok()));
            tokio::select! {
                changed = inputs.changed() => {
                    if changed.is_err() {
                        return;
                    }
                    self.inputs = inputs.borrow_and_update().clone();
                    self.intend();
                    self.tend();
                }
                Ok(()) = installed.changed() => {
                    let installed = installed.borrow_and_update().clone();
                    self.follow(installed);
                    self.tend();
                }
                Some(news) = async { Some(feed?.next().await) } => self.learn(news),
                Some(Ok((stream, from))) = async { Some(door?.accept().await) } => self.admit(stream, from),
                Some((call, event)) = events.recv() => self.hear(call, event),
                _ = ticks.tick() => {
                    self.tend();
                    self.sweep();
                    report.send_replace(Arc::new(self.report()));
                }
            }
            self.clients.values_mut().for_each(|client| client.speak(&self.tables));
        }
    }

    fn intend(&mut self) {
        let Inputs { setup, record, .. } = &self.inputs;
        let wanted = record
            .exits
            .iter()
            .filter(|(_, exit)| setup.tenants.values().any(|tenant| tenant.may_use(&exit.way)));
        let exits = wanted.map(|(&number, exit)| (number, exit.way.clone())).collect();
        let intent = Arc::new(Intent { setup: setup.clone(), exits, mac: record.mac(0) });
        if self.intended.as_ref() != Some(&intent) {
            self.host.intend(self.intended.insert(intent).clone());
        }
    }

    fn follow(&mut self, installed: Installed) {
        let before = std::mem::replace(&mut self.installed, installed);
        let Some(intent) = self.installed.intent.clone() else { return };
        if intent.setup.tenants.is_empty() {
            (self.feed, self.tables.upstreams) = (None, Rib::default());
        } else if self.feed.is_none() {
            self.feed = self.options.gobgp.as_deref().map(|socket| GoBgp::new(socket).feed());
        }
        for (&number, way) in intent.exits.iter().filter(|(_, way)| matches!(way, Way::Upstream(_))) {
            let held = before.intent.as_ref().and_then(|before| before.exits.get(&number));
            if held != Some(way) || before.losses != self.installed.losses {
                self.place(self.tables.prefixes(way).into_iter().map(|prefix| (number, way, prefix)));
            }
        }
        let mut changed = Vec::new();
        let peers = intent.setup.peers.iter().map(|(name, prefixes)| {
            let mut sorted = prefixes.clone();
            sorted.sort();
            (name.clone(), (sorted, Arc::default()))
        });
        let before = std::mem::replace(&mut self.tables.peers, peers.collect());
        for (&number, way) in &intent.exits {
            if let Way::Path { peer, .. } = way {
                let [old, new] = [&before, &self.tables.peers]
                    .map(|peers| peers.get(peer).map_or(&[][..], |(prefixes, _)| prefixes));
                changed.extend(
                    old.iter()
                        .chain(new)
                        .filter(|prefix| old.contains(prefix) != new.contains(prefix))
                        .map(|&prefix| (number, prefix)),
                );
            }
        }
        self.touch(changed);
    }

    fn learn(&mut self, news: Vec<News>) {
        let Some(intent) = self.installed.intent.clone() else { return };
        let mut changed = Vec::new();
        for news in news {
            self.tables.upstreams.apply(news, |neighbour, prefix| {
                let exit = intent.exits.iter().find(|(_, way)| **way == Way::Upstream(neighbour));
                changed.extend(exit.map(|(&number, way)| (number, way, prefix)));
            });
        }
        let (present, gone): (Vec<_>, Vec<_>) =
            changed.iter().partition(|(_, way, prefix)| self.tables.get(way, *prefix).is_some());
        self.place(present.into_iter());
        if !gone.is_empty() {
            let gone = gone.into_iter().map(|(number, _, prefix)| (number, prefix)).collect();
            self.lingering.push_back((Instant::now(), gone));
        }
        self.touch(changed.into_iter().map(|(number, _, prefix)| (number, prefix)));
    }

    fn sweep(&mut self) {
        let Some(intent) = self.installed.intent.clone() else { return };
        while let Some((_, gone)) = self.lingering.pop_front_if(|(since, _)| since.elapsed() >= LINGER) {
            self.place(
                gone.into_iter()
                    .filter_map(|(number, prefix)| Some((number, intent.exits.get(&number)?, prefix))),
            );
        }
    }

    /// Has the host bring these of the upstreams' routes up to date.
    fn place<'a>(&self, routes: impl Iterator<Item = (u8, &'a Way, IpNet)>) {
        let change = |(number, way, prefix)| {
            (number, prefix, self.tables.get(way, prefix).and_then(|route| route.next_hop))
        };
        self.host.route(&routes.map(change).collect::<Vec<_>>());
    }

    fn touch(&mut self, changed: impl IntoIterator<Item = (u8, IpNet)>) {
        for (number, prefix) in changed {
            let outboxes = self.clients.values_mut().filter_map(|client| client.open.as_mut());
            outboxes.for_each(|(outbox, _)| outbox.touch(number, prefix));
        }
    }

    fn report(&self) -> Report {
        let (rib, own) = (&self.tables.upstreams, self.inputs.setup.asn());
        let upstreams =
            rib.neighbours().iter().filter(|(_, session)| session.established && !session.internal);
        let lenders = self.loans.iter().filter_map(|(peer, loan)| {
            Some((peer.clone(), loan.observed(own, self.tables.borrowed.get(peer)?)?))
        });
        let announced =
            self.clients.iter().filter_map(|(name, client)| Some((name.clone(), client.announced()?)));
        let tenant = |(name, client): (&String, &Client)| {
            let port = self.installed.ports.get(name).cloned().transpose();
            let report = TenantReport {
                established: client.open.is_some(),
                problem: port.clone().err().or(client.problem.clone()),
                local: port.ok().flatten().map(|port| port.local),
                updates_sent: client.updates_sent,
                ignored: client.ignored,
                counts: self.host.counts(Some(name)),
            };
            (name.clone(), report)
        };
        let shut = self.door.iter().filter_map(|(_, door)| door.as_ref().err().cloned());
        Report {
            observed: Observed {
                upstreams: rib
                    .is_current()
                    .then(|| upstreams.map(|(&address, session)| (address, session.asn)).collect()),
                lenders: lenders.collect(),
                announced: announced.collect(),
            },
            tenants: self.clients.iter().map(tenant).collect(),
            routes: self
                .inputs
                .record
                .exits
                .iter()
                .map(|(&number, exit)| (number, self.tables.count(&exit.way)))
                .collect(),
            strangers: self.host.counts(None),
            problems: self.installed.problems.iter().cloned().chain(shut).collect(),
        }
    }
}
