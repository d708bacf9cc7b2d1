//! Many paced TCP flows from one host to another: some that last, and some that come and go.

use std::collections::{BTreeSet, VecDeque};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use socket2::{Domain, SockRef, Socket, Type};

use crate::process::raise_priority;
use crate::{Family, Lab};

const SEGMENT: [u8; 200] = [0; 200];
/// A brief flow lasts for this many others' starts, one of which comes with each round.
const BRIEF_FLOWS: usize = 40;
const DRAIN_EVERY: u32 = 10;
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Crowd {
    /// The source ports of the flows that last.
    pub ports: BTreeSet<u16>,
    pub server: SocketAddr,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Crowd {
    /// In each `round`, every flow sends a segment, one brief flow ends and another begins.
    pub fn start(
        lab: &Lab,
        (from, to): (&str, &str),
        family: Family,
        lasting: usize,
        round: Duration,
    ) -> Result<Self> {
        let (from, to) = (lab.topology().edge(from)?, lab.topology().edge(to)?);
        let listener =
            lab.namespace(&to.host())?.enter(|| Ok(TcpListener::bind((to.host_address(family), 0))?))?;
        SockRef::from(&listener).listen(1024)?;
        listener.set_nonblocking(true)?;
        let (server, host) = (listener.local_addr()?, lab.namespace(&from.host())?);
        // With a segment or two in flight and ACKs delayed, tail-loss probes would resend 0.4% on a short path.
        host.sysctl(&[("ipv4/tcp_early_retrans", "0")])?;
        let flows = host.enter(|| (0..lasting).map(|_| connect(server)).collect::<Result<Vec<_>>>())?;
        let ports = flows.iter().map(|flow| Ok(flow.local_addr()?.port())).collect::<Result<_>>()?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || host.enter(|| drive(&listener, &flows, round, &stopped)));
        Ok(Self { ports, server, stop, thread: Some(thread) })
    }

    /// Fails if a lasting flow has broken.
    pub fn finish(mut self) -> Result<()> {
        self.stop.store(true, Ordering::Relaxed);
        let thread = self.thread.take().context("it has finished already")?;
        thread.join().map_err(|_| anyhow!("the thread that sends panicked"))?
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Doesn't wait for the handshake.
fn connect(server: SocketAddr) -> Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(server), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_congestion(b"cubic")?;
    socket.set_tcp_user_timeout(Some(2 * PATIENCE))?;
    // Without lingering, no closing socket keeps a removed lab's namespace alive.
    socket.set_linger(Some(Duration::ZERO))?;
    match socket.connect(&server.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error).context("connecting"),
        _ => Ok(socket.into()),
    }
}

fn drive(listener: &TcpListener, lasting: &[TcpStream], round: Duration, stop: &AtomicBool) -> Result<()> {
    raise_priority();
    let (mut brief, mut accepted, mut sink) = (VecDeque::new(), Vec::new(), vec![0; 1 << 16]);
    let is_alive = |outcome: std::io::Result<usize>| {
        outcome.map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |count| count > 0)
    };
    for turn in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let began = Instant::now();
        brief.truncate(BRIEF_FLOWS - 1);
        brief.push_front(connect(listener.local_addr()?)?);
        for mut flow in lasting {
            ensure!(is_alive(flow.write(&SEGMENT)), "the flow from {} broke", flow.local_addr()?);
        }
        // One that fails is soon replaced.
        brief.iter().for_each(|mut flow| drop(flow.write(&SEGMENT)));
        while let Ok((flow, _)) = listener.accept() {
            flow.set_nonblocking(true)?;
            SockRef::from(&flow).set_linger(Some(Duration::ZERO))?;
            accepted.push((flow, began));
        }
        if turn % DRAIN_EVERY == 0 {
            // A flow whose reset was lost would otherwise stay for good.
            accepted.retain_mut(|(flow, heard)| {
                let outcome = flow.read(&mut sink);
                *heard = if outcome.is_ok() { began } else { *heard };
                is_alive(outcome) && began - *heard < PATIENCE
            });
        }
        std::thread::sleep(round.saturating_sub(began.elapsed()));
    }
    Ok(())
}
