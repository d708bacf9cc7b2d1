//! The manual's examples use only commands, options and settings that exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use tango_node::config::Settings;

use crate::surface;

/// The first keys of the examples that are not Tango's config: GoBGP's, a catalogue, and a lab's topology.
const FOREIGN: [&str; 3] = ["global", "provider", "config"];
const EDGE: &str = "edge = { name = 'x', prefixes = '198.18.1.0/24', endpoints = '198.19.1.1' }";

struct Example {
    page: String,
    /// `None` for code within a sentence.
    language: Option<String>,
    text: String,
}

fn examples() -> Vec<Example> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let docs = root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain([root.join("README.md")]).filter(|path| path.extension() == Some("md".as_ref()));
    let mut examples = Vec::new();
    for path in pages {
        let mut add = |language: Option<&str>, text: &str| {
            let page = path.file_name().unwrap().display().to_string();
            examples.push(Example { page, language: language.map(Into::into), text: text.into() });
        };
        for (index, part) in fs::read_to_string(&path).unwrap().split("```").enumerate() {
            match part.split_once('\n').filter(|_| index % 2 == 1) {
                Some((language, text)) => add(Some(language), text),
                None => {
                    part.split('`').skip(1).step_by(2).for_each(|text| add(None, &text.replace('\n', " ")))
                }
            }
        }
    }
    examples
}

#[test]
fn every_command_exists_and_takes_its_options() {
    let (commands, mut lines) = (surface::commands(), 0);
    let typed = |example: &Example| example.language.as_deref().is_none_or(|name| ["", "sh"].contains(&name));
    for Example { page, text, .. } in examples().into_iter().filter(typed) {
        for line in text.lines().map(|line| line.rsplit(" -- ").next().unwrap().trim_start_matches("sudo ")) {
            // A comment or a description may follow, after a gap.
            let line = line.split("  ").next().unwrap();
            let words: Vec<_> =
                line.split([' ', '[', ']']).take_while(|word| !["|", "#"].contains(word)).collect();
            let ["tango", name, ..] = words[..] else { continue };
            if !name.starts_with(|first: char| first.is_ascii_lowercase()) {
                continue;
            }
            let starts = |words: &str, with: &str| format!("{words} ").starts_with(&format!("{with} "));
            let meant = commands.iter().filter(|(known, _)| starts(line, known) || starts(known, line));
            let options: BTreeSet<_> = meant.flat_map(|(_, command)| &command.options).collect();
            assert!(!options.is_empty(), "{page}: there is no command `{line}`");
            for option in words.into_iter().filter(|word| word.starts_with("--")) {
                assert!(options.contains(&option.to_owned()), "{page}: `{line}` has no {option}");
            }
            lines += 1;
        }
    }
    assert!(lines > 100, "only {lines} commands were found");
}

#[test]
fn every_config_has_real_keys_with_readable_values() {
    let (settings, mut configs) = (surface::settings(), 0);
    for Example { page, language, text } in examples() {
        let Some(mut table) =
            (language.as_deref() == Some("toml")).then(|| text.parse::<toml::Table>().unwrap())
        else {
            continue;
        };
        if FOREIGN.iter().any(|&key| table.contains_key(key)) {
            continue;
        }
        // Reading the settings tries the shared sections alone.
        for (name, section) in table.iter().filter_map(|(name, value)| Some((name, value.as_table()?))) {
            let known =
                |key: &&String| settings.get(&format!("[{name}]")).is_some_and(|keys| keys.contains(*key));
            assert_eq!(section.keys().find(|key| !known(key)), None, "{page}: [{name}]");
        }
        if !table.contains_key("edge") {
            table.extend(EDGE.parse::<toml::Table>().unwrap());
        }
        if let Err(problem) = Settings::from_toml(&table.to_string()) {
            panic!("{page}: {}, in\n{text}", problem.cause);
        }
        configs += 1;
    }
    assert!(configs >= 7, "only {configs} configs were found");
}
