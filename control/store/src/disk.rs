//! The store of a single node: one redb file.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::scratch::Scratch;
use super::{Backing, Bytes, FORMAT, News, Order, Shared, Shelf, Slot, StoreError, Write};

const FILE: &str = "kedge.redb";
const RECORDS: TableDefinition<(u8, u64, u32), &[u8]> = TableDefinition::new("records");
const FACTS: TableDefinition<&str, u32> = TableDefinition::new("facts");
/// Records are read once, so the cache only has to hold the upper pages of the tree.
const CACHE_BYTES: usize = 16 << 20;
/// Between two attempts to write to a disk that has failed.
const RETRY: Duration = Duration::from_millis(500);

/// A store that has been read and found whole. No other process can open it meanwhile.
pub struct Disk {
    folder: PathBuf,
    lock: File,
    pub records: BTreeMap<Slot, Bytes>,
}

fn unusable(path: &Path, cause: impl ToString) -> StoreError {
    StoreError::Io {
        path: path.into(),
        cause: cause.to_string(),
    }
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

impl Disk {
    /// Makes the folder if it is missing. It writes to no file.
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let made = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder);
        let lock = made.and_then(|()| File::open(folder));
        let lock = lock.map_err(|cause| unusable(folder, cause))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Held(folder.into()),
            TryLockError::Error(cause) => unusable(folder, cause),
        })?;
        let path = folder.join(FILE);
        let records = match File::open(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => BTreeMap::new(),
            Err(cause) => return Err(unusable(&path, cause)),
            Ok(file) => read(&path, file)?,
        };
        Ok(Self {
            folder: folder.into(),
            lock,
            records,
        })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(FILE)
    }

    /// Makes the file, whole or not at all.
    pub fn create(&self, writes: &[Write]) -> Result<(), StoreError> {
        let draft = self.folder.join(format!("{FILE}.new"));
        let make = || -> Result<(), redb::Error> {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o600);
            options.open(&draft)?;
            commit(&builder().create(&draft)?, writes)?;
            fs::rename(&draft, self.path())?;
            Ok(self.lock.sync_all()?)
        };
        make().map_err(|cause| {
            _ = fs::remove_file(&draft);
            unusable(&self.folder, cause)
        })
    }

    pub fn start(mut self) -> Result<Backing, StoreError> {
        if !self.path().exists() {
            self.create(&[])?;
        }
        // A read-only disk is a mistake, where a full one may pass.
        let writable = File::options().write(true).open(self.path());
        writable.map_err(|cause| unusable(&self.path(), cause))?;
        let records = std::mem::take(&mut self.records);
        let shelf = Arc::new(Mutex::new(Shelf {
            bytes: records.values().map(|bytes| bytes.len()).sum(),
            stale: records.keys().copied().collect(),
            records,
            news: vec![News::Role { is_active: true }, News::Turn],
            ..Shelf::default()
        }));
        let (orders, received) = crossbeam_channel::unbounded();
        let folder = self.folder.clone();
        let writer = Writer {
            disk: self,
            shelf: shelf.clone(),
            database: None,
            doubted: None,
        };
        let thread = std::thread::Builder::new().name("kedge-store".into());
        let thread = thread.spawn(move || writer.run(&received));
        Ok(Backing {
            shelf,
            orders: Arc::new(move |order| drop(orders.send(order))),
            thread: thread.map_err(|cause| unusable(&folder, cause))?,
        })
    }
}

fn read(path: &Path, file: File) -> Result<BTreeMap<Slot, Bytes>, StoreError> {
    let damaged = |cause: String| StoreError::Damaged {
        path: path.into(),
        cause,
    };
    let length = file
        .metadata()
        .map_err(|cause| unusable(path, cause))?
        .len();
    if length == 0 {
        return Err(damaged("it is empty".into()));
    }
    let open = || -> Result<_, redb::Error> {
        let mut builder = builder();
        builder.set_check_integrity_on_open(true);
        let database = builder.create_with_backend(Scratch::new(file)?)?;
        let version = database
            .begin_read()?
            .open_table(FACTS)?
            .get("format")?
            .map(|own| own.value());
        Ok((database, version))
    };
    let database = match open().map_err(|cause| damaged(cause.to_string()))? {
        (database, Some(1..=FORMAT)) => database,
        (_, None | Some(0)) => return Err(damaged("it has no format version".into())),
        (_, Some(version)) => {
            let place = path.display().to_string();
            return Err(StoreError::Newer { place, version });
        }
    };
    let list = || -> Result<Option<_>, redb::Error> {
        let table = database.begin_read()?.open_table(RECORDS)?;
        let records = table.iter()?.map(|entry| {
            let (key, bytes) = entry?;
            Ok(Slot::of_key(key.value()).map(|slot| (slot, bytes.value().into())))
        });
        records.collect()
    };
    let records = list().map_err(|cause| damaged(cause.to_string()))?;
    records.ok_or_else(|| damaged("it has a record of an unknown kind".into()))
}

