//! Prometheus's text format.

use std::collections::BTreeMap;

pub(super) type Labels<'a> = &'a [(&'a str, &'a str)];

pub(super) struct Exposition {
    edge: String,
    /// A metric's lines must be together, whatever the order in which they are added.
    families: BTreeMap<&'static str, String>,
}

impl Exposition {
    /// Every series gets the label `edge`.
    pub(super) fn new(edge: &str) -> Self {
        Self { edge: escape(edge), families: BTreeMap::new() }
    }

    /// `name` lacks the prefix `tango_`. It is a counter's if it ends in `_total`, and otherwise a gauge's.
    pub(super) fn add(&mut self, name: &'static str, help: &str, labels: Labels, value: impl Into<f64>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let head = || format!("# HELP tango_{name} {help}\n# TYPE tango_{name} {kind}\n");
        let labels: String =
            labels.iter().map(|(key, text)| format!(",{key}=\"{}\"", escape(text))).collect();
        let line = format!("tango_{name}{{edge=\"{}\"{labels}}} {}\n", self.edge, value.into());
        self.families.entry(name).or_insert_with(head).push_str(&line);
    }

    pub(super) fn finish(self) -> String {
        self.families.into_values().collect()
    }
}

fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}
