//! One long-lived TCP connection, whose every byte is echoed and compared.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{Family, Lab, wait};

/// Several full-sized segments, so that a wrong MTU stalls the connection.
const CHUNK: usize = 4096;
const PAUSE: Duration = Duration::from_millis(10);
/// Long enough for a retransmission timer that has backed off through a long outage.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Progress {
    verified: AtomicU64,
    paused: AtomicBool,
    idle: AtomicBool,
    closed: AtomicBool,
    failure: OnceLock<String>,
}

/// Never reconnects: a reset or a wrong byte fails it for good.
pub struct Connection {
    progress: Arc<Progress>,
    sockets: [TcpStream; 2],
}

impl Connection {
    /// Connects the host of edge `from` to the host of edge `to`.
    pub fn open(lab: &Lab, from: &str, to: &str, family: Family) -> Result<Self> {
        let (from, to) = (lab.topology().edge(from)?, lab.topology().edge(to)?);
        let listener =
            lab.namespace(&to.host())?.enter(|| Ok(TcpListener::bind((to.host_address(family), 0))?))?;
        let address = listener.local_addr()?;
        let client = lab.namespace(&from.host())?.enter(|| {
            TcpStream::connect_timeout(&address, PATIENCE / 4)
                .with_context(|| format!("connecting to {address}"))
        })?;
        // This bounds `accept`, in case the last packet of the handshake never arrives.
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE / 4))?;
        let (server, _) = listener.accept().with_context(|| format!("accepting on {address}"))?;
        server.set_read_timeout(None)?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let connection =
            Self { progress: Arc::default(), sockets: [client.try_clone()?, server.try_clone()?] };
        let (echoing, driving) = (connection.progress.clone(), connection.progress.clone());
        std::thread::spawn(move || {
            echoing.note(std::io::copy(&mut &server, &mut &server).context("the server"))
        });
        std::thread::spawn(move || driving.note(driving.drive(client).context("the client")));
        Ok(connection)
    }

    /// How many bytes have gone there and come back intact.
    pub fn verified(&self) -> u64 {
        self.progress.verified.load(Ordering::Relaxed)
    }

    /// Waits until bytes sent after this call have come back, and returns [`Self::verified`].
    pub fn confirm_alive(&self) -> Result<u64> {
        self.progress.paused.store(false, Ordering::SeqCst);
        let target = self.verified() + 2 * CHUNK as u64;
        self.wait("the TCP connection to carry more", || self.verified() >= target)?;
        Ok(self.verified())
    }

    /// Leaves the connection open and idle until it is next confirmed.
    pub fn pause(&self) -> Result<()> {
        self.progress.paused.store(true, Ordering::SeqCst);
        self.wait("the TCP connection to fall idle", || self.progress.idle.load(Ordering::SeqCst))
    }

    fn wait(&self, what: &str, done: impl Fn() -> bool) -> Result<()> {
        wait::until(what, PATIENCE, || {
            ensure!(done() || self.progress.failure.get().is_some(), "it is stalled");
            Ok(())
        })?;
        match self.progress.failure.get() {
            Some(failure) => bail!("the TCP connection broke: {failure}"),
            None => Ok(()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.progress.closed.store(true, Ordering::SeqCst);
        for socket in &self.sockets {
            // Without lingering, no closing socket keeps a removed lab's namespace alive.
            let _ = socket2::SockRef::from(socket).set_linger(Some(Duration::ZERO));
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Progress {
    fn note<T>(&self, outcome: Result<T>) {
        if let Err(error) = outcome {
            self.failure.get_or_init(|| format!("{error:#}"));
        }
    }

    fn drive(&self, mut socket: TcpStream) -> Result<()> {
        let (mut random, mut sent, mut echoed) = (ChaCha8Rng::seed_from_u64(0), [0; CHUNK], [0; CHUNK]);
        while !self.closed.load(Ordering::SeqCst) {
            let paused = self.paused.load(Ordering::SeqCst);
            self.idle.store(paused, Ordering::SeqCst);
            if !paused {
                random.fill_bytes(&mut sent);
                socket.write_all(&sent)?;
                socket.read_exact(&mut echoed)?;
                ensure!(sent == echoed, "the echo differs from what was sent");
                self.verified.fetch_add(CHUNK as u64, Ordering::Relaxed);
            }
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }
}
