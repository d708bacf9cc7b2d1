//! A client of BF Runtime, the gRPC service by which `bf_switchd` lets tables be written and read.

mod connection;
mod description;
mod encoding;
mod entry;
mod failures;
mod ledger;

use std::collections::BTreeSet;
use std::net::SocketAddr;

use connection::{BATCH, Connection, explain};
pub(super) use description::Description;
pub(super) use entry::{Data, Entries, Key, Match};
use failures::Failures;
use ledger::{Ledger, Sequel, Write};
use tango_proto::bfruntime::data_field::Value;
use tango_proto::bfruntime::update::Type;
use tango_proto::bfruntime::{Entity, TableEntry, TableOperation, Update, entity};

use crate::Error;

/// The hold on one program of one run of `bf_switchd`. Dropping it lets go, and leaves the tables as they are.
pub(super) struct Switch {
    connection: Connection,
    description: Description,
    ledger: Ledger,
    /// What was last reconciled without a failure, so that asking for it again costs only a comparison.
    settled: Option<Entries>,
    refusing: BTreeSet<&'static str>,
}

impl Switch {
    pub(super) async fn connect(address: SocketAddr, device: u32, program: &str) -> Result<Self, Error> {
        let mut connection = Connection::open(address, device).await?;
        connection.subscribe().await?;
        let description = connection.describe(program).await?;
        connection.bind(program).await?;
        Ok(Self {
            connection,
            description,
            ledger: Ledger::default(),
            settled: None,
            refusing: BTreeSet::new(),
        })
    }

    /// Works while another client holds the program.
    pub(super) async fn describe(
        address: SocketAddr,
        device: u32,
        program: &str,
    ) -> Result<Description, Error> {
        Connection::open(address, device).await?.describe(program).await
    }

    pub(super) fn description(&self) -> &Description {
        &self.description
    }

    /// False for good once the server has stopped, reloaded its pipeline or left a write unanswered.
    pub(super) fn is_connected(&self) -> bool {
        self.connection.is_open()
    }

    /// Removes every entry, whoever wrote it.
    pub(super) async fn clear(&mut self, table: &str) -> Result<(), Error> {
        let table_id = self.description.table(table)?.id;
        self.settled = None;
        self.ledger.doubt_table(table_id);
        let everything = entity::Entity::TableEntry(TableEntry { table_id, key: None, data: None });
        self.write_one(update(Type::Delete, everything), "clear", table).await?;
        self.ledger.forget_table(table_id);
        Ok(())
    }

    /// Writes the difference from what this connection has written. New entries go in before old ones go out,
    /// where there is room. The error names the writes that failed, and the next call tries those again.
    pub(super) async fn reconcile(&mut self, wanted: &Entries) -> Result<(), Error> {
        if self.settled.as_ref() == Some(wanted) {
            return Ok(());
        }
        self.settled = None;
        self.refusing.clear();
        let mut failures = Failures::default();
        let mut plan = self.ledger.plan(&self.description, wanted, &mut failures);
        plan.making_room.append(&mut plan.wanted);
        let mut crowded_out = self.apply(plan.making_room, &mut failures).await?;
        plan.removals.append(&mut crowded_out);
        self.apply(plan.removals, &mut failures).await?;
        self.refusing = std::mem::take(&mut failures.tables);
        failures.into_result()?;
        self.settled = Some(wanted.clone());
        Ok(())
    }