fn commit(database: &Database, writes: &[Write]) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Otherwise damage to the last commit looks like a crash during it, which redb rolls back.
    transaction.set_two_phase_commit(true);
    if writes.is_empty() || transaction.list_tables()?.next().is_none() {
        transaction.open_table(FACTS)?.insert("format", FORMAT)?;
    }
    let mut table = transaction.open_table(RECORDS)?;
    for (slot, bytes) in writes {
        match bytes {
            Some(bytes) => table.insert(slot.key(), &**bytes)?,
            None => table.remove(slot.key())?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

struct Writer {
    database: Option<Database>,
    disk: Disk,
    shelf: Shared,
    /// Since a failure: its cause, and the slots that it may have written all the same.
    doubted: Option<(String, Vec<Slot>)>,
}

impl Writer {
    fn run(mut self, orders: &Receiver<Order>) {
        // Opening reads the whole file after a crash, which the first request should not wait for.
        self.database = builder().open(self.disk.path()).ok();
        loop {
            let order = match self.doubted {
                Some(_) => orders.recv_timeout(RETRY),
                None => orders.recv().map_err(Into::into),
            };
            match order {
                Ok(Order::Write(writes)) => self.write(writes),
                Ok(Order::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => self.recover(),
                // The rest are for a cluster.
                Ok(_) => {}
            }
        }
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), redb::Error> {
        // After an error redb must be opened again.
        let database = self.database.take();
        let database = database.map_or_else(|| builder().open(self.disk.path()), Ok)?;
        commit(&database, writes)?;
        self.database = Some(database);
        Ok(())
    }

    fn write(&mut self, mut writes: Vec<Write>) {
        if let Some((cause, _)) = &self.doubted {
            return self.shelf.lock().tell(News::Failed(cause.clone()));
        }
        let shelf = self.shelf.lock();
        writes.retain(|write| shelf.differs(write));
        drop(shelf);
        let failure = (!writes.is_empty()).then(|| self.commit(&writes).err());
        let mut shelf = self.shelf.lock();
        if let Some(error) = failure.flatten() {
            let cause = format!("cannot write to {}: {error}", self.disk.path().display());
            shelf.news.push(News::Lost(cause.clone()));
            shelf.tell(News::Failed(cause.clone()));
            self.doubted = Some((cause, writes.iter().map(|write| write.0).collect()));
        } else {
            writes.into_iter().for_each(|write| shelf.keep(write));
            shelf.tell(News::Stored);
        }
    }

    /// Takes back what a failed commit may have left, which also shows whether the disk works.
    fn recover(&mut self) {
        let slots = self.doubted.iter().flat_map(|(_, slots)| slots);
        let shelf = self.shelf.lock();
        let writes = Vec::from_iter(slots.map(|slot| (*slot, shelf.records.get(slot).cloned())));
        drop(shelf);
        let is_as_stored = |database: &Database| -> Result<bool, redb::Error> {
            let table = database.begin_read()?.open_table(RECORDS)?;
            for (slot, bytes) in &writes {
                if table.get(slot.key())?.as_ref().map(|own| own.value()) != bytes.as_deref() {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        if self.commit(&[]).is_ok()
            && (self
                .database
                .iter()
                .any(|own| is_as_stored(own).unwrap_or(false))
                || self.commit(&writes).is_ok())
        {
            self.doubted = None;
            let mut shelf = self.shelf.lock();
            shelf.news.push(News::Found);
            shelf.tell(News::Turn);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_of_a_newer_release_is_refused_and_left_untouched() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(FILE);
        let database = Database::create(&path).unwrap();
        let transaction = database.begin_write().unwrap();
        (transaction.open_table(FACTS).unwrap())
            .insert("format", FORMAT + 1)
            .unwrap();
        transaction.commit().unwrap();
        drop(database);
        let before = fs::read(&path).unwrap();
        let error = Disk::open(folder.path()).err().unwrap().to_string();
        assert!(error.contains("from a newer release"), "{error}");
        assert_eq!(fs::read(&path).unwrap(), before);
    }
}
