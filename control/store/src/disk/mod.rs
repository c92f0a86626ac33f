//! The store of a single node: one redb file.

mod file;
mod overlay;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::file::{Contents, Undo, builder, commit};
use self::writer::Writer;
use crate::replica::SharedReplica;
use crate::{Bytes, Event, Key, Schema, Store, StoreError, Write};

const FILE: &str = "kedge.redb";

/// A store that has been read and found whole. No other process can open it meanwhile.
pub struct Disk {
    folder: PathBuf,
    lock: File,
    /// A file of an older format is marked with this one by its first commit.
    format: u32,
    contents: Contents,
}

fn unusable(path: &Path, cause: impl ToString) -> StoreError {
    StoreError::Io {
        path: path.into(),
        cause: cause.to_string(),
    }
}

impl Disk {
    /// Makes the folder if it is missing. It writes to no file.
    pub fn open(folder: &Path, schema: Schema) -> Result<Self, StoreError> {
        let mut folders = fs::DirBuilder::new();
        let made = folders.recursive(true).mode(0o700).create(folder);
        let lock = made.and_then(|()| File::open(folder));
        let lock = lock.map_err(|cause| unusable(folder, cause))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Held(folder.into()),
            TryLockError::Error(cause) => unusable(folder, cause),
        })?;
        let path = folder.join(FILE);
        let contents = match File::open(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Contents::default(),
            Err(cause) => return Err(unusable(&path, cause)),
            Ok(file) => file::read(&path, file, schema)?,
        };
        Ok(Self {
            folder: folder.into(),
            lock,
            format: schema.format,
            contents,
        })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(FILE)
    }

    /// The format version of the file's records.
    pub fn version(&self) -> u32 {
        self.contents.version
    }

    pub fn records(&self) -> &BTreeMap<Key, Bytes> {
        &self.contents.records
    }

    /// Makes the file, whole or not at all.
    pub fn create(&self, version: u32, writes: &[Write]) -> Result<(), StoreError> {
        let draft = self.folder.join(format!("{FILE}.new"));
        let make = || -> Result<(), redb::Error> {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o600);
            options.open(&draft)?;
            commit(
                &builder().create(&draft)?,
                writes,
                Undo::Keep,
                Some(version),
            )?;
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
        let replica = SharedReplica::new(std::mem::take(&mut self.contents.records));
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
