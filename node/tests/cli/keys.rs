//! The commands that make keys, certificates and packagers' files.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::outcome::tango;

#[test]
fn keygen_writes_a_private_file_prints_only_the_public_half_and_replaces_nothing() {
    let directory = TempDir::new().unwrap();
    let (run, file) = (|line| tango(directory.path(), line), directory.path().join("a.key"));
    let public = run("keygen a.key").ok();
    let secret = fs::read_to_string(&file).unwrap();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_ne!(public, secret);
    assert_eq!(run("pubkey a.key").ok(), public);
    run("keygen a.key").fails(1, "a.key exists");
    assert_eq!(fs::read_to_string(&file).unwrap(), secret);
    assert_eq!(run("keygen --secret b.key").ok(), "");
    assert_ne!(run("pubkey b.key").ok(), public);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);
}

#[test]
fn pubkey_agrees_with_rfc_7748() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("alice"), "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\n").unwrap();
    assert_eq!(
        tango(directory.path(), "pubkey alice").ok(),
        "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=\n"
    );
}

#[test]
fn the_man_pages_and_completions_know_the_commands() {
    let directory = TempDir::new().unwrap();
    for line in
        ["generate man", "generate completions bash", "generate completions zsh", "generate completions fish"]
    {
        assert!(tango(directory.path(), line).ok().contains("handover"), "{line}");
    }
    tango(directory.path(), "generate man pages").ok();
    assert!(directory.path().join("pages/tango-peer-accept.1").exists());
}
