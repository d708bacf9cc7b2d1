//! Stores and backups that must be refused, and left as they were.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tango_consensus::raft::{OpenError, Options, restore};
use tango_wire::Secret;
use tempfile::TempDir;

use crate::edge::{Gateway, files, in_memory, key, lone, put};

const COMMITS: u64 = 20;

/// Stopped cleanly, with "a" written [`COMMITS`] times.
fn store() -> TempDir {
    let directory = TempDir::new().unwrap();
    let gateway = Gateway::open(lone(directory.path())).unwrap();
    (1..=COMMITS).for_each(|i| gateway.write_once("a", i));
    gateway.stop();
    directory
}

fn data_file(directory: &Path) -> PathBuf {
    files(directory).into_keys().find(|path| path.ends_with("db")).unwrap()
}

#[track_caller]
fn refusal(options: Options) -> OpenError {
    let (directory, before) = (options.state_dir.clone(), files(&options.state_dir));
    let error = Gateway::open(options).err().expect("it was opened");
    assert!(files(&directory) == before, "the store was changed before: {error}");
    error
}

#[test]
fn another_members_store_another_key_and_a_newer_format_are_refused() {
    let store = store();
    let options = lone(store.path());
    let error = refusal(Options { name: "x2".into(), ..options.clone() });
    assert!(error.to_string().contains("belongs to x1, not to x2"), "{error}");
    assert!(matches!(refusal(Options { key: key(2), ..options.clone() }), OpenError::WrongKey(_)));
    fs::write(store.path().join("head"), "tango store 999\nwho knows").unwrap();
    assert!(matches!(refusal(options), OpenError::Newer { found: 999, .. }));
}

#[test]
fn a_second_daemon_is_refused() {
    let store = store();
    let first = Gateway::open(lone(store.path())).unwrap();
    assert!(matches!(Gateway::open(lone(store.path())), Err(OpenError::InUse(_))));
    let backup = first.cluster.backup().unwrap();
    assert!(matches!(restore(store.path(), &backup, &key(1)), Err(OpenError::InUse(_))));
    first.commit(put("b", 1));
}

#[test]
fn a_store_passes_from_a_former_key_to_the_new() {
    let store = store();
    let both = key(2).with_former(Secret::new([1; 32]));
    Gateway::open(Options { key: both, ..lone(store.path()) }).unwrap().stop();
    assert!(matches!(refusal(lone(store.path())), OpenError::WrongKey(_)));
    let gateway = Gateway::open(Options { key: key(2), ..lone(store.path()) }).unwrap();
    assert_eq!(gateway.get("a"), Some(json!(COMMITS)));
}

#[test]
fn missing_parts_are_damage_and_not_a_fresh_start() {
    let harms: [fn(&Path); 5] = [
        |store| fs::remove_file(store.join("head")).unwrap(),
        |store| fs::write(store.join("head"), "").unwrap(),
        |store| fs::remove_file(data_file(store)).unwrap(),
        |store| fs::write(data_file(store), "").unwrap(),
        |store| fs::remove_dir_all(data_file(store).parent().unwrap()).unwrap(),
    ];
    for harm in harms {
        let store = store();
        harm(store.path());
        assert!(matches!(refusal(lone(store.path())), OpenError::Damaged { .. }));
    }
}

#[test]
fn a_changed_or_shortened_file_is_refused_unless_nothing_was_lost() {
    let store = store();
    let intact = files(store.path());
    let mut refused = 0;
    for (path, bytes) in &intact {
        let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        // The first bytes are sled's segment header, which it trusts most.
        for at in (0..used).step_by(used / 40 + 1).chain([4, 12, 24, used - 1]).filter(|at| *at < used) {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x90;
            for harmed in [&flipped[..], &bytes[..at]] {
                let copy = in_memory();
                for (file, contents) in &intact {
                    let to = copy.path().join(file.strip_prefix(store.path()).unwrap());
                    fs::create_dir_all(to.parent().unwrap()).unwrap();
                    fs::write(to, if file == path { harmed } else { contents }).unwrap();
                }
                let before = files(copy.path());
                match Gateway::open(lone(copy.path())) {
                    Ok(gateway) => assert_eq!(gateway.state().version("a"), COMMITS, "{path:?} at {at}"),
                    Err(error) => {
                        assert!(matches!(error, OpenError::Damaged { .. }), "{path:?} at {at}: {error}");
                        assert!(files(copy.path()) == before, "{path:?} at {at}");
                        refused += 1;
                    }
                }
            }
        }
    }
    assert!(refused > 100, "only {refused} were refused");
}

#[test]
fn a_write_that_was_never_acknowledged_may_be_cut_anywhere() {
    let directory = TempDir::new().unwrap();
    let gateway = Gateway::open(lone(directory.path())).unwrap();
    gateway.commit(put("a", 1));
    let start = fs::read(data_file(directory.path())).unwrap().len();
    let head = fs::read(directory.path().join("head")).unwrap();
    gateway.commit(put("torn", "x".repeat(20_000)));
    let after = files(directory.path());
    let data = &after[&data_file(directory.path())];
    assert!(data.len() > start + 20_000);

    for end in (start..data.len() - 3000).step_by(1500) {
        let copy = TempDir::new().unwrap();
        for (file, contents) in &after {
            let to = copy.path().join(file.strip_prefix(directory.path()).unwrap());
            fs::create_dir_all(to.parent().unwrap()).unwrap();
            fs::write(to, contents).unwrap();
        }
        fs::write(copy.path().join("head"), &head).unwrap();
        fs::write(data_file(copy.path()), &data[..end]).unwrap();
        let gateway = Gateway::open(lone(copy.path())).unwrap();
        gateway.until("its state", |status| status.caught_up);
        assert_eq!(gateway.get("a"), Some(json!(1)));
        assert!(end > start + 19_000 || gateway.get("torn").is_none());
    }
}

#[test]
fn a_bad_backup_is_refused_before_anything_is_written() {
    let store = store();
    let gateway = Gateway::open(lone(store.path())).unwrap();
    let backup = gateway.cluster.backup().unwrap();
    gateway.stop();

    let target = store.path().join("new");
    let changed = String::from_utf8(backup.clone()).unwrap().replace("\"value\":20", "\"value\":21");
    for bad in [changed.as_bytes(), &backup[..backup.len() - 1], b"", b"[gateway]\n"] {
        assert!(matches!(restore(&target, bad, &key(1)), Err(OpenError::BadBackup(_))));
    }
    assert!(matches!(restore(&target, b"tango backup 999\n", &key(1)), Err(OpenError::Newer { .. })));
    assert!(matches!(restore(&target, &backup, &key(2)), Err(OpenError::WrongKey(_))));
    assert!(!target.exists());

    let before = files(store.path());
    assert!(matches!(restore(store.path(), &backup, &key(1)), Err(OpenError::Occupied(_))));
    assert!(files(store.path()) == before);
}
