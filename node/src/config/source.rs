//! From a file's text to typed sections, keeping track of the line of every setting.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::{Problem, spelling};

pub(super) struct Source<'a> {
    text: &'a str,
    table: Spanned<DeTable<'a>>,
    /// Where each setting is written, by [`Problem::setting`].
    places: BTreeMap<String, Range<usize>>,
}

impl<'a> Source<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Problem> {
        let table = DeTable::parse(text).map_err(|error| syntax_problem(text, &error))?;
        let mut places = BTreeMap::new();
        index_table(table.get_ref(), "", &mut places);
        Ok(Self { text, table, places })
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = &str> {
        self.table.get_ref().keys().map(|key| &**key.get_ref())
    }

    /// Reads the named sections as if the file had no others.
    pub(super) fn read<T: DeserializeOwned>(&self, sections: &[&str]) -> Result<T, Problem> {
        let named = self.table.get_ref().iter().filter(|(key, _)| sections.contains(&&**key.get_ref()));
        let named = named.map(|(key, value)| (key.clone(), value.clone())).collect::<DeTable>();
        let table = Spanned::new(self.table.span(), named);
        T::deserialize(Deserializer::from(table)).map_err(|error| {
            let span = error.span().filter(|span| *span != self.table.span());
            let around = self
                .places
                .iter()
                .filter(|(_, place)| span.as_ref().is_some_and(|s| place.contains(&s.start)));
            let setting = around.max_by_key(|(setting, _)| setting.len()).map_or("", |(setting, _)| setting);
            let (cause, remedy) = reword(error.message(), setting);
            let line = line_at(self.text, span.map_or(0, |span| span.start));
            Problem { line: Some(line), ..Problem::new(setting, cause, remedy) }
        })
    }

    /// The line of a setting, or of the nearest thing around it that the file has.
    pub(super) fn line_of(&self, setting: &str) -> usize {
        let mut outwards = std::iter::successors(Some(setting), |setting| Some(setting.rsplit_once('.')?.0));
        outwards
            .find_map(|setting| self.places.get(setting))
            .map_or(1, |place| line_at(self.text, place.start))
    }
}

fn index_table(table: &DeTable, prefix: &str, places: &mut BTreeMap<String, Range<usize>>) {
    for (key, value) in table {
        let setting = format!("{prefix}{}", key.get_ref());
        index_value(value.get_ref(), &setting, places);
        places
            .insert(setting, key.span().start.min(value.span().start)..key.span().end.max(value.span().end));
    }
}

fn index_value(value: &DeValue, setting: &str, places: &mut BTreeMap<String, Range<usize>>) {
    match value {
        DeValue::Table(table) => index_table(table, &format!("{setting}."), places),
        DeValue::Array(items) => {
            for (position, item) in items.iter().enumerate() {
                let setting = format!("{setting}.{position}");
                index_value(item.get_ref(), &setting, places);
                places.insert(setting, item.span());
            }
        }
        _ => {}
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset.min(text.len().saturating_sub(1))).filter(|&byte| byte == b'\n').count() + 1
}

/// The line itself is never quoted, because it may hold a secret.
fn syntax_problem(text: &str, error: &toml::de::Error) -> Problem {
    let line = line_at(text, error.span().map_or(0, |span| span.start));
    let written = text.lines().nth(line - 1).unwrap_or_default();
    let remedy = if written.contains(['“', '”', '‘', '’']) {
        "replace the curly quotation marks with straight ones"
    } else if written
        .chars()
        .any(|c| !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')))
    {
        "retype the line, which has a no-break or invisible space"
    } else if written.trim_start().starts_with("```") {
        "delete the Markdown code fence that was copied with the text"
    } else if error.message().contains("duplicate") {
        "keep one of the two; a section that repeats has double brackets, as in [[peer]]"
    } else {
        "write `key = value`, with text, addresses and times in quotes and lists in square brackets"
    };
    Problem { line: Some(line), ..Problem::new("", format!("this is not TOML: {}", error.message()), remedy) }
}

/// Turns serde's message into a cause and a remedy in the file's own terms.
fn reword(message: &str, setting: &str) -> (String, String) {
    let mut keys = setting.split('.').filter(|key| key.parse::<usize>().is_err());
    let key = keys.next_back().unwrap_or_default();
    let mut quoted = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field") {
        let unknown = quoted.next().unwrap_or_default();
        let section = keys.collect::<Vec<_>>().join(".");
        return (
            format!("[{section}] has no setting `{unknown}`"),
            suggest(unknown, &quoted.collect::<Vec<_>>()),
        );
    }
    if message.starts_with("missing field") {
        let missing = quoted.next().unwrap_or_default();
        return match setting {
            "" => (
                format!("the file has no [{missing}] section"),
                "add one; `tango init` writes a whole file".into(),
            ),
            _ => (format!("`{missing}` is missing from this {key}"), format!("add `{missing} = ...`")),
        };
    }
    let mismatch = message.strip_prefix("invalid type: ").or(message.strip_prefix("invalid value: "));
    if let Some((found, expected)) = mismatch.and_then(|rest| rest.rsplit_once(", expected ")) {
        let found = match found {
            "sequence" => "a list",
            "map" => "a section",
            _ if key == "identity" => "this",
            other => other,
        };
        let remedy = match expected {
            "a sequence" if key == "members" || key == "match" => {
                "write a list of tables: [{ ... }, { ... }]".into()
            }
            "a sequence" => format!(
                "head each one with double brackets: [[{}]]",
                keys.chain([key]).collect::<Vec<_>>().join(".")
            ),
            "a boolean" => "write true or false, without quotes".into(),
            "path string" => "write a file's name in quotes".into(),
            _ if expected.starts_with("struct") || expected == "a map" => table_remedy(key),
            _ => format!("write {expected}"),
        };
        return (format!("`{key}` can't be {found}"), remedy);
    }
    match message.rsplit_once(spelling::REMEDY) {
        Some((cause, remedy)) if key == "class" => (cause.into(), remedy.into()),
        Some((cause, remedy)) => (format!("`{key}`: {cause}"), remedy.into()),
        None if message.starts_with("invalid length") => {
            (format!("`{key}` can't be a list"), table_remedy(key))
        }
        None => (format!("`{key}`: {message}"), "see docs/configuration.md for what it takes".into()),
    }
}

fn table_remedy(key: &str) -> String {
    if key == "ports" {
        return "write ports = { INTERFACE = { front = PORT, host = PORT }, ... }".into();
    }
    format!("write a table: settings under one [{key}] heading, or {{ key = value }}")
}

/// The remedy for a name that is not among `known`.
pub fn suggest(unknown: &str, known: &[&str]) -> String {
    let unknown = unknown.chars().take(64).collect::<String>().to_lowercase();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&unknown, &name.to_lowercase()), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, name)) if likeness > 0.8 => format!("did you mean `{name}`?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "there are none to choose from".into(),
    }
}
