//! The shell around [`tango_passive`]: GoBGP's routes, the replicated slots, the kernel and the solver's thread.

mod describe;
pub(crate) mod documents;
mod driver;
mod routes;

use std::sync::Arc;
use std::time::Duration;

use tango_passive::kernel::Selector;
use tango_proto::admin::PassiveStatus;
use tokio::sync::watch;

use self::driver::Driver;
use crate::config::Settings;
use crate::daemon::Wiring;

const RETRY: Duration = Duration::from_secs(5);

/// `None` while passive steering is off. A standby's has only its problems.
pub(crate) type Published = Option<Arc<PassiveStatus>>;

/// Nothing is loaded until the settings have a `[passive]` section.
pub(crate) fn start(wiring: &Wiring) -> watch::Receiver<Published> {
    let (publish, published) = watch::channel(None);
    if !wiring.config.gateway.witness {
        tokio::spawn(run(wiring.clone(), publish));
    }
    published
}

async fn run(wiring: Wiring, publish: watch::Sender<Published>) {
    Selector::detach_stale(&wiring.config.gateway.lan);
    let mut settings = wiring.settings.clone();
    let passive = |settings: &Option<Arc<Settings>>| settings.as_ref()?.passive.clone();
    while let Ok(Some(first)) =
        settings.wait_for(|held| passive(held).is_some()).await.map(|held| passive(&held))
    {
        match tokio::task::block_in_place(|| Driver::open(&wiring, first)) {
            Ok(driver) => driver.run(&publish).await,
            Err(problem) => {
                let problems = vec![format!("passive steering can't start: {problem}")];
                let status =
                    Some(Arc::new(PassiveStatus { problems: problems.clone(), ..Default::default() }));
                if publish.send_replace(status.clone()) != status {
                    wiring.events.emit("passive_problem", None, problems.concat());
                }
                tokio::time::sleep(RETRY).await;
            }
        }
        if passive(&settings.borrow()).is_none() {
            publish.send_replace(None);
            let state = wiring.cluster.state().borrow().clone();
            if wiring.role.borrow().active {
                // Whatever stays is inert, and goes when passive steering is next on.
                let _ = wiring.cluster.propose(documents::clear(&state)).await;
            }
        }
    }
}
