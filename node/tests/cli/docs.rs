//! The reference pages name every setting, command and option that the binary has.

use std::collections::BTreeSet;
use std::fs;

use crate::surface;

fn page(name: &str) -> String {
    fs::read_to_string(format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// What lies under the first heading that has `name` in code marks.
#[track_caller]
fn under<'a>(page: &'a str, name: &str) -> &'a str {
    let sections = page.split("\n#");
    let mut named = sections.filter(|section| section.lines().next().unwrap().contains(&format!("`{name}`")));
    named.next().unwrap_or_else(|| panic!("no heading has `{name}`"))
}

#[test]
fn every_setting_is_documented_and_every_documented_setting_exists() {
    let (page, tables) = (page("configuration.md"), surface::settings());
    assert!(tables.contains_key("[[peer.path]]"), "{:?}", tables.keys());
    for (heading, real) in tables {
        let rows = under(&page, &heading).lines().filter_map(|row| row.strip_prefix("| `")?.split_once('`'));
        assert_eq!(rows.map(|(key, _)| key.to_owned()).collect::<BTreeSet<_>>(), real, "{heading}");
    }
}

#[test]
fn every_command_and_option_is_documented() {
    let (page, commands) = (page("commands.md"), surface::commands());
    let everywhere = page.split_once("\n### ").unwrap().0;
    assert!(commands.len() >= 28, "{:?}", commands.keys());
    for (words, command) in commands {
        let section = under(&page, &words);
        for option in command.options.iter().filter(|option| option.starts_with("--") && *option != "--help")
        {
            assert!(
                section.contains(option) || everywhere.contains(&format!("| `{option}")),
                "{words} {option}"
            );
        }
    }
}
