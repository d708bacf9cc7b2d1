//! The shell around [`tango_consensus::succession`]: sockets, the gate and the floating addresses.

mod driver;
pub(crate) mod frames;
mod handle;
mod link_local;
mod links;
mod narration;
mod sockets;
pub(crate) mod switches;
#[cfg(test)]
mod tests;
mod timer;
mod transport;

use std::sync::{Arc, mpsc};

use anyhow::Context;
use driver::Driver;
pub use handle::{Failover, Moved, RequestError, View};
use tango_dataplane::Gate;
use tokio::sync::watch;

use crate::daemon::{Role, Wiring};

/// Above every ordinary process, and below the kernel's interrupt threads, which deliver the hellos.
const REAL_TIME_PRIORITY: i32 = 20;

/// Starts hellos on a thread of their own, and the rest on the calling runtime. A witness has no `gate`.
pub fn start(
    wiring: &Wiring,
    role: watch::Sender<Role>,
    gate: Option<Arc<dyn Gate>>,
) -> anyhow::Result<Failover> {
    let (handle, controls) = Failover::new(wiring);
    let (wiring, runtime) = (wiring.clone(), tokio::runtime::Handle::current());
    let (report, started) = mpsc::channel();
    let hellos = move || {
        let prepare = || {
            let own = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let driver = own.block_on(async { Driver::new(wiring, role, gate, controls, runtime) })?;
            anyhow::Ok((own, driver))
        };
        match prepare() {
            Ok((own, driver)) => {
                drop(report.send(Ok(())));
                enter_real_time();
                own.block_on(driver.run());
            }
            Err(error) => drop(report.send(Err(error))),
        }
    };
    std::thread::Builder::new()
        .name("hellos".into())
        .spawn(hellos)
        .context("can't start the hello thread")?;
    started.recv().context("the hello thread ended as it started")??;
    Ok(handle)
}

fn enter_real_time() {
    // SAFETY: `sched_param` holds only integers, for which zero is valid.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = REAL_TIME_PRIORITY;
    // SAFETY: the call only reads `parameters`, which outlives it. Id 0 is the calling thread.
    if unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, &parameters) } != 0
    {
        let cause = std::io::Error::last_os_error();
        tracing::warn!(
            "hellos run at ordinary priority ({cause}): grant CAP_SYS_NICE, or load may cause takeovers"
        );
    }
}
