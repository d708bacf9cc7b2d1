//! A steady stream of numbered UDP datagrams from one host to another.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use super::udp::{receive_stamped, udp_socket};
use super::{Record, Sample};
use crate::process::become_punctual;
use crate::{Family, Lab, wait};

/// How long a packet may be on its way before it counts as lost.
const IN_FLIGHT: Duration = Duration::from_millis(400);
/// Below the link relay's.
const REAL_TIME_PRIORITY: libc::c_int = 10;
const NUMBER_BYTES: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct StreamOptions {
    pub family: Family,
    /// Packets a second.
    pub rate: u32,
    /// Of the UDP payload.
    pub size: usize,
    /// The destination port. 0 picks a free one.
    pub port: u16,
    pub dscp: u8,
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self { family: Family::V4, rate: 1000, size: 64, port: 0, dscp: 0 }
    }
}

#[derive(Default)]
struct Shared {
    record: Mutex<Record>,
    stop_sending: AtomicBool,
    stop_receiving: AtomicBool,
}

/// Runs until it is finished or dropped.
pub struct Stream(Arc<Shared>);

impl Stream {
    /// Starts sending from the host of edge `from` to the host of edge `to`.
    pub fn start(lab: &Lab, from: &str, to: &str, options: StreamOptions) -> Result<Self> {
        let sender = udp_socket(lab, from, options.family, 0)?;
        Self::between(sender, udp_socket(lab, to, options.family, options.port)?, options)
    }

    /// `receiver` is a [`udp_socket`], and `sender` may be anywhere.
    pub(crate) fn between(sender: UdpSocket, receiver: UdpSocket, options: StreamOptions) -> Result<Self> {
        ensure!(
            options.rate > 0 && options.size >= NUMBER_BYTES,
            "a stream needs a rate, and 8 bytes a packet"
        );
        let traffic_class = u32::from(options.dscp) << 2;
        match options.family {
            Family::V4 => SockRef::from(&sender).set_tos_v4(traffic_class)?,
            Family::V6 => SockRef::from(&sender).set_tclass_v6(traffic_class)?,
        }
        setsockopt(&receiver, sockopt::RcvBufForce, &(16 << 20))?;
        receiver.set_read_timeout(Some(Duration::from_millis(50)))?;
        let (shared, target) = (Arc::<Shared>::default(), receiver.local_addr()?);
        let (sending, receiving) = (shared.clone(), shared.clone());
        std::thread::spawn(move || receiving.receive(&receiver, options.size));
        std::thread::spawn(move || sending.send(&sender, target, options));
        Ok(Self(shared))
    }

    /// The record so far. Packets that are still on their way look lost.
    pub fn snapshot(&self) -> Record {
        self.0.record().clone()
    }

    /// Lets `duration` pass, and returns what became of the packets sent in it.
    pub fn watch(&self, duration: Duration) -> Result<Record> {
        self.since(Instant::now(), duration)
    }

    /// Lets `more` pass, and returns what became of the packets sent from `start` until then.
    pub fn since(&self, start: Instant, more: Duration) -> Result<Record> {
        wait::sleep(more)?;
        let end = Instant::now();
        loop {
            let record = self.0.record().between(start, end);
            if record.lost() == 0 || end.elapsed() > IN_FLIGHT {
                return Ok(record);
            }
            wait::sleep(IN_FLIGHT / 10)?;
        }
    }

    /// Waits until a packet sent after this call has arrived.
    pub fn wait_flowing(&self, limit: Duration) -> Result<()> {
        let from = self.0.record().sent();
        wait::until("the stream to flow", limit, || {
            ensure!(
                self.0.record().samples[from..].iter().any(|sample| sample.copies > 0),
                "nothing arrives"
            );
            Ok(())
        })
    }

    /// Stops sending, and waits for the packets on their way.
    pub fn finish(self) -> Result<Record> {
        self.0.stop_sending.store(true, Ordering::Relaxed);
        wait::sleep(IN_FLIGHT)?;
        Ok(self.snapshot())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.0.stop_sending.store(true, Ordering::Relaxed);
        self.0.stop_receiving.store(true, Ordering::Relaxed);
    }
}

impl Shared {
    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, socket: &UdpSocket, target: SocketAddr, options: StreamOptions) {
        // Where this is refused, a busy machine lowers the rate.
        let _ = become_punctual(REAL_TIME_PRIORITY);
        let (interval, mut due) = (Duration::from_secs(1) / options.rate, Instant::now());
        for number in (0..).take_while(|_| !self.stop_sending.load(Ordering::Relaxed)) {
            let payload = payload(number, options.size);
            let mut record = self.record();
            record.samples.push(Sample { sent: Instant::now(), delay: None, copies: 0, overtaken: false });
            drop(record);
            // A packet that the host can't send is lost like any other.
            let _ = socket.send_to(&payload, target);
            // After a stall the stream resumes at its rate, without a burst to catch up.
            due = (due + interval).max(Instant::now());
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
    }

    fn receive(&self, socket: &UdpSocket, size: usize) {
        // The sender waits for this thread whenever it holds the record.
        let _ = become_punctual(REAL_TIME_PRIORITY);
        let (mut buffer, mut highest) = (vec![0; size + 1], 0);
        while !self.stop_receiving.load(Ordering::Relaxed) {
            let Some((length, arrived)) = receive_stamped(socket, &mut buffer) else { continue };
            let datagram = &buffer[..length];
            let number = datagram.first_chunk().map(|bytes| u64::from_be_bytes(*bytes));
            let number = number.filter(|&number| datagram == payload(number, size));
            let mut record = self.record();
            match number.and_then(|number| Some((number, record.samples.get_mut(number as usize)?))) {
                Some((number, sample)) => {
                    sample.copies += 1;
                    if sample.copies == 1 {
                        sample.delay = Some(arrived.saturating_duration_since(sample.sent));
                        sample.overtaken = number < highest;
                    }
                    highest = highest.max(number);
                }
                None => record.corrupt += 1,
            }
        }
    }
}

fn payload(number: u64, size: usize) -> Vec<u8> {
    let mut bytes = number.to_be_bytes().repeat(size.div_ceil(NUMBER_BYTES));
    bytes.truncate(size);
    bytes
}
