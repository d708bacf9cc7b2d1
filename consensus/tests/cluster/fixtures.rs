//! A store and a backup of every format so far, which every later release must open whole.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::{Value, json};
use tango_consensus::raft::{FORMAT, restore};
use tango_consensus::state::{
    Anchor, Cause, Checkpoint, Command, Holder, Path as Route, PeerChange, Record, Session,
};
use tango_wire::book::Slot;
use tango_wire::update::Assignment;
use tango_wire::{ClassId, EdgeTime, Identity, PathId, Secret, Signing, Statement, Tenure};

use crate::edge::{Gateway, files, key, lone, put};

const SECRET: &[u8] = b"two root secrets";

fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{format}"))
}

#[test]
fn every_format_opens_whole() {
    if env::var_os("TANGO_WRITE_FIXTURE").is_some() {
        write(&fixture(FORMAT));
    }
    for fixture in (1..=FORMAT).map(fixture) {
        let expected = fs::read(fixture.join("state.json")).expect("see docs/storage.md on fixtures");
        let expected: Value = serde_json::from_slice(&expected).unwrap();

        let copied = tempfile::tempdir().unwrap();
        for (path, bytes) in files(&fixture.join("store")) {
            let to = copied.path().join(path.strip_prefix(fixture.join("store")).unwrap());
            fs::create_dir_all(to.parent().unwrap()).unwrap();
            fs::write(to, bytes).unwrap();
        }
        let restored = tempfile::tempdir().unwrap();
        restore(restored.path(), &fs::read(fixture.join("backup")).unwrap(), &key(1)).unwrap();

        let mut undrained: Value = expected.clone();
        undrained["drained"] = json!([]);

        for (directory, expected) in [(copied, expected), (restored, undrained)] {
            let gateway = Gateway::open(lone(directory.path())).unwrap();
            gateway.until("its state", |status| status.caught_up);
            let state = gateway.state();
            assert_holds(&serde_json::to_value(&state).unwrap(), &expected, "state");
            let sessions: Vec<_> = state.peers.values().flat_map(|peer| peer.sessions.values()).collect();
            assert!(!sessions.is_empty());
            sessions.iter().for_each(|session| assert_eq!(**key(1).open(&session.secrets).unwrap(), *SECRET));
            gateway.commit(put("new", 1));
        }
    }
}

/// A later release may add fields, and may not lose or change one.
fn assert_holds(found: &Value, expected: &Value, place: &str) {
    match expected {
        Value::Object(fields) => {
            fields
                .iter()
                .for_each(|(name, field)| assert_holds(&found[name], field, &format!("{place}.{name}")));
        }
        _ => assert_eq!(found, expected, "{place}"),
    }
}

/// The store has a full state in its snapshot, and every kind of command both in its image and after it.
fn write(fixture: &Path) {
    fs::create_dir_all(fixture.parent().unwrap()).unwrap();
    fs::create_dir(fixture).expect("a fixture is never overwritten");
    let (first, store) = (tempfile::tempdir().unwrap(), fixture.join("store"));
    restore(&store, &use_everything(first.path(), "y").0, &key(1)).unwrap();
    use_everything(&store, "z");
    let (backup, state) = use_everything(&store, "w");
    fs::write(fixture.join("backup"), backup).unwrap();
    fs::write(fixture.join("state.json"), format!("{state}\n")).unwrap();
}

/// Returns a backup, and the state that is in it.
fn use_everything(state_dir: &Path, peer: &str) -> (Vec<u8>, Value) {
    let gateway = Gateway::open(lone(state_dir)).unwrap();
    gateway.until("its state", |status| status.caught_up);
    let tenure = || gateway.state().tenure();
    let holder = Holder { gateway: "x1".into(), incarnation: u64::MAX };
    gateway.commit(Command::Appoint { after: tenure(), holder, cold: peer == "y", cause: Cause::Start });
    gateway.commit(Command::Renew { after: tenure(), above: Tenure::new(40).unwrap() });
    gateway.commit(Command::Drain { gateway: "x2".into(), drained: true });
    gateway.commit(put("settings", json!({"edge": {"name": "é"}, "margin": 0.25})));
    gateway.commit(Command::AddPeer { name: "gone".into() });
    gateway.commit(Command::RemovePeer { id: gateway.state().peers["gone"].id });
    gateway.commit(Command::AddPeer { name: peer.into() });
    let id = gateway.state().peers[peer].id;
    let changes = every_change(tenure()).map(|change| (id, change)).into();
    gateway.commit(Command::ChangePeers { by: tenure(), changes });
    let made = (gateway.cluster.backup().unwrap(), serde_json::to_value(gateway.state()).unwrap());
    gateway.stop();
    made
}

fn every_change(tenure: Tenure) -> [PeerChange; 6] {
    let [ours, theirs] = [2, 3].map(|byte| Identity::new(Secret::new([byte; 32])));
    let (path, cursor) = (PathId::new(2).unwrap(), tenure.at(77).unwrap());
    let session = Session {
        remote: 9.into(),
        generation: 3,
        initiated_here: true,
        our_key: ours.public(),
        their_key: theirs.public(),
        signing: Signing::Book,
        slot: Slot::default(),
        secrets: key(1).seal(SECRET),
        created: EdgeTime::COLD_START,
        anchor: Anchor { lead: -5, confirmed: EdgeTime::COLD_START },
        sending: true,
        terms: 11,
    };
    let route = Route {
        source: "[2001:db8::1]:7400".parse().unwrap(),
        destination: "[2001:db8::2]:7400".parse().unwrap(),
        via: Some("192.0.2.1".parse().unwrap()),
        mtu: Some(1400),
        confirmed: true,
        circuit: Some("detour".into()),
    };
    let positions = BTreeMap::from([(path, cursor)]);
    [
        PeerChange::Sessions([(8.into(), session)].into()),
        PeerChange::Record(Record { statement: Statement::new(&theirs, tenure), author: theirs.public() }),
        PeerChange::Paths([(path, route)].into()),
        PeerChange::Assign(ClassId::DEFAULT, Assignment { path, index: cursor }),
        PeerChange::Profile(vec![1, 2, 3]),
        PeerChange::Checkpoint(Checkpoint {
            sent: positions.clone(),
            received: positions,
            update_index: cursor,
            control_nonce: cursor,
        }),
    ]
}
