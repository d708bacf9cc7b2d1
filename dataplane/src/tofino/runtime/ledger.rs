//! What one connection has written, and the writes that lead from there to what is wanted.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use tango_proto::bfruntime::update::Type;
use tango_proto::bfruntime::{TableData, TableEntry, TableKey, Update, entity};
use tonic::{Code, Status};

use super::connection::explain;
use super::failures::Failures;
use super::{Data, Description, Entries, Key, encoding, update};
use crate::Error;

/// A table's id and an encoded key, which unlike a [`Key`] has only one spelling.
type Place = (u32, Vec<u8>);

#[derive(Default)]
pub(super) struct Ledger {
    /// Each entry that may be on the switch, as the write that would remove it, with its data if that is known.
    entries: BTreeMap<Place, (Write, Option<TableData>)>,
}

#[derive(Clone)]
pub(super) struct Write {
    kind: Type,
    name: Key,
    table: u32,
    key: TableKey,
    data: Option<TableData>,
    /// Set on the answer to a refusal, so that an add and a change can't answer each other for ever.
    is_last_try: bool,
}

/// Writes in the order in which they are to be made.
#[derive(Default)]
pub(super) struct Plan {
    /// Removals from tables that have no room for the old entries beside the new.
    pub(super) making_room: Vec<Write>,
    pub(super) wanted: Vec<Write>,
    pub(super) removals: Vec<Write>,
}

/// What is left to do about a write.
pub(super) enum Sequel {
    Nothing,
    Now(Write),
    /// Ranges take several rows and hashes collide, so a table can be full before it has reached its size.
    AfterRemovals(Write),
}

impl Write {
    pub(super) fn new(description: &Description, kind: Type, name: &Key, data: &Data) -> Result<Self, Error> {
        let table = description.table(name.table)?;
        let (key, data) = (encoding::key(table, name)?, Some(encoding::data(table, data)?));
        Ok(Self { kind, name: name.clone(), table: table.id, key, data, is_last_try: false })
    }

    pub(super) fn update(&self) -> Update {
        let entry = TableEntry { table_id: self.table, key: Some(self.key.clone()), data: self.data.clone() };
        update(self.kind, entity::Entity::TableEntry(entry))
    }

    pub(super) fn fail(&self, status: &Status, failures: &mut Failures) {
        failures.add(self.kind, &self.name, explain(status));
    }

    fn place(&self) -> Place {
        (self.table, self.key.encode_to_vec())
    }

    fn again(&self, kind: Type) -> Self {
        Self { kind, is_last_try: true, ..self.clone() }
    }
}

impl Ledger {
    pub(super) fn plan(&self, description: &Description, wanted: &Entries, failures: &mut Failures) -> Plan {
        let mut plan = Plan::default();
        let mut kept = BTreeMap::new();
        let mut unwritable = BTreeSet::new();
        for (name, data) in wanted {
            let write = match Write::new(description, Type::Insert, name, data) {
                Ok(write) => write,
                Err(error) => {
                    failures.add(Type::Insert, name, &error.0);
                    unwritable.insert(name);
                    continue;
                }
            };
            let place = write.place();
            if let Some(other) = kept.get(&place) {
                if wanted.get(*other) != Some(data) {
                    failures.add(Type::Insert, name, &format!("it is the same entry as {other}"));
                }
                continue;
            }
            match self.entries.get(&place) {
                Some((_, known)) if *known == write.data => {}
                Some((_, Some(_))) => plan.wanted.push(Write { kind: Type::Modify, ..write }),
                _ => plan.wanted.push(write),
            }
            kept.insert(place, name);
        }

        let mut peaks = BTreeMap::<u32, usize>::new();
        for (table, _) in self.entries.keys().chain(kept.keys()).collect::<BTreeSet<_>>() {
            *peaks.entry(*table).or_default() += 1;
        }
        for (place, (removal, _)) in &self.entries {
            if !kept.contains_key(place) && !unwritable.contains(&removal.name) {
                let peak = peaks.get(&removal.table).copied().unwrap_or(0);
                let overflows = description.size(removal.name.table).is_ok_and(|size| peak > size);
                if overflows { &mut plan.making_room } else { &mut plan.removals }.push(removal.clone());
            }
        }
        plan
    }

    /// Notes a write that is about to be sent, and of which nothing may be heard again.
    pub(super) fn doubt(&mut self, write: &Write) {
        let removal = Write { kind: Type::Delete, data: None, is_last_try: false, ..write.clone() };
        self.entries.insert(write.place(), (removal, None));
    }

    /// Notes the outcome of a write that was doubted. One that failed stays in doubt, and so is planned again.
    pub(super) fn settle(
        &mut self,
        write: &Write,
        outcome: Result<(), Status>,
        failures: &mut Failures,
    ) -> Sequel {
        let code = outcome.as_ref().map_or_else(Status::code, |()| Code::Ok);
        // The members of a value set have no data, and the server has no way to change one.
        let is_bare = write.data == Some(TableData::default());
        match (write.kind, code) {
            (Type::Delete, Code::Ok | Code::NotFound) => drop(self.entries.remove(&write.place())),
            (_, Code::Ok) => self.confirm(write),
            (Type::Insert, Code::AlreadyExists) if is_bare => self.confirm(write),
            (Type::Insert, Code::AlreadyExists) if !write.is_last_try => {
                return Sequel::Now(write.again(Type::Modify));
            }
            (Type::Modify, Code::NotFound) if !write.is_last_try => {
                return Sequel::Now(write.again(Type::Insert));
            }
            (Type::Insert, Code::ResourceExhausted) if !write.is_last_try => {
                return Sequel::AfterRemovals(write.again(Type::Insert));
            }
            _ => outcome.unwrap_or_else(|status| write.fail(&status, failures)),
        }
        Sequel::Nothing
    }

    /// Notes that the table is being emptied.
    pub(super) fn doubt_table(&mut self, table: u32) {
        self.entries
            .values_mut()
            .filter(|(write, _)| write.table == table)
            .for_each(|(_, known)| *known = None);
    }

    pub(super) fn forget_table(&mut self, table: u32) {
        self.entries.retain(|(id, _), _| *id != table);
    }

    fn confirm(&mut self, write: &Write) {
        if let Some((_, known)) = self.entries.get_mut(&write.place()) {
            known.clone_from(&write.data);
        }
    }
}
