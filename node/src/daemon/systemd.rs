//! Readiness and the watchdog, by the protocol of sd_notify(3). Without a service manager it does nothing.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, future, io, process};

use anyhow::Context;
use tokio::time::{sleep, timeout};

/// Several to a watchdog period, so that one late round kills nothing.
const ROUNDS: u32 = 4;

#[derive(Default)]
pub(super) struct Systemd {
    socket: Option<(UnixDatagram, SocketAddr)>,
    watchdog: Option<Duration>,
}

impl Systemd {
    pub(super) fn from_env() -> anyhow::Result<Self> {
        let Some(address) = env::var_os("NOTIFY_SOCKET") else { return Ok(Self::default()) };
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
        let watchdog =
            number("WATCHDOG_USEC").filter(|&micros| ours && micros > 0).map(Duration::from_micros);
        Self::new(&address, watchdog).with_context(|| format!("can't use NOTIFY_SOCKET, {address:?}"))
    }

    fn new(address: &OsStr, watchdog: Option<Duration>) -> io::Result<Self> {
        let address = match address.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(address)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket: Some((socket, address)), watchdog })
    }

    /// Ready means that the API answers. It can't mean a quorum, which needs the other members to start too.
    pub(super) fn ready(&self) {
        self.notify("READY=1");
    }

    pub(super) fn stopping(&self) {
        self.notify("STOPPING=1");
    }

    /// Feeds the watchdog for as long as the loops of both tasks come round to answer. Never returns.
    pub(super) async fn watch(&self, forwarding: impl AsyncFn(), failover: impl AsyncFn()) {
        let Some(period) = self.watchdog else { return future::pending().await };
        loop {
            tokio::join!(answer("forwarding", forwarding(), period), answer("failover", failover(), period));
            self.notify("WATCHDOG=1");
            sleep(period / ROUNDS).await;
        }
    }

    fn notify(&self, message: &str) {
        if let Some((socket, address)) = &self.socket
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            tracing::warn!("can't tell the service manager {message}: {error}");
        }
    }
}

/// Waits without limit, but names the task in the log before the watchdog fires.
async fn answer(task: &str, probe: impl Future<Output = ()>, period: Duration) {
    tokio::pin!(probe);
    if timeout(period / 2, &mut probe).await.is_err() {
        tracing::error!("the {task} task doesn't answer, so the watchdog is no longer fed");
        probe.await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::watch;

    use super::*;

    const PERIOD: Duration = Duration::from_millis(20);

    fn received(manager: &UnixDatagram) -> Vec<String> {
        let mut buffer = [0; 64];
        let next = || manager.recv(&mut buffer).ok().map(|n| String::from_utf8_lossy(&buffer[..n]).into());
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn an_abstract_socket_hears_of_the_start_and_the_stop() {
        let name = format!("tango-test-{:x}", rand::random::<u64>());
        let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        manager.set_nonblocking(true).unwrap();
        let systemd = Systemd::new(format!("@{name}").as_ref(), None).unwrap();
        systemd.ready();
        systemd.stopping();
        assert_eq!(received(&manager), ["READY=1", "STOPPING=1"]);
    }

    #[tokio::test]
    async fn the_watchdog_starves_while_either_task_hangs() {
        for hung in 0..2 {
            let directory = tempfile::tempdir().unwrap();
            let path = directory.path().join("notify");
            let manager = UnixDatagram::bind(&path).unwrap();
            manager.set_nonblocking(true).unwrap();
            let systemd = Systemd::new(path.as_os_str(), Some(PERIOD)).unwrap();
            let (hang, hanging) = watch::channel(Some(hung));
            let probe = async |task| drop(hanging.clone().wait_for(|hung| *hung != Some(task)).await);
            let manage = async {
                sleep(PERIOD * 3).await;
                assert_eq!(received(&manager), [""; 0]);
                hang.send_replace(None);
                let mut fed = Vec::new();
                while fed.len() < 2 {
                    sleep(PERIOD).await;
                    fed.extend(received(&manager));
                }
                assert!(fed.iter().all(|message| message == "WATCHDOG=1"));
            };
            tokio::select! {
                () = systemd.watch(async || probe(0).await, async || probe(1).await) => panic!("it returned"),
                fed = timeout(Duration::from_secs(60), manage) => fed.unwrap(),
            }
        }
    }
}
