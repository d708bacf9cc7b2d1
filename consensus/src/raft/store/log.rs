//! The store as openraft's log.

use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};

use super::{Change, Store};
use crate::raft::types::{Entry, LogId, Types, Vote};

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        // `BTreeMap::range` panics on a range that ends before it starts.
        let from = (range.start_bound().cloned(), std::ops::Bound::Unbounded);
        Ok(self.read(|contents| {
            let wanted = contents.log.range(from).take_while(|(index, _)| range.contains(*index));
            wanted.map(|(_, entry)| entry.clone()).collect()
        }))
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.read(|contents| contents.vote))
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(self.read(|contents| LogState {
            last_purged_log_id: contents.purged,
            last_log_id: contents.log.last_key_value().map(|(_, entry)| entry.log_id).or(contents.purged),
        }))
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(Change::Vote(*vote)).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.defer(Change::Commit(committed));
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.read(|contents| contents.committed))
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        self.defer(Change::Append(entries.into_iter().collect()));
        self.when_durable(Box::new(|result| callback.io_completed(result)));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.write(Change::Truncate(last.next_index())).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.defer(Change::Purge(last));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tango_wire::Secret;
    use tempfile::TempDir;

    use super::*;
    use crate::ClusterKey;
    use crate::raft::envelope::json;
    use crate::raft::machine::Machine;
    use crate::raft::store::{Contents, Directory};

    struct OnDisk;

    /// Ends each case by checking that the disk holds just what memory does.
    struct Reread(Store, TempDir);

    impl StoreBuilder<Types, Store, Machine, Reread> for OnDisk {
        async fn build(&self) -> Result<(Reread, Store, Machine), StorageError<Types>> {
            let path = TempDir::new().unwrap();
            let contents = Contents::empty(&ClusterKey::new(Secret::new([1; 32])));
            let store = Store::start(Directory::open(path.path()).unwrap().0, contents).unwrap();
            store.sync().await.unwrap();
            Ok((Reread(store.clone(), path), store.clone(), Machine::new(store)))
        }
    }

    impl Drop for Reread {
        fn drop(&mut self) {
            futures::executor::block_on(self.0.close()).unwrap();
            let on_disk = Directory::open(self.1.path()).unwrap().1.unwrap();
            assert!(json(&on_disk) == self.0.read(json));
        }
    }

    #[tokio::test]
    async fn passes_the_storage_suite_of_openraft() {
        Suite::test_all(OnDisk).await.unwrap();
    }
}
