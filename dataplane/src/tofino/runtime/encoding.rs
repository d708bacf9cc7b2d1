//! Turns named keys and data into BF Runtime's messages.

use tango_proto::bfruntime::data_field::Value;
use tango_proto::bfruntime::key_field::{Exact, Lpm, MatchType, Range, Ternary};
use tango_proto::bfruntime::{DataField, KeyField, TableData, TableKey};

use super::description::{Field, Table};
use super::{Data, Key, Match};
use crate::Error;

/// Two keys that the switch takes for the same entry give the same message.
pub(super) fn key(table: &Table, key: &Key) -> Result<TableKey, Error> {
    let given = key.fields.iter().map(|&(name, value)| Ok((table.key_field(name)?.id, value)));
    let given = given.collect::<Result<Vec<_>, Error>>()?;
    let fields = table.key.iter().map(|field| {
        let value = given.iter().find(|(id, _)| *id == field.id).map(|&(_, value)| value);
        Ok(KeyField { field_id: field.id, match_type: Some(matching(field, value)?) })
    });
    Ok(TableKey { fields: fields.collect::<Result<_, Error>>()? })
}

pub(super) fn data(table: &Table, data: &Data) -> Result<TableData, Error> {
    let action = data.action.map(|name| table.action(name)).transpose()?;
    let fields = data.fields.iter().map(|&(name, number)| {
        let field = table.data_field(action, name)?;
        let stream = bytes(field, number)?;
        let value = if field.is_bool() { Value::BoolVal(number == 1) } else { Value::Stream(stream) };
        Ok(DataField { field_id: field.id, value: Some(value) })
    });
    let fields = fields.collect::<Result<Vec<_>, Error>>()?;
    // The server would take a forgotten parameter for zero.
    let mut parameters = action.into_iter().flat_map(|action| &action.data);
    match parameters.find(|parameter| fields.iter().all(|field| field.field_id != parameter.id)) {
        Some(missing) => Err(Error(format!("`{}` needs a value", missing.name))),
        None => Ok(TableData { action_id: action.map_or(0, |action| action.id), fields }),
    }
}

/// Spells out a field that was left out, because the server would take a missing range for 0..0.
fn matching(field: &Field, value: Option<Match>) -> Result<MatchType, Error> {
    let bits = field.bits()?;
    let all = u128::MAX >> (u128::BITS - bits);
    let exact = |value| Ok(MatchType::Exact(Exact { value: bytes(field, value)? }));
    let ternary = |value: u128, mask: u128| {
        bytes(field, value)?;
        Ok(MatchType::Ternary(Ternary { value: bytes(field, value & mask)?, mask: bytes(field, mask)? }))
    };
    let prefix = |value: u128, len: u8| {
        let rest = all.checked_shr(len.into()).unwrap_or(0);
        Ok(MatchType::Lpm(Lpm { value: bytes(field, value & !rest)?, prefix_len: len.into() }))
    };
    let range =
        |low, high| Ok(MatchType::Range(Range { low: bytes(field, low)?, high: bytes(field, high)? }));
    match (field.match_type.as_str(), value) {
        ("Exact", Some(Match::Exact(value))) => exact(value),
        ("Exact", None) if field.name == "$MATCH_PRIORITY" => exact(0),
        ("Ternary", Some(Match::Ternary { value, mask })) => ternary(value, mask),
        ("Ternary", Some(Match::Exact(value))) => ternary(value, all),
        ("Ternary", None) => ternary(0, 0),
        ("LPM", Some(Match::Prefix { value, len })) if u32::from(len) <= bits => prefix(value, len),
        ("LPM", None) => prefix(0, 0),
        ("Range", Some(Match::Range(low, high))) if low <= high => range(low.into(), high.into()),
        ("Range", None) => range(0, all),
        (kind, Some(value)) => {
            Err(Error(format!("`{}` ({kind}, {bits} bits) cannot match {value}", field.name)))
        }
        (_, None) => Err(Error(format!("`{}` needs a value", field.name))),
    }
}

/// The error leaves out the value, which may be a secret.
fn bytes(field: &Field, value: u128) -> Result<Vec<u8>, Error> {
    let bits = field.bits()?;
    if u128::BITS - value.leading_zeros() > bits {
        return Err(Error(format!("the value of `{}` is wider than its {bits} bits", field.name)));
    }
    Ok(value.to_be_bytes()[((u128::BITS - bits) / 8) as usize..].to_vec())
}
