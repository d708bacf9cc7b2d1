//! Brings a daemon's live page out of its namespace.
//!
//! Bytes are copied between a socket on loopback here and one opened inside the namespace, so the lab's
//! network stays unconnected.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use socket2::SockRef;

use crate::Lab;

const DEFAULT_PORT: u16 = 7480;
const PATIENCE: Duration = Duration::from_secs(10);
const NOBODY: &str = "HTTP/1.1 503 Service Unavailable\r\nRefresh: 1\r\nContent-Type: text/plain\r\n\
    Connection: close\r\n\r\nNo daemon answers yet. This page tries again by itself.\n";

/// Serves until it is dropped.
pub struct Page {
    listener: TcpListener,
    address: SocketAddr,
}

struct Members {
    lab: Lab,
    names: Vec<String>,
}

impl Page {
    /// `name` is a member, or an edge for whichever of its members is alive. Port 0 takes a free one.
    pub fn serve(lab: &Lab, name: &str, port: u16) -> Result<Self> {
        let topology = lab.topology();
        let names = match topology.member(name) {
            Ok(_) => vec![name.to_owned()],
            Err(_) => topology.edge(name)?.members(),
        };
        let members = Arc::new(Members { lab: Lab::attach(lab.instance().clone())?, names });
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("listening on port {port} for the page"))?;
        let accepting = listener.try_clone()?;
        thread::spawn(move || {
            while let Ok((browser, _)) = accepting.accept() {
                let members = members.clone();
                // A connection that breaks is for the browser to report.
                thread::spawn(move || carry(&browser, members.connect()));
            }
        });
        Ok(Self { address: listener.local_addr()?, listener })
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // On Linux this fails the `accept` in progress, which ends its thread.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

impl Members {
    /// The daemon that has run the longest has the most history.
    fn connect(&self) -> Option<TcpStream> {
        let mut running: Vec<_> =
            self.names.iter().filter_map(|name| Some((self.started(name)?, name))).collect();
        running.sort();
        running.into_iter().find_map(|(_, name)| self.lab.connect_web(name).ok())
    }

    /// In clock ticks since boot: field 22 of the process's `stat`.
    fn started(&self, member: &str) -> Option<u64> {
        let pid = *self.lab.daemon_pids(member).ok()?.first()?;
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        stat.rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()
    }
}

impl Lab {
    /// A connection to the port on which a member serves its page and metrics.
    pub fn connect_web(&self, member: &str) -> Result<TcpStream> {
        let config: toml::Table = fs::read_to_string(self.config_path(member))?.parse()?;
        let listen = config.get("web").and_then(|web| web.get("listen")?.as_str()?.parse().ok());
        let address = listen.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT)));
        let stream = self.namespace(member)?.enter(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?))?;
        // The kernel accepts connections for a frozen daemon too.
        ensure!(!self.is_frozen(member), "{member} is frozen");
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(stream)
    }
}

fn carry(mut browser: &TcpStream, daemon: Option<TcpStream>) -> io::Result<()> {
    browser.set_read_timeout(Some(PATIENCE))?;
    browser.set_write_timeout(Some(PATIENCE))?;
    let Some(daemon) = &daemon else {
        // Closing with the request unread would reset the connection.
        return browser.read(&mut [0; 8192]).and_then(|_| browser.write_all(NOBODY.as_bytes()));
    };
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let copied = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Write).and(copied.map(drop))
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(browser, daemon));
        copy(daemon, browser)
    })
}
