//! The switch's tables, and what each kind of update does to each kind of table.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use tango_proto::bfruntime::update::Type;
use tango_proto::bfruntime::{DataField, Entity, TableData, TableEntry, Update, data_field, entity};
use tonic::Status;

use super::schema::{Data, Key, Table};

pub(crate) type Rows = BTreeMap<Key, Data>;

/// An update of a table's entries or cells.
#[derive(Clone, Debug)]
pub(crate) struct Attempt {
    pub(crate) kind: Type,
    /// The last component of its name.
    pub(crate) table: String,
    /// `None` clears the table.
    pub(crate) key: Option<Key>,
    pub(crate) succeeded: bool,
}

pub(crate) struct Tables {
    pub(super) description: Value,
    rows: BTreeMap<String, Rows>,
    /// The counters as of their last `Sync`, which is what a read sees.
    synced: BTreeMap<String, BTreeMap<u128, u64>>,
    pub(crate) counters: BTreeMap<String, BTreeMap<u128, u64>>,
    /// Updates of these tables fail.
    pub(crate) broken: BTreeSet<&'static str>,
    /// One for each write that had an attempt in it.
    pub(crate) batches: Vec<Vec<Attempt>>,
    /// The label at each place of the sequence book, which only records write.
    pub(crate) labels: BTreeMap<u32, u32>,
}

impl Tables {
    pub(super) fn new(description: Value) -> Self {
        let (rows, synced, counters, broken, batches, labels) = Default::default();
        Self { description, rows, synced, counters, broken, batches, labels }
    }

    /// The entries of the only table whose name ends so, or those of its cells that have been written.
    pub(crate) fn rows(&self, table: &str) -> Rows {
        self.rows.get(&self.full_name(table)).cloned().unwrap_or_default()
    }

    /// Zero until it is written.
    pub(crate) fn cell(&self, register: &str, index: u8) -> u32 {
        let key = [("$REGISTER_INDEX".into(), (index.into(), u32::MAX.into()))].into();
        let cell = self.rows.get(&self.full_name(register)).and_then(|cells| cells.get(&key));
        cell.map_or(0, |cell| cell.fields["f1"] as u32)
    }

    /// As somebody at the switch's own shell might.
    pub(crate) fn erase(&mut self, table: &str) {
        self.rows.remove(&self.full_name(table));
    }

    /// The rows of every table that holds entries.
    pub(crate) fn entries(&self) -> BTreeMap<String, Rows> {
        let names = Table::all(&self.description).filter(|&table| !is_array(table)).map(Table::name);
        let rows = names.filter_map(|name| Some((name.to_owned(), self.rows.get(name)?.clone())));
        rows.filter(|(_, rows)| !rows.is_empty()).collect()
    }

    pub(crate) fn full_name(&self, table: &str) -> String {
        let suffix = format!(".{table}");
        let names = Table::all(&self.description).map(Table::name).filter(|name| name.ends_with(&suffix));
        let [name] = names.collect::<Vec<_>>()[..] else { panic!("`{table}` names no table, or several") };
        name.into()
    }

    pub(super) fn write(&mut self, updates: &[Update]) -> Vec<Result<(), Status>> {
        let mut batch = Vec::new();
        let outcomes = updates.iter().map(|update| self.update(update, &mut batch)).collect();
        if !batch.is_empty() {
            self.batches.push(batch);
        }
        outcomes
    }

    /// Only counters can be read.
    pub(super) fn read(&self, query: &Entity) -> Result<Entity, Status> {
        let Some(entity::Entity::TableEntry(entry)) = &query.entity else { return Err(unsupported()) };
        let table = Table::find(&self.description, entry.table_id)?;
        let index = index(table, &table.key(entry.key.as_ref().ok_or_else(unsupported)?)?)?;
        let field = table.own_fields().find(|field| field["name"] == "$COUNTER_SPEC_PKTS");
        let field_id = field.ok_or_else(unsupported)?["id"].as_u64().unwrap() as u32;
        let packets = self.synced.get(table.name()).and_then(|cells| cells.get(&index)).unwrap_or(&0);
        let value = Some(data_field::Value::Stream(packets.to_be_bytes().into()));
        let data = Some(TableData { action_id: 0, fields: vec![DataField { field_id, value }] });
        Ok(Entity { entity: Some(entity::Entity::TableEntry(TableEntry { data, ..entry.clone() })) })
    }

    fn update(&mut self, update: &Update, batch: &mut Vec<Attempt>) -> Result<(), Status> {
        let entry = match update.entity.as_ref().and_then(|entity| entity.entity.as_ref()) {
            Some(entity::Entity::TableEntry(entry)) => entry,
            Some(entity::Entity::TableOperation(operation)) => {
                let table = Table::find(&self.description, operation.table_id)?;
                if !table.lists("supported_operations", &operation.table_operations_type) {
                    return Err(unsupported());
                }
                let cells = self.counters.get(table.name()).cloned().unwrap_or_default();
                self.synced.insert(table.name().into(), cells);
                return Ok(());
            }
            None => return Err(unsupported()),
        };
        let table = Table::find(&self.description, entry.table_id)?;
        let key = entry.key.as_ref().map(|key| table.key(key)).transpose()?;
        let name = table.name().rsplit('.').next().unwrap();
        let outcome = if self.broken.contains(name) {
            Err(Status::internal("the test broke this table"))
        } else {
            let rows = self.rows.entry(table.name().into()).or_default();
            change(table, rows, update.r#type(), key.clone(), entry.data.as_ref())
        };
        batch.push(Attempt { kind: update.r#type(), table: name.into(), key, succeeded: outcome.is_ok() });
        outcome
    }
}

fn change(
    table: Table,
    rows: &mut Rows,
    kind: Type,
    key: Option<Key>,
    data: Option<&TableData>,
) -> Result<(), Status> {
    if table.lists("attributes", "ConstTable") {
        return Err(Status::invalid_argument("the table's entries are constant"));
    }
    let Some(key) = key else {
        return (kind == Type::Delete).then(|| rows.clear()).ok_or_else(unsupported);
    };
    let data = || table.data(data.unwrap_or(&TableData::default()));
    let is_set = table.kind() == "ParserValueSet";
    match kind {
        Type::Insert | Type::Modify if is_array(table) => {
            index(table, &key)?;
            rows.insert(key, data()?);
        }
        Type::Insert if rows.contains_key(&key) => return Err(Status::already_exists("Already exists")),
        Type::Insert if rows.len() >= table.size() => {
            return Err(Status::resource_exhausted("Not enough space"));
        }
        Type::Insert => drop(rows.insert(key, data()?)),
        Type::Modify if !is_set => *rows.get_mut(&key).ok_or_else(missing)? = data()?,
        Type::Delete if is_set => drop(rows.remove(&key)),
        Type::Delete if !is_array(table) => drop(rows.remove(&key).ok_or_else(missing)?),
        _ => return Err(unsupported()),
    }
    Ok(())
}

fn is_array(table: Table) -> bool {
    matches!(table.kind(), "Register" | "Counter" | "Meter")
}

fn index(table: Table, key: &Key) -> Result<u128, Status> {
    let index = key.values().next().map(|&(index, _)| index);
    index
        .filter(|&index| index < table.size() as u128)
        .ok_or_else(|| Status::invalid_argument("no such cell"))
}

fn missing() -> Status {
    Status::not_found("Object not found")
}

fn unsupported() -> Status {
    Status::unimplemented("Not supported")
}
