//! The settings, commands and options that the binary has, by its own account.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use tempfile::TempDir;

use crate::outcome::tango;

/// The keys of every table, by its heading, such as `[[peer.path]]`.
pub(crate) fn settings() -> BTreeMap<String, BTreeSet<String>> {
    let mut tables = BTreeMap::new();
    let mut pending: Vec<_> = keys("").unwrap().into_iter().map(|name| (String::new(), name)).collect();
    while let Some((above, name)) = pending.pop() {
        let mut headings = [format!("[{name}]"), format!("[[{name}]]")].into_iter();
        let table = headings.find_map(|heading| Some((keys(&format!("{above}{heading}\n"))?, heading)));
        if let Some((keys, heading)) = table {
            pending.extend(keys.iter().map(|key| (format!("{above}{heading}\n"), format!("{name}.{key}"))));
            tables.insert(heading, keys);
        }
    }
    tables
}

/// The keys that may follow `headings`, as the refusal of another lists them. `None` where no table may stand.
fn keys(headings: &str) -> Option<BTreeSet<String>> {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("t.toml"), format!("{headings}0 = 0")).unwrap();
    let refusal = tango(directory.path(), "check t.toml").fails(1, "error").err;
    let (_, remedy) = refusal.split_once("`0`")?.1.split_once('\n')?;
    Some(remedy.lines().next()?.split_once("use one of: ")?.1.split(", ").map(Into::into).collect())
}

pub(crate) struct Command {
    /// The arguments that must be given, such as `<PEER>`.
    pub(crate) required: Vec<String>,
    /// Long and short, with their dashes.
    pub(crate) options: BTreeSet<String>,
}

/// Every command that can be run, by its words, such as `tango peer accept`.
pub(crate) fn commands() -> BTreeMap<String, Command> {
    let directory = TempDir::new().unwrap();
    // The help leaves out what only packagers need.
    let (mut pending, mut commands) = (vec![String::new(), " generate".into()], BTreeMap::new());
    while let Some(words) = pending.pop() {
        let help = tango(directory.path(), &format!("{words} -h")).ok();
        if let Some((_, listed)) = help.split_once("\nCommands:\n") {
            let names = listed.lines().map_while(|line| line.split_whitespace().next());
            pending.extend(names.filter(|name| *name != "help").map(|name| format!("{words} {name}")));
        }
        let usage = help.lines().find_map(|line| line.strip_prefix("Usage: ")).unwrap();
        let required = usage.split(' ').filter(|word| word.starts_with(['<', '-'])).map(Into::into).collect();
        let options = help.lines().flat_map(|line| {
            line.split([' ', ',']).filter(|word| !word.is_empty()).take_while(|word| word.starts_with('-'))
        });
        if !usage.ends_with("<COMMAND>") {
            commands.insert(
                format!("tango{words}"),
                Command { required, options: options.map(Into::into).collect() },
            );
        }
    }
    commands
}
