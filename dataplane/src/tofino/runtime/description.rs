//! The compiler's description of a program (`bf-rt.json`): the ids and widths behind the names.

use serde::Deserialize;

use crate::Error;

#[derive(Debug, Deserialize)]
pub(crate) struct Description {
    tables: Vec<Table>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Table {
    name: String,
    pub(super) id: u32,
    #[serde(default)]
    pub(super) size: usize,
    #[serde(default)]
    pub(super) key: Vec<Field>,
    #[serde(default)]
    action_specs: Vec<Action>,
    #[serde(default)]
    data: Vec<Datum>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Action {
    name: String,
    pub(super) id: u32,
    #[serde(default)]
    pub(super) data: Vec<Field>,
}

#[derive(Debug, Deserialize)]
struct Datum {
    singleton: Option<Field>,
}

/// Parts are optional because the compiler adds tables of its own, of shapes that Tango has no use for.
#[derive(Debug, Deserialize)]
pub(super) struct Field {
    pub(super) name: String,
    pub(super) id: u32,
    #[serde(default)]
    pub(super) match_type: String,
    #[serde(default, rename = "type")]
    form: Form,
}

#[derive(Debug, Default, Deserialize)]
struct Form {
    #[serde(rename = "type")]
    name: String,
    width: Option<u32>,
}

impl Description {
    pub(super) fn parse(json: &[u8]) -> Result<Self, Error> {
        serde_json::from_slice(json)
            .map_err(|error| Error(format!("cannot read the switch's description of its program: {error}")))
    }

    /// How many entries or cells the table has room for.
    pub(crate) fn size(&self, table: &str) -> Result<usize, Error> {
        Ok(self.table(table)?.size)
    }

    /// The last component of the name of each of the table's actions.
    pub(crate) fn actions(&self, table: &str) -> Result<Vec<&str>, Error> {
        let names = self.table(table)?.action_specs.iter().map(|action| action.name.as_str());
        Ok(names.map(|name| name.rsplit_once('.').map_or(name, |(_, last)| last)).collect())
    }

    pub(super) fn table(&self, name: &str) -> Result<&Table, Error> {
        find(&self.tables, |table| &table.name, "table", name)
    }
}

impl Table {
    pub(super) fn action(&self, name: &str) -> Result<&Action, Error> {
        find(&self.action_specs, |action| &action.name, "action", name)
    }

    pub(super) fn key_field(&self, name: &str) -> Result<&Field, Error> {
        find(&self.key, |field| &field.name, "key field", name)
    }

    /// One of the action's parameters, or one of the table's own fields.
    pub(super) fn data_field<'a>(
        &'a self,
        action: Option<&'a Action>,
        name: &str,
    ) -> Result<&'a Field, Error> {
        let own = self.data.iter().filter_map(|datum| datum.singleton.as_ref());
        find(
            action.into_iter().flat_map(|action| &action.data).chain(own),
            |field| &field.name,
            "field",
            name,
        )
    }
}

impl Field {
    pub(super) fn is_bool(&self) -> bool {
        self.form.name == "bool"
    }

    pub(super) fn bits(&self) -> Result<u32, Error> {
        let bits = match self.form.name.as_str() {
            "bytes" => self.form.width,
            "bool" => Some(1),
            other => other.strip_prefix("uint").and_then(|bits| bits.parse().ok()),
        };
        bits.filter(|bits| (1..=u128::BITS).contains(bits))
            .ok_or_else(|| Error(format!("`{}` is not a number of 1 to 128 bits", self.name)))
    }
}

fn find<'a, T>(
    items: impl IntoIterator<Item = &'a T>,
    name_of: impl Fn(&T) -> &String,
    kind: &str,
    name: &str,
) -> Result<&'a T, Error> {
    let mut found = items.into_iter().filter(|item| {
        name_of(item).strip_suffix(name).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    });
    match (found.next(), found.next()) {
        (Some(only), None) => Ok(only),
        (Some(one), Some(other)) => {
            Err(Error(format!("the {kind} `{name}` may be `{}` or `{}`", name_of(one), name_of(other))))
        }
        (None, _) => Err(Error(format!("the switch's program has no {kind} `{name}`"))),
    }
}
