//! The task over real Raft, with a dataplane that does nothing but report its trouble.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use tango_consensus::ClusterKey;
use tango_consensus::raft::{Cluster, Options};
use tango_consensus::state::Holder;
use tango_dataplane::{EdgeSetup, Error, Grant, Inbound, Outbound, PeerSetup, Route};
use tango_wire::{PathId, PeerId, Secret};

use super::*;
use crate::config::{Config, KeyFiles};
use crate::daemon::{Events, Role};

#[derive(Clone, Default)]
struct Troubled(Arc<Mutex<Option<String>>>);

impl Gate for Troubled {
    fn open(&self, _: Duration, _: Duration) -> Result<(), Error> {
        Ok(())
    }
}

impl Dataplane for Troubled {
    fn set_edge(&mut self, _: &EdgeSetup) -> Result<(), Error> {
        Ok(())
    }
    fn set_peer(&mut self, _: PeerId, _: &PeerSetup) -> Result<(), Error> {
        Ok(())
    }
    fn remove_peer(&mut self, _: PeerId) -> Result<(), Error> {
        Ok(())
    }
    fn set_clock(&mut self, _: i64) -> Result<(), Error> {
        Ok(())
    }
    fn set_grant(&mut self, _: Grant) -> Result<(), Error> {
        Ok(())
    }
    fn gate(&self) -> Arc<dyn Gate> {
        Arc::new(self.clone())
    }
    fn probe(&mut self, _: PeerId) -> Result<(), Error> {
        Ok(())
    }
    fn send(&mut self, _: &Route, _: &[u8]) -> Result<(), Error> {
        Ok(())
    }
    fn inbound(&mut self, _: PeerId) -> Result<BTreeMap<PathId, Inbound>, Error> {
        Ok(BTreeMap::new())
    }
    fn outbound(&mut self, _: PeerId) -> Result<BTreeMap<PathId, Outbound>, Error> {
        Ok(BTreeMap::new())
    }
    fn counters(&mut self) -> Result<BTreeMap<&'static str, u64>, Error> {
        Ok(BTreeMap::new())
    }
    fn fault(&self) -> Option<String> {
        self.0.lock().unwrap().clone()
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_fault_is_an_alarm_while_it_lasts_and_an_event_when_it_begins() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/example.toml");
    let (mut config, _) = Config::load(example.as_ref(), KeyFiles::Skip).unwrap();
    (config.gateway.identity, config.gateway.identity_file) = (Some(Secret::new([2; 32])), None);
    let (state_dir, key) = (tempfile::tempdir().unwrap(), ClusterKey::new(Secret::new([1; 32])));
    let options =
        Options { name: "x1".into(), state_dir: state_dir.path().into(), key: key.clone(), network: None };
    let wiring = Wiring {
        holder: Holder { gateway: "x1".into(), incarnation: 1 },
        cluster: Cluster::open(options).await.unwrap(),
        settings: watch::channel(None).1,
        role: watch::channel(Role::default()).1,
        serving: watch::channel(None).1,
        routing: watch::channel(None).1,
        events: Events::default(),
        config: Arc::new(config),
        key,
    };
    let channels = Channels {
        serving: watch::channel(None).0,
        from_peers: mpsc::channel(1).0,
        to_peers: mpsc::channel(1).1,
        passive: watch::channel(None).1,
    };
    let dataplane = Troubled::default();
    let opened = (Box::new(dataplane.clone()) as _, mpsc::channel(1).1);
    let (forwarding, _running) = start(&wiring, Some(opened), channels).unwrap();

    for (fault, events) in [(None, 0), (Some("a"), 1), (Some("b"), 1), (None, 1), (Some("a"), 2)] {
        *dataplane.0.lock().unwrap() = fault.map(Into::into);
        let alarm = fault.map(|fault| format!("the dataplane of x1 has a fault: {fault}"));
        assert_eq!(forwarding.local_view().await.alarms, Vec::from_iter(alarm));
        assert_eq!(wiring.events.subscribe().0.len(), events);
    }
}
