//! One sled database, holding numbered records.
//!
//! A database is written by one run only and never opened in place again. sled's recovery rewrites its files
//! and drops what it can't read, so it is run on a copy, and the caller judges what comes out.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use crate::faults;

/// Records are cut into values of this size. sled moves a tree node of over 128 KiB into a file of its own,
/// which it never syncs; with values this small no node comes near that.
const PIECE: usize = 2048;
/// sled reuses space two 512 KiB segments after it believes the replacement to be on disk. Syncing at least
/// this often makes that belief true.
const PIECES_PER_SYNC: usize = 32;

pub(super) struct Journal {
    /// `None` only while dropping.
    db: Option<sled::Db>,
    /// sled's one data file. sled's `flush` stops at `sync_file_range`, which doesn't survive a power cut.
    file: File,
    records: u64,
}

impl Journal {
    /// Makes a database at `path`, durable with `first` in it.
    pub(super) fn create(path: &Path, first: &[u8]) -> io::Result<Self> {
        let db = contain(|| Ok(settings(path).open()?))?;
        let mut journal = Self { file: File::open(path.join("db"))?, db: Some(db), records: 0 };
        journal.append(first)?;
        for entry in fs::read_dir(path)? {
            sync(&File::open(entry?.path())?)?;
        }
        sync(&File::open(path)?)?;
        Ok(journal)
    }

    /// Returns once the record would survive a power cut. After an error the journal must be dropped.
    pub(super) fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let db = self.db.as_ref().expect("present until dropped");
        let mut piece_number = 0u32;
        for run in record.chunks(PIECE * PIECES_PER_SYNC) {
            contain(|| {
                for piece in run.chunks(PIECE) {
                    db.insert(
                        [&self.records.to_be_bytes()[..], &piece_number.to_be_bytes()].concat(),
                        piece,
                    )?;
                    piece_number += 1;
                }
                Ok(db.flush()?)
            })?;
            sync(&self.file)?;
        }
        self.records += 1;
        Ok(())
    }

    pub(super) fn records(&self) -> u64 {
        self.records
    }

    /// The records up to the first gap. The last may be cut short. Nothing at `path` is written.
    ///
    /// The outer error is a failure to make the copy; the inner says that sled can't make sense of it.
    pub(super) fn read(path: &Path) -> io::Result<io::Result<Vec<Vec<u8>>>> {
        // In memory if possible, so that a member with a full disk still starts with its state.
        let copy =
            copy_into(Path::new("/dev/shm"), path).or_else(|_| copy_into(&std::env::temp_dir(), path))?;
        let records = contain(|| {
            let mut records: Vec<Vec<u8>> = Vec::new();
            for pair in &*settings(copy.path()).open()? {
                let (key, piece) = pair?;
                let number = key.first_chunk().map(|number| u64::from_be_bytes(*number));
                let count = records.len() as u64;
                match records.last_mut() {
                    Some(last) if number == Some(count - 1) => last.extend_from_slice(&piece),
                    _ if number == Some(count) => records.push(piece.to_vec()),
                    _ => break,
                }
            }
            Ok(records)
        });
        match records {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Err(error),
            records => Ok(records),
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // sled syncs as it closes, and panics if that fails.
        let db = self.db.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
    }
}

pub(super) fn sync(file: &File) -> io::Result<()> {
    if faults::is("slow-fsync") {
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    if faults::is("skip-fsync") {
        Ok(())
    } else if file.metadata()?.is_dir() {
        file.sync_all()
    } else {
        file.sync_data()
    }
}

fn settings(path: &Path) -> sled::Config {
    sled::Config::new().path(path).cache_capacity(1 << 20).flush_every_ms(None)
}

/// sled asserts on what it reads, and on some failed writes.
fn contain<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(io::Error::other("sled gave up on its files")))
}

fn copy_into(parent: &Path, database: &Path) -> io::Result<tempfile::TempDir> {
    let private = Permissions::from_mode(0o700);
    let copy = tempfile::Builder::new().prefix("tango-").permissions(private).tempdir_in(parent)?;
    for entry in fs::read_dir(database)? {
        let entry = entry?;
        if entry.path().is_file() {
            io::copy(
                &mut File::open(entry.path())?,
                &mut File::create(copy.path().join(entry.file_name()))?,
            )?;
        }
    }
    Ok(copy)
}
