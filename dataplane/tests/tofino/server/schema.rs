//! Checks keys and data against `bf-rt.json`, as `bf_switchd` does. It shares no code with the client.

use std::collections::BTreeMap;

use serde_json::Value;
use tango_proto::bfruntime::key_field::MatchType;
use tango_proto::bfruntime::{TableData, TableKey, data_field};
use tonic::Status;

/// A value and a mask, or the ends of a range, by the last component of the field's name.
pub(crate) type Key = BTreeMap<String, (u128, u128)>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Data {
    pub(crate) action: String,
    pub(crate) fields: BTreeMap<String, u128>,
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a>(pub(super) &'a Value);

impl<'a> Table<'a> {
    pub(super) fn all(description: &'a Value) -> impl Iterator<Item = Self> {
        list(&description["tables"]).map(Self)
    }

    pub(super) fn find(description: &'a Value, id: u32) -> Result<Self, Status> {
        with_id(list(&description["tables"]), id).map(Self)
    }

    pub(super) fn name(self) -> &'a str {
        self.0["name"].as_str().unwrap()
    }

    pub(super) fn kind(self) -> &'a str {
        self.0["table_type"].as_str().unwrap()
    }

    pub(super) fn size(self) -> usize {
        self.0["size"].as_u64().unwrap() as usize
    }

    pub(super) fn lists(self, list_name: &str, item: &str) -> bool {
        list(&self.0[list_name]).any(|listed| listed == item)
    }

    pub(super) fn own_fields(self) -> impl Iterator<Item = &'a Value> {
        list(&self.0["data"]).map(|datum| &datum["singleton"])
    }

    /// Like the real server, this takes whatever is left out for zero.
    pub(super) fn key(self, given: &TableKey) -> Result<Key, Status> {
        let mut key: Key = list(&self.0["key"]).map(|field| (last(field), (0, 0))).collect();
        for given in &given.fields {
            let field = with_id(list(&self.0["key"]), given.field_id)?;
            let all = u128::MAX >> (128 - bits(field));
            let pair = match (field["match_type"].as_str().unwrap(), &given.match_type) {
                ("Exact", Some(MatchType::Exact(exact))) => (number(field, &exact.value)?, all),
                ("Ternary", Some(MatchType::Ternary(ternary))) => {
                    let mask = number(field, &ternary.mask)?;
                    (number(field, &ternary.value)? & mask, mask)
                }
                ("LPM", Some(MatchType::Lpm(lpm))) if lpm.prefix_len as u32 <= bits(field) => {
                    let mask = all ^ all.checked_shr(lpm.prefix_len as u32).unwrap_or(0);
                    (number(field, &lpm.value)? & mask, mask)
                }
                ("Range", Some(MatchType::Range(range))) if range.low <= range.high => {
                    (number(field, &range.low)?, number(field, &range.high)?)
                }
                _ => return Err(invalid(field)),
            };
            key.insert(last(field), pair);
        }
        Ok(key)
    }

    pub(super) fn data(self, given: &TableData) -> Result<Data, Status> {
        let has_actions = list(&self.0["action_specs"]).next().is_some();
        let action = match (has_actions, given.action_id) {
            (false, 0) => &Value::Null,
            (_, id) => with_id(list(&self.0["action_specs"]), id)?,
        };
        if action["action_scope"] == "DefaultOnly" {
            return Err(invalid(action));
        }
        let fields = given.fields.iter().map(|given| {
            let field = with_id(list(&action["data"]).chain(self.own_fields()), given.field_id)?;
            match (field["type"]["type"] == "bool", &given.value) {
                (true, Some(data_field::Value::BoolVal(value))) => Ok((last(field), (*value).into())),
                (false, Some(data_field::Value::Stream(bytes))) => Ok((last(field), number(field, bytes)?)),
                _ => Err(invalid(field)),
            }
        });
        Ok(Data { action: last(action), fields: fields.collect::<Result<_, _>>()? })
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn with_id<'a>(mut items: impl Iterator<Item = &'a Value>, id: u32) -> Result<&'a Value, Status> {
    items.find(|item| item["id"] == id).ok_or_else(|| Status::not_found(format!("nothing has the id {id}")))
}

fn last(item: &Value) -> String {
    item["name"].as_str().unwrap_or("").rsplit('.').next().unwrap().into()
}

fn bits(field: &Value) -> u32 {
    match field["type"]["type"].as_str().unwrap() {
        "bytes" => field["type"]["width"].as_u64().unwrap() as u32,
        "bool" => 1,
        name => name.trim_start_matches("uint").parse().unwrap(),
    }
}

/// It must have exactly the field's bytes, and no bit beyond the field's width.
fn number(field: &Value, bytes: &[u8]) -> Result<u128, Status> {
    let number = bytes.iter().fold(0, |number: u128, &byte| number << 8 | u128::from(byte));
    let fits = bytes.len() as u32 == bits(field).div_ceil(8) && 128 - number.leading_zeros() <= bits(field);
    if fits { Ok(number) } else { Err(invalid(field)) }
}

fn invalid(item: &Value) -> Status {
    Status::invalid_argument(format!("invalid use of {}", item["name"]))
}
