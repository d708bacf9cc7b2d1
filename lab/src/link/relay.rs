//! The relay process: takes requests on a socket, sets up diversions and tells the pump.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::divert::Diversion;
use super::pump::{self, Order};
use super::{Change, Impairment, LaneId, Request};
use crate::Lab;

struct Lane {
    diversion: Diversion,
    impairment: Impairment,
    since: Instant,
    opened: bool,
    engaged: bool,
}

struct Relay<'a> {
    lab: &'a Lab,
    lanes: HashMap<LaneId, Lane>,
    orders: Sender<Order>,
    bell: Arc<EventFd>,
}

/// Serves a lab's links until the process is killed.
pub fn serve(lab: &Lab) -> Result<()> {
    let listener = UnixListener::bind(super::socket(lab)).context("binding the relay's socket")?;
    let (orders, inbox) = channel();
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
    let mut relay = Relay { lab, lanes: HashMap::new(), orders, bell: bell.clone() };
    std::thread::spawn(move || {
        if let Err(error) = pump::run(&inbox, &bell) {
            eprintln!("the pump stopped: {error:#}");
        }
    });
    for stream in listener.incoming() {
        if let Err(error) = relay.answer(&stream?) {
            eprintln!("a request went unanswered: {error:#}");
        }
    }
    Ok(())
}

impl Relay<'_> {
    fn answer(&mut self, mut stream: &UnixStream) -> Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        let mut line = String::new();
        BufReader::new(stream).read_line(&mut line)?;
        let Request { lanes, change } = serde_json::from_str(&line)?;
        let outcome = lanes.into_iter().try_for_each(|lane| self.apply(lane, &change));
        let answer = serde_json::to_string(&outcome.map_err(|error| format!("{error:#}")))?;
        Ok(stream.write_all(format!("{answer}\n").as_bytes())?)
    }

    fn apply(&mut self, (index, side): LaneId, change: &Change) -> Result<()> {
        let topology = self.lab.topology();
        let link = topology.links.get(index).filter(|_| side < 2).context("there is no such link")?;
        let namespace = self.lab.namespace(&topology.holder(&link.ends[side]))?;
        let lane = self.lanes.entry((index, side)).or_insert_with(|| Lane {
            diversion: Diversion::new(namespace, link.interface(side), index),
            impairment: Impairment::default(),
            since: Instant::now(),
            opened: false,
            engaged: false,
        });
        lane.impairment = lane.impairment.changed(lane.since.elapsed(), &link.impairments[side], change);
        let wanted = !lane.impairment.is_plain();
        let ends = (wanted && !lane.opened).then(|| lane.diversion.open()).transpose()?;
        lane.opened |= wanted;
        lane.since = Instant::now();
        let (impairment, since) = (lane.impairment.clone(), lane.since);
        let order = Order { lane: (2 * index + side) as u64, ends, impairment, since, seed: change.seed };
        self.orders.send(order).map_err(|_| anyhow!("the relay's pump has stopped"))?;
        self.bell.write(1)?;
        match (lane.engaged, wanted) {
            (false, true) => lane.diversion.engage()?,
            (true, false) => lane.diversion.release()?,
            _ => {}
        }
        lane.engaged = wanted;
        Ok(())
    }
}
