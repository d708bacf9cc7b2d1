//! The thread that talks to `bf_switchd`: it connects, writes editions and reads counters.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::pool::Edition;
use super::runtime::{Data, Description, Entries, Key, Switch};
use super::{Options, abi, tables};
use crate::Error;

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// Connecting empties the replay windows. By then every packet that they knew of is too late.
const RECONNECT_EVERY: Duration = Duration::from_secs(1);
const COUNT_EVERY: Duration = Duration::from_secs(1);
const COUNTERS: [&str; 2] = ["ingress_outcomes", "egress_outcomes"];

/// Counts connections. An order made for one is void on the next, whose chip has forgotten what it builds on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Run(u64);

pub(super) struct Order {
    pub run: Run,
    pub edition: Edition,
    /// Written first.
    pub cells: Vec<(Key, Data)>,
    pub entries: Entries,
}

pub(super) enum News {
    /// The tables are empty.
    Connected(Run),
    Lost(Error),
    Written {
        edition: Edition,
        /// Whether the registers were written.
        prepared: bool,
        /// Whether every table was that the layout and the lease rest on.
        sound: bool,
        outcome: Result<(), Error>,
    },
    /// What each counter has gained.
    Counted(BTreeMap<&'static str, u64>),
}

pub(super) fn check_version(description: &Description) -> Result<(), Error> {
    let versions = description.actions("exits").unwrap_or_default();
    let found =
        versions.iter().filter_map(|action| action.rsplit('.').next()).find(|it| it.starts_with("version_"));
    if found == Some(abi::VERSION) {
        return Ok(());
    }
    Err(Error(format!(
        "the switch runs {} of the pipeline, and this release drives {}: run `make tofino` in this release's \
         source, and restart bf_switchd with the result",
        found.unwrap_or("no version").replace('_', " "),
        abi::VERSION.replace('_', " ")
    )))
}

async fn connect(options: &Options) -> Result<Switch, Error> {
    let mut switch = Switch::connect(options.runtime, options.device, abi::PROGRAM).await?;
    check_version(switch.description())?;
    for table in tables::CLEARED {
        switch.clear(table).await?;
    }
    switch.set(&tables::message_limits()).await?;
    Ok(switch)
}

/// Returns when there can be no more orders.
pub(super) async fn serve(
    options: &Options,
    mut orders: mpsc::UnboundedReceiver<Order>,
    tell: impl Fn(News),
) {
    for run in (1..).map(Run) {
        let error = match connect(options).await {
            Ok(switch) => match write(options, switch, run, &mut orders, &tell).await {
                Some(error) => error,
                None => return,
            },
            Err(error) => error,
        };
        tell(News::Lost(error));
        sleep(RECONNECT_EVERY).await;
        if orders.is_closed() {
            return;
        }
    }
}

async fn write(
    options: &Options,
    mut switch: Switch,
    run: Run,
    orders: &mut mpsc::UnboundedReceiver<Order>,
    tell: &impl Fn(News),
) -> Option<Error> {
    let mut counts = match count(&mut switch).await {
        Ok(counts) => counts,
        Err(error) => return Some(error),
    };
    tell(News::Connected(run));
    let mut counted = Instant::now();
    loop {
        let order = timeout(LOOK_EVERY, orders.recv()).await;
        if !switch.is_connected() {
            return Some(Error(format!("bf_switchd at {} has gone: start it again", options.runtime)));
        }
        match order {
            Ok(None) => return None,
            Ok(Some(order)) if order.run == run => {
                let outcome = switch.set(&order.cells).await;
                let prepared = outcome.is_ok();
                let outcome = if prepared { switch.reconcile(&order.entries).await } else { outcome };
                let refusing = switch.refusing();
                let harmless =
                    !refusing.is_empty() && refusing.iter().all(|it| tables::DISPENSABLE.contains(it));
                let sound = outcome.is_ok() || (prepared && harmless);
                tell(News::Written { edition: order.edition, prepared, sound, outcome });
            }
            _ => {}
        }
        if counted.elapsed() >= COUNT_EVERY && orders.is_empty() {
            if let Ok(later) = count(&mut switch).await {
                let gain =
                    |(&name, &count): (&&'static str, &u64)| (name, count.saturating_sub(counts[name]));
                tell(News::Counted(later.iter().map(gain).collect()));
                counts = later;
            }
            counted = Instant::now();
        }
    }
}

async fn count(switch: &mut Switch) -> Result<BTreeMap<&'static str, u64>, Error> {
    let mut counts = BTreeMap::new();
    let cells = abi::OUTCOMES.iter().map(|&(outcome, _)| u32::from(outcome) + 1).max().unwrap_or(0);
    for table in COUNTERS {
        let packets = switch.count(table, cells).await?;
        for (outcome, name) in abi::OUTCOMES {
            *counts.entry(name).or_default() += packets.get(usize::from(outcome)).copied().unwrap_or(0);
        }
    }
    Ok(counts)
}
