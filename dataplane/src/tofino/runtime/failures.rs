//! Gathers the writes that failed into one error.

use std::collections::BTreeSet;

use tango_proto::bfruntime::update::Type;

use super::Key;
use crate::Error;

/// An error ends up in an alarm, where a thousand causes would help nobody. The log has the rest.
const MOST_NAMED: usize = 16;

#[derive(Default)]
pub(super) struct Failures {
    named: Vec<String>,
    others: usize,
    pub(super) tables: BTreeSet<&'static str>,
}

impl Failures {
    pub(super) fn add(&mut self, kind: Type, key: &Key, cause: &str) {
        let verb = match kind {
            Type::Insert => "add",
            Type::Delete => "remove",
            Type::Modify | Type::Unspecified => "change",
        };
        self.tables.insert(key.table);
        let text = format!("cannot {verb} {key}: {cause}");
        if self.named.len() < MOST_NAMED {
            self.named.push(text);
        } else {
            tracing::debug!("{text}");
            self.others += 1;
        }
    }

    pub(super) fn into_result(mut self) -> Result<(), Error> {
        if self.others > 0 {
            self.named.push(format!("and {} more writes failed", self.others));
        }
        if self.named.is_empty() { Ok(()) } else { Err(Error(self.named.join("; "))) }
    }
}
