//! The fuzz targets. Each gives its input to a group of parsers, and a panic is a finding.
//!
//! Where a checksum or a MAC guards a parser, the input is also tried with a right one.

mod frame;
mod kernel;

use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use tango_bgp_adapter::catalogue::Catalogue;
use tango_consensus::state::{Command, State};
use tango_consensus::succession::{Message, Signer};
use tango_consensus::{ClusterKey, raft};
use tango_lab::Topology;
use tango_lab::link::Schedule;
use tango_lab::sim::Graph;
use tango_node::config::{Config, Invitation, KeyFiles, Settings, text};
use tango_node::fuzzing;
use tango_wire::{DirectionKeys, HEADER_LEN, Header, PublicKey, Secret, control, update};
use tempfile::TempDir;

pub type Target = fn(&[u8]);

/// Each has its seeds in `seeds/NAME/`.
pub const TARGETS: [(&str, Target); 10] = [
    ("kernel", kernel::packet),
    ("frame", frame::frame),
    ("switch", tango_dataplane::tofino::fuzzing::switch),
    ("packet", packet),
    ("control", fuzzing::control),
    ("bgp", bgp),
    ("cluster", cluster),
    ("config", config),
    ("capture", fuzzing::capture),
    ("lab", lab),
];

thread_local! {
    static SCRATCH: TempDir = TempDir::new().expect("a temporary directory can be made");
    static KEYS: DirectionKeys = DirectionKeys::derive(Secret::new([1; 32]));
}

fn scratch(name: &str) -> PathBuf {
    SCRATCH.with(|directory| directory.path().join(name))
}

fn as_file(bytes: &[u8]) -> PathBuf {
    let path = scratch("input");
    std::fs::write(&path, bytes).expect("the temporary directory is writable");
    path
}

/// Headers, handshakes, route updates, the control envelope, ARP and neighbour discovery.
fn packet(bytes: &[u8]) {
    fuzzing::neighbour_frame(bytes);
    let Ok((header, body)) = Header::parse(bytes) else { return };
    assert_eq!(header.encode(), bytes[..HEADER_LEN]);
    KEYS.with(|keys| {
        assert_eq!(control::open(keys, &header, body), None, "a forged message opened");
        assert!(update::open(keys, &header).is_none(), "a forged route update opened");
    });
    fuzzing::packet(bytes);
}

/// A tenant's or a lender's BGP messages, and the paths of GoBGP's table.
fn bgp(bytes: &[u8]) {
    tango_tenancy::fuzzing::read_message(bytes);
    tango_bgp_adapter::gobgp::fuzzing::read_path(bytes);
}

/// Hellos, claims, backups, and the records, state and commands that a store holds.
fn cluster(bytes: &[u8]) {
    let signer = Signer::new(&Secret::new([1; 32]), b"cluster");
    assert!(signer.verify(bytes).is_err(), "a forged hello verified");
    if let Ok(message) = serde_json::from_slice::<Message>(bytes) {
        assert_eq!(signer.verify(&signer.sign(&message)), Ok(message));
    }
    if let Ok(command) = serde_json::from_slice::<Command>(bytes) {
        let _ = State::default().apply(command);
    }
    let body = bytes.splitn(3, |&byte| byte == b'\n').last().unwrap_or_default();
    let sum: String = Sha256::digest(body).iter().map(|byte| format!("{byte:02x}")).collect();
    let summed = |kind| [format!("tango {kind} {}\n{sum}\n", raft::FORMAT).as_bytes(), body].concat();
    let key = ClusterKey::new(Secret::new(*b"no seed is sealed under this key"));
    for kind in ["store", "image", "changes"] {
        raft::read_record(&summed(kind), &key);
    }
    for backup in [bytes, &summed("backup")] {
        assert!(raft::restore(&scratch("state"), backup, &key).is_err(), "a foreign backup was restored");
    }
}

/// Config files, invitations, keys and community catalogues.
fn config(bytes: &[u8]) {
    let packed = URL_SAFE_NO_PAD.encode([bytes, &crc32fast::hash(bytes).to_be_bytes()].concat());
    if let Ok(invitation) = format!("tango1:{packed}").parse::<Invitation>() {
        assert_eq!(invitation.to_string().parse().ok(), Some(invitation));
    }
    let file = as_file(bytes);
    let Ok(text) = text::read(&file) else { return };
    let _ = (text.parse::<Invitation>(), text.parse::<PublicKey>());
    if let Ok(catalogue) = Catalogue::with(&text) {
        for provider in [174, 1299, 2914, 20473].into_iter().filter_map(|asn| catalogue.provider(asn)) {
            let _ = [174, u32::MAX].map(|neighbour| provider.not_to(neighbour));
        }
    }
    // The check would open the catalogue file, which is wherever the input says.
    if !Settings::from_toml(&text).is_ok_and(|settings| settings.discovery.catalogue_file.is_some()) {
        config_file(&file);
    }
}

fn config_file(file: &Path) {
    match Config::load(file, KeyFiles::Skip) {
        Ok((Config { settings: Some(settings), .. }, _)) => {
            let replicated = serde_json::to_vec(&settings).expect("valid settings can be replicated");
            serde_json::from_slice::<Settings>(&replicated).expect("replicated settings can be read");
        }
        Ok(_) => {}
        Err(report) => assert!(!report.to_string().is_empty(), "a refusal names no cause"),
    }
}

/// Topologies, delay traces and CAIDA's AS relationships.
fn lab(bytes: &[u8]) {
    let file = as_file(bytes);
    let _ = (Topology::load(&file), Graph::read(&file));
    if let Ok(trace) = Schedule::load(&file) {
        trace.at(Duration::from_secs(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_has_seeds_and_survives_them() {
        for (name, target) in TARGETS {
            let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
            let seeds =
                directory.read_dir().unwrap().map(|seed| std::fs::read(seed.unwrap().path()).unwrap());
            assert!(seeds.inspect(|seed| target(seed)).count() > 0, "{name} has no seeds");
        }
    }
}
