//! The Tofino dataplane: the driver of the program in `p4/`, on a switch that sits in front of this host.
//!
//! `docs/tofino.md` gives the design.

mod abi;
mod books;
mod clock;
mod courier;
mod driver;
mod feeder;
pub mod fuzzing;
mod gate;
mod hops;
mod host;
mod layout;
mod options;
mod pool;
mod ranks;
mod records;
mod runtime;
mod tables;
mod threads;
mod tracks;
pub mod trial;
mod wanted;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self as channel, RecvTimeoutError};
use std::time::Duration;

use tango_wire::{PathId, PeerId, Tenure};
use tokio::sync::mpsc;

use self::driver::Input;
pub use self::options::{Link, Options};
use self::runtime::Switch;
use self::threads::Threads;
use self::wanted::Wanted;
use crate::ebpf::{self, Ebpf};
use crate::{Dataplane, EdgeSetup, Error, Event, Gate, Grant, Inbound, Outbound, PeerSetup, Route};

pub const MOST_PEERS: usize = 8;
/// Each way, over all peers.
pub const MOST_PATHS: usize = 16;
/// Over all peers. Each may have one range of ports, which takes several rows.
pub const MOST_RULES: usize = 128;
/// Of one family, the edge's and all peers' together.
pub const MOST_PREFIXES: usize = 512;
/// The edge's outer addresses.
pub const MOST_ADDRESSES: usize = 256;
/// The sequence numbers that one lease may grant a path.
pub const MOST_NUMBERS: u64 = u32::MAX as u64;

/// How long the switch may take to answer for the first time.
const OPENING: Duration = Duration::from_secs(60);

/// Says which pipeline the switch runs, if it is the right one. It changes nothing, and works beside a daemon.
pub fn inspect(options: &Options) -> Result<String, Error> {
    options.check()?;
    let describe = Switch::describe(options.runtime, options.device, abi::PROGRAM);
    writer::check_version(&threads::run_apart(describe)?)?;
    Ok(format!("bf_switchd at {} runs {} of the pipeline", options.runtime, abi::VERSION.replace('_', " ")))
}

/// A `set_` call refuses only what the chip can't hold. It waits for the switch, but not for long, and
/// [`Dataplane::fault`] tells of what then fails. Readings lag by up to the pace, and counters by a second.
pub struct Tofino {
    options: Options,
    wanted: Wanted,
    /// How many of each peer's paths have no room.
    left_out: BTreeMap<PeerId, usize>,
    threads: Threads,
    /// Has no clock and no grant, so it carries only messages. It also keeps the host's routes and neighbour gate.
    host: Ebpf,
}

impl Tofino {
    /// Takes the switch over from any earlier run, in the calling thread's network namespace.
    pub fn open(options: Options) -> Result<(Self, mpsc::Receiver<Event>), Error> {
        inspect(&options)?;
        let wan = options.wan.iter().map(|link| link.interface.clone()).collect();
        let (host, events) = Ebpf::open_behind_switch(
            ebpf::Options { lan: options.lan.interface.clone(), wan },
            &options.cpu,
        )?;
        let threads = Threads::start(&options, host.gate())?;
        let tofino = Self { options, wanted: Wanted::default(), left_out: BTreeMap::new(), threads, host };
        let answered = tofino.tell(OPENING);
        match tofino.fault() {
            Some(fault) => Err(Error(fault)),
            None if answered => Ok((tofino, events)),
            None => {
                Err(Error(format!("the switch has not been set up after {OPENING:?}: see bf_switchd's log")))
            }
        }
    }

    fn change(
        &mut self,
        edit: impl FnOnce(&mut Wanted),
        on_host: impl FnOnce(&mut Ebpf) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut wanted = self.wanted.clone();
        edit(&mut wanted);
        wanted.check()?;
        on_host(&mut self.host)?;
        if wanted != self.wanted {
            let patience = if wanted.has_the_shape_of(&self.wanted) {
                Duration::ZERO
            } else {
                self.options.horizon() * 2
            };
            self.wanted = wanted;
            self.tell(patience);
        }
        Ok(())
    }

