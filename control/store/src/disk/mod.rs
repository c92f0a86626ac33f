//! The store of a single node: one redb file.

mod overlay;
mod writer;

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use self::overlay::Overlay;
use self::writer::Writer;
use crate::replica::SharedReplica;
use crate::{Bytes, Event, Key, Schema, Store, StoreError, Write};

const FILE: &str = "kedge.redb";
const RECORDS: TableDefinition<Key, &[u8]> = TableDefinition::new("records");
const FACTS: TableDefinition<&str, u32> = TableDefinition::new("facts");
/// Records are read once, so the cache only has to hold the upper pages of the tree.
const CACHE_BYTES: usize = 16 << 20;

/// A store that has been read and found whole. No other process can open it meanwhile.
pub struct Disk {
    folder: PathBuf,
    lock: File,
    format: u32,
    /// A file of an older format is marked with the present one by its first commit.
    version: u32,
    records: BTreeMap<Key, Bytes>,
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
    pub fn open(folder: &Path, schema: Schema) -> Result<Self, StoreError> {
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
        let (version, records) = match File::open(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => (0, BTreeMap::new()),
            Err(cause) => return Err(unusable(&path, cause)),
            Ok(file) => read(&path, file, schema)?,
        };
        Ok(Self {
            folder: folder.into(),
            lock,
            format: schema.format,
            version,
            records,
        })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(FILE)
    }

    /// The format version of the file's records.
    pub fn version(&self) -> u32 {
        self.version
    }

    pub fn records(&self) -> &BTreeMap<Key, Bytes> {
        &self.records
    }

    /// Makes the file, whole or not at all.
    pub fn create(&self, version: u32, writes: &[Write]) -> Result<(), StoreError> {
        let draft = self.folder.join(format!("{FILE}.new"));
        let make = || -> Result<(), redb::Error> {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o600);
            options.open(&draft)?;
            commit(&builder().create(&draft)?, writes, Some(version))?;
            fs::rename(&draft, self.path())?;
            Ok(self.lock.sync_all()?)
        };
        make().map_err(|cause| {
            _ = fs::remove_file(&draft);
            unusable(&self.folder, cause)
        })
    }

    pub fn start(mut self) -> Result<Store, StoreError> {
        if !self.path().exists() {
            self.create(self.format, &[])?;
        }
        // A read-only disk is a mistake, where a full one may pass.
        let writable = File::options().write(true).open(self.path());
        writable.map_err(|cause| unusable(&self.path(), cause))?;
        let replica = SharedReplica::new(std::mem::take(&mut self.records));
        let (commands, received) = crossbeam_channel::unbounded();
        let (folder, written) = (self.folder.clone(), replica.clone());
        replica.emit([Event::Active, Event::Locked]);
        let thread = std::thread::Builder::new().name("kedge-store".into());
        let thread = thread.spawn(move || Writer::run(self, written, &received));
        Ok(Store {
            replica,
            commands: Arc::new(move |command| drop(commands.send(command))),
            thread: thread.map_err(|cause| unusable(&folder, cause))?,
        })
    }
}

/// Gives the file's format version and its records.
fn read(
    path: &Path,
    file: File,
    schema: Schema,
) -> Result<(u32, BTreeMap<Key, Bytes>), StoreError> {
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
        let database = builder.create_with_backend(Overlay::new(file)?)?;
        let version = database
            .begin_read()?
            .open_table(FACTS)?
            .get("format")?
            .map(|own| own.value());
        Ok((database, version))
    };
    let (database, version) = open().map_err(|cause| damaged(cause.to_string()))?;
    let Some(version @ 1..) = version else {
        return Err(damaged("it has no format version".into()));
    };
    if version > schema.format {
        return Err(StoreError::Newer {
            place: path.display().to_string(),
            version,
            newest: schema.format,
        });
    }
    let list = || -> Result<Option<_>, redb::Error> {
        let table = database.begin_read()?.open_table(RECORDS)?;
        let records = table.iter()?.map(|entry| {
            let (key, bytes) = entry?;
            Ok((schema.is_known)(key.value().0).then(|| (key.value(), bytes.value().into())))
        });
        records.collect()
    };
    let records = list().map_err(|cause| damaged(cause.to_string()))?;
    let records = records.ok_or_else(|| damaged("it has a record of an unknown kind".into()))?;
    Ok((version, records))
}

fn commit(database: &Database, writes: &[Write], format: Option<u32>) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Otherwise damage to the last commit looks like a crash during it, which redb rolls back.
    transaction.set_two_phase_commit(true);
    if let Some(format) = format {
        transaction.open_table(FACTS)?.insert("format", format)?;
    }
    let mut table = transaction.open_table(RECORDS)?;
    for (key, bytes) in writes {
        match bytes {
            Some(bytes) => table.insert(key, &**bytes)?,
            None => table.remove(key)?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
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
            .insert("format", 2)
            .unwrap();
        transaction.commit().unwrap();
        drop(database);
        let before = fs::read(&path).unwrap();
        let schema = Schema {
            format: 1,
            is_known: |_| true,
        };
        let error = Disk::open(folder.path(), schema).err().unwrap().to_string();
        assert!(error.contains("from a newer release"), "{error}");
        assert_eq!(fs::read(&path).unwrap(), before);
    }
}
