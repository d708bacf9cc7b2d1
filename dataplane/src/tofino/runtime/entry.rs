//! Table entries, by name. A name is the last dot-separated component, or components, of the compiler's.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    Exact(u128),
    Ternary { value: u128, mask: u128 },
    Prefix { value: u128, len: u8 },
    Range(u16, u16),
}

/// A field that is left out matches everything. Of the exact ones, only `$MATCH_PRIORITY` may be left out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub(crate) table: &'static str,
    pub(crate) fields: Vec<(&'static str, Match)>,
}

/// An action with all of its parameters, or the fields of a table that has no actions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Data {
    pub(crate) action: Option<&'static str>,
    pub(crate) fields: Vec<(&'static str, u128)>,
}

pub(crate) type Entries = BTreeMap<Key, Data>;

impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Exact(value) => write!(f, "{value:#x}"),
            Self::Ternary { value, mask } => write!(f, "{value:#x}&{mask:#x}"),
            Self::Prefix { value, len } => write!(f, "{value:#x}/{len}"),
            Self::Range(low, high) => write!(f, "{low}..{high}"),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let fields: Vec<_> = self.fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
        write!(f, "{}[{}]", self.table, fields.join(", "))
    }
}