    /// The tables in which the last `reconcile` had writes refused, if it ran to its end.
    pub(super) fn refusing(&self) -> &BTreeSet<&'static str> {
        &self.refusing
    }

    /// Writes cells of registers and meters, in order.
    pub(super) async fn set(&mut self, cells: &[(Key, Data)]) -> Result<(), Error> {
        let mut failures = Failures::default();
        let mut writes = Vec::new();
        for (key, data) in cells {
            match Write::new(&self.description, Type::Modify, key, data) {
                Ok(write) => writes.push(write),
                Err(error) => failures.add(Type::Modify, key, &error.0),
            }
        }
        for batch in writes.chunks(BATCH) {
            let outcomes = self.connection.write(batch.iter().map(Write::update).collect()).await?;
            for (write, outcome) in batch.iter().zip(outcomes) {
                outcome.unwrap_or_else(|status| write.fail(&status, &mut failures));
            }
        }
        failures.into_result()
    }

    /// The packets that each of the table's first counters has seen.
    pub(super) async fn count(&mut self, table: &'static str, cells: u32) -> Result<Vec<u64>, Error> {
        let counters = self.description.table(table)?;
        let (table_id, packets) = (counters.id, counters.data_field(None, "$COUNTER_SPEC_PKTS")?.id);
        let queries = (0..cells).map(|cell| {
            let key = Key { table, fields: vec![("$COUNTER_INDEX", Match::Exact(cell.into()))] };
            let entry = TableEntry { table_id, key: Some(encoding::key(counters, &key)?), data: None };
            Ok(Entity { entity: Some(entity::Entity::TableEntry(entry)) })
        });
        let queries = queries.collect::<Result<_, Error>>()?;

        // Reads see the server's copy. This refreshes all of it at once, and returns when that is done.
        let sync = TableOperation { table_id, table_operations_type: "Sync".into() };
        self.write_one(update(Type::Insert, entity::Entity::TableOperation(sync)), "refresh", table).await?;
        let answers = self.connection.read(queries).await?;
        let counts: Option<Vec<_>> = answers.into_iter().map(|answer| number(answer, packets)).collect();
        counts
            .filter(|counts| counts.len() == cells as usize)
            .ok_or_else(|| Error(format!("the switch's answer lacks some of the counters of `{table}`")))
    }

    /// Returns the adds that found their table full.
    async fn apply(&mut self, mut writes: Vec<Write>, failures: &mut Failures) -> Result<Vec<Write>, Error> {
        let mut crowded_out = Vec::new();
        while !writes.is_empty() {
            for batch in std::mem::take(&mut writes).chunks(BATCH) {
                batch.iter().for_each(|write| self.ledger.doubt(write));
                let outcomes = self.connection.write(batch.iter().map(Write::update).collect()).await?;
                for (write, outcome) in batch.iter().zip(outcomes) {
                    match self.ledger.settle(write, outcome, failures) {
                        Sequel::Nothing => {}
                        Sequel::Now(write) => writes.push(write),
                        Sequel::AfterRemovals(write) => crowded_out.push(write),
                    }
                }
            }
        }
        Ok(crowded_out)
    }

    async fn write_one(&mut self, update: Update, verb: &str, table: &str) -> Result<(), Error> {
        let outcome: Result<(), _> = self.connection.write(vec![update]).await?.into_iter().collect();
        outcome.map_err(|status| Error(format!("cannot {verb} the table `{table}`: {}", explain(&status))))
    }
}

/// Reads a description and encodes these writes by it, with no server.
pub(super) fn rehearse(json: &[u8], cells: &[(Key, Data)]) -> Result<Description, Error> {
    let description = Description::parse(json)?;
    cells.iter().try_for_each(|(key, data)| Write::new(&description, Type::Modify, key, data).map(drop))?;
    Ok(description)
}

fn update(kind: Type, entity: entity::Entity) -> Update {
    Update { r#type: kind.into(), entity: Some(Entity { entity: Some(entity) }) }
}

fn number(answer: Entity, field: u32) -> Option<u64> {
    let entity::Entity::TableEntry(entry) = answer.entity? else { return None };
    match entry.data?.fields.into_iter().find(|given| given.field_id == field)?.value? {
        Value::Stream(bytes) => Some(u64::from_be_bytes(bytes.try_into().ok()?)),
        Value::BoolVal(_) => None,
    }
}
