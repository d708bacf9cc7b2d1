//! The committed description is what the other tests trust, so it must be that of the committed program.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use sha2::{Digest, Sha256};

#[test]
fn the_description_is_as_new_as_the_program() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("p4");
    let sums = fs::read_to_string(directory.join("bf-rt.sha256")).unwrap();
    let lines = sums.lines().map(|line| line.split_once("  ").unwrap());
    let mut compiled: BTreeMap<_, _> = lines.map(|(sum, name)| (name.to_owned(), sum)).collect();

    let mut changed = Vec::new();
    for file in fs::read_dir(&directory).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        let digest = Sha256::digest(fs::read(directory.join(&name)).unwrap_or_default());
        let sum: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        if name.ends_with(".p4") && compiled.remove(&name) != Some(&sum) {
            changed.push(name);
        }
    }
    changed.extend(compiled.into_keys());
    assert!(
        changed.is_empty(),
        "{changed:?} changed after bf-rt.json was made. Run `make tofino` and commit both"
    );
}
