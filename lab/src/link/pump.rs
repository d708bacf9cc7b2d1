//! The one real-time thread that holds every delayed frame until it is due.

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;
use std::os::fd::AsFd;
use std::sync::mpsc::Receiver;
use std::time::Instant;

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::divert::Ends;
use super::misbehaviour::{Meddler, Overheard};
use super::{Impairment, frame};
use crate::process::become_punctual;

/// A lane that holds this much drops what comes next, like a full router buffer.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// Frames read from one tap before the due ones are sent again.
const BATCH: usize = 32;
const ORDERS: u64 = u64::MAX;
const REAL_TIME_PRIORITY: libc::c_int = 20;

pub(super) struct Order {
    pub lane: u64,
    /// Comes with a lane's first order.
    pub ends: Option<Ends>,
    pub impairment: Impairment,
    pub since: Instant,
    pub seed: Option<u64>,
}

struct Lane {
    ends: Ends,
    impairment: Impairment,
    since: Instant,
    random: ChaCha8Rng,
    /// Sent strictly from the front, which is what keeps the order when the delay falls.
    queue: VecDeque<(Instant, Vec<u8>)>,
    queued_bytes: usize,
    meddler: Option<Meddler>,
}

/// Runs until an error. `bell` is rung after each order is sent.
pub(super) fn run(orders: &Receiver<Order>, bell: &EventFd) -> Result<()> {
    if let Err(error) = become_punctual(REAL_TIME_PRIORITY) {
        eprintln!("no real-time priority ({error}): delays are less exact on a busy machine");
    }
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(bell, EpollEvent::new(EpollFlags::EPOLLIN, ORDERS))?;
    let mut lanes = BTreeMap::<u64, Lane>::new();
    let (mut events, mut buffer) = ([EpollEvent::empty(); 64], vec![0; 1 << 16]);
    let mut overheard = Overheard::default();
    loop {
        let next = lanes.values_mut().filter_map(|lane| lane.send_due(&overheard)).min();
        // epoll_wait counts in milliseconds, and ppoll in nanoseconds.
        let timeout = next.map(|due| due.saturating_duration_since(Instant::now()).into());
        match ppoll(&mut [PollFd::new(epoll.0.as_fd(), PollFlags::POLLIN)], timeout, None) {
            Ok(0) | Err(Errno::EINTR) => continue,
            other => other?,
        };
        let ready = epoll.wait(&mut events, EpollTimeout::ZERO)?;
        for event in &events[..ready] {
            if let Some(lane) = lanes.get_mut(&event.data()) {
                lane.receive(&mut buffer, &mut overheard);
            } else {
                bell.read()?;
                orders.try_iter().try_for_each(|order| obey(order, &mut lanes, &epoll))?;
                overheard.listen(lanes.values().any(|lane| lane.meddler.is_some()));
            }
        }
    }
}

fn obey(order: Order, lanes: &mut BTreeMap<u64, Lane>, epoll: &Epoll) -> Result<()> {
    let Order { lane: id, ends, impairment, since, seed } = order;
    let random = |seed| {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(id);
        random
    };
    if let Some(ends) = ends {
        epoll.add(&ends.tap, EpollEvent::new(EpollFlags::EPOLLIN, id))?;
        let random = random(seed.unwrap_or_default());
        let (queue, meddler) = (VecDeque::new(), impairment.misbehaviour.map(Meddler::new));
        lanes.insert(id, Lane { ends, impairment, since, random, queue, queued_bytes: 0, meddler });
    } else if let Some(lane) = lanes.get_mut(&id) {
        if lane.impairment.misbehaviour != impairment.misbehaviour {
            lane.meddler = impairment.misbehaviour.map(Meddler::new);
        }
        (lane.impairment, lane.since) = (impairment, since);
        if let Some(seed) = seed {
            lane.random = random(seed);
        }
    }
    Ok(())
}

impl Lane {
    fn receive(&mut self, buffer: &mut [u8], overheard: &mut Overheard) {
        for _ in 0..BATCH {
            let Ok(length) = self.ends.tap.read(buffer) else { return };
            let (now, frame, link) = (Instant::now(), &buffer[..length], &self.impairment);
            overheard.note(frame);
            if self.meddler.as_ref().is_some_and(|meddler| meddler.favours(frame)) {
                let _ = self.ends.wire.send(frame);
                continue;
            }
            let doomed =
                link.cut || self.queued_bytes > MAX_QUEUED_BYTES || self.random.random::<f64>() < link.loss;
            if doomed && !frame::is_spared(frame) {
                continue;
            }
            let delay = link.delay_at(now - self.since) + link.jitter.mul_f64(self.random.random());
            self.queue.push_back((now + delay, frame.to_vec()));
            self.queued_bytes += length;
        }
    }

    /// Sends what is due, and says when the next frame is.
    fn send_due(&mut self, overheard: &Overheard) -> Option<Instant> {
        while let Some((_, frame)) = self.queue.pop_front_if(|(due, _)| *due <= Instant::now()) {
            self.queued_bytes -= frame.len();
            let meddled = self.meddler.as_mut().and_then(|m| m.meddle(&frame, overheard, &mut self.random));
            for frame in meddled.as_deref().unwrap_or(std::slice::from_ref(&frame)) {
                // An interface that is down or full loses the frame, as a wire would.
                let _ = self.ends.wire.send(frame);
            }
        }
        self.queue.front().map(|(due, _)| *due)
    }
}
