//! An edge that offers transit to a peer and holds circuits through it, and takes whatever that peer might send.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde_json::json;
use tango_consensus::ClusterKey;
use tango_proto::peer::transit::Body;
use tango_wire::{Cursor, EdgeTime, PathId, PeerId, PublicKey, Secret};

use super::{Neighbour, Scene, Waypoints};
use crate::config::Settings;
use crate::peering::{Link, Plan, Survey};

const BETWEEN_MESSAGES: Duration = Duration::from_millis(400);

static PLANS: LazyLock<[Arc<Plan>; 2]> = LazyLock::new(|| {
    let peer = |name, number| {
        let (prefixes, endpoints) = (format!("198.18.{number}.0/24"), format!("192.0.2.{number}"));
        let key = PublicKey([number; 32]);
        json!({ "name": name, "public_key": key, "prefixes": prefixes, "endpoints": endpoints, "auto_circuits": 1 })
    };
    let settings = serde_json::from_value::<Settings>(json!({
        "edge": { "name": "x", "prefixes": "198.18.1.0/24", "endpoints": "192.0.2.1" },
        "peer": [peer("w", 2), peer("y", 3)],
        "transit": [{ "peers": "w", "between": ["w", "y"], "rate": "1Mbit/s" }],
    }));
    let settings = Arc::new(settings.expect("the fixture is valid"));
    [0, 1].map(|at| Arc::new(Plan::new(settings.clone(), settings.peers[at].clone(), &[], Ok(None))))
});

pub(crate) fn messages(messages: impl Iterator<Item = (Cursor, Body)>) {
    let neighbour = |(id, plan): (u32, &Arc<Plan>)| {
        let (path, ingress, delay) = (PathId::ORDINARY, plan.peer.endpoints[0], Some(Duration::ZERO));
        let links = vec![Link { path, ingress, up: true, delay, loss: 0.0, as_path: None }];
        let survey = Survey { links, ..Survey::default() };
        (plan.peer.name.clone(), Neighbour { id: PeerId(id), plan: plan.clone(), survey })
    };
    let mut scene = Scene {
        now: EdgeTime::COLD_START,
        settings: PLANS[0].settings.clone(),
        key: ClusterKey::new(Secret::new([3; 32])),
        peers: (0..).zip(&*PLANS).map(neighbour).collect(),
    };
    let mut waypoints = Waypoints::default();
    for (nonce, message) in messages {
        scene.now = scene.now + BETWEEN_MESSAGES;
        waypoints.hear("w".into(), nonce, message);
        waypoints.poll(&scene, &BTreeMap::new());
        waypoints.segments(&scene);
        waypoints.circuits(&scene);
        waypoints.transit(&scene);
        waypoints.atlas(&scene);
    }
}