    /// Returns whether the driver was done in time.
    fn tell(&self, patience: Duration) -> bool {
        let (waiting, done) = channel::channel();
        self.threads.send(Input::Want(self.wanted.clone(), waiting));
        done.recv_timeout(patience) == Err(RecvTimeoutError::Disconnected)
    }

    fn peer(&self, id: PeerId) -> Result<&PeerSetup, Error> {
        self.wanted.peers.get(&id).map(Arc::as_ref).ok_or_else(|| Error(format!("there is no peer {}", id.0)))
    }
}

impl Dataplane for Tofino {
    fn set_edge(&mut self, edge: &EdgeSetup) -> Result<(), Error> {
        self.change(|wanted| wanted.edge = Some(edge.clone()), |host| host.set_edge(edge))
    }

    fn set_peer(&mut self, id: PeerId, peer: &PeerSetup) -> Result<(), Error> {
        let fitted = Arc::new(self.wanted.fit(id, peer, self.options.paths));
        self.change(
            |wanted| drop(wanted.peers.insert(id, fitted.clone())),
            |host| host.set_peer(id, &fitted),
        )?;
        let count = |peer: &PeerSetup| peer.paths.len() + peer.inbound_paths.len();
        self.left_out.insert(id, count(peer) - count(&fitted));
        Ok(())
    }

    fn remove_peer(&mut self, id: PeerId) -> Result<(), Error> {
        self.left_out.remove(&id);
        self.change(|wanted| drop(wanted.peers.remove(&id)), |host| host.remove_peer(id))
    }

    fn set_clock(&mut self, offset_nanos: i64) -> Result<(), Error> {
        self.change(|wanted| wanted.clock = Some(offset_nanos), |_| Ok(()))
    }

    fn set_grant(&mut self, grant: Grant) -> Result<(), Error> {
        if grant.replaces(self.wanted.grant)? {
            self.change(|wanted| wanted.grant = Some(grant), |_| Ok(()))?;
        }
        Ok(())
    }

    fn gate(&self) -> Arc<dyn Gate> {
        self.threads.gate.clone()
    }

    fn probe(&mut self, id: PeerId) -> Result<(), Error> {
        self.peer(id).map(|_| self.threads.send(Input::Probe(id)))
    }

    fn send(&mut self, route: &Route, message: &[u8]) -> Result<(), Error> {
        self.host.send(route, message)
    }

    fn inbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Inbound>, Error> {
        self.peer(id)?;
        let readings = self.threads.readings.borrow();
        let heard = readings.inbound.iter().filter(|((peer, _), totals)| *peer == id && totals.packets > 0);
        Ok(heard.map(|(&(_, path), &totals)| (path, totals)).collect())
    }

    fn outbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Outbound>, Error> {
        let readings = self.threads.readings.borrow();
        let granted = self.wanted.grant.map_or(Tenure::NONE, |grant| grant.tenure);
        let totals = |&path: &PathId| {
            let totals = readings.outbound.get(&(id, path)).copied().unwrap_or_default();
            let unused = totals.last.is_some_and(|last| last.tenure() < granted);
            (path, if unused { Outbound { last: None, last_before: totals.last, ..totals } } else { totals })
        };
        Ok(self.peer(id)?.paths.keys().map(totals).collect())
    }

    fn counters(&mut self) -> Result<BTreeMap<&'static str, u64>, Error> {
        let mut counters = self.host.counters()?;
        for (&name, count) in &self.threads.readings.borrow().counters {
            *counters.entry(name).or_default() += count;
        }
        Ok(counters)
    }

    fn fault(&self) -> Option<String> {
        let (left_out, paths) = (self.left_out.values().sum::<usize>(), self.options.paths);
        let crowded = || {
            format!(
                "the switch holds {paths} paths each way, and leaves {left_out} more unused: remove some, or \
                 raise `paths` under [tofino]"
            )
        };
        self.threads
            .readings
            .borrow()
            .faults
            .values()
            .next()
            .cloned()
            .or_else(|| (left_out > 0).then(crowded))
    }
}
