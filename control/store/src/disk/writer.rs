//! The thread that commits groups of writes to the file, and recovers from a disk that fails.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use redb::{Database, ReadableDatabase, ReadableTable};

use super::Disk;
use super::file::{RECORDS, Undo, builder, commit};
use crate::replica::{Scope, SharedReplica};
use crate::{Command, Event, Group, Key, Write};

/// The time between two attempts to write to a disk that has failed.
const RETRY: Duration = Duration::from_millis(500);

pub struct Writer {
    /// It is declared first so that it is closed before `disk` gives up the folder's lock.
    database: Option<Database>,
    disk: Disk,
    replica: SharedReplica,
    /// The shared writes of a change whose last group has not come. They are in the file, with
    /// their old values in its undo log, and not yet in the replica.
    pending: Vec<Write>,
    /// After a failed commit, its cause and the keys at which the file may differ from the replica.
    failure: Option<(String, Vec<Key>)>,
}

impl Writer {
    pub fn run(mut disk: Disk, replica: SharedReplica, commands: &Receiver<Command>) {
        let unfinished = std::mem::take(&mut disk.contents.unfinished);
        let mut writer = Self {
            // Opening reads the whole file after a crash, and no request should wait for that.
            database: builder().open(disk.path()).ok(),
            disk,
            replica,
            pending: Vec::new(),
            failure: None,
        };
        if !unfinished.is_empty()
            && let Err(error) = writer.roll_back(&unfinished)
        {
            let cause = writer.fail(&error, unfinished);
            writer.replica.emit([Event::Unavailable(cause)]);
        }
        loop {
            let command = match writer.failure {
                Some(_) => commands.recv_timeout(RETRY),
                None => commands.recv().map_err(Into::into),
            };
            match command {
                Ok(Command::Write(group)) => writer.write(group),
                Ok(Command::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => writer.recover(),
                Ok(_) => {}
            }
        }
    }

    fn commit(&mut self, writes: &[Write], undo: Undo) -> Result<(), redb::Error> {
        // After an error redb must be opened again.
        let database = self.database.take();
        let database = database.map_or_else(|| builder().open(self.disk.path()), Ok)?;
        let format = self.disk.format;
        let is_marked = self.disk.version() == format && !writes.is_empty();
        commit(&database, writes, undo, (!is_marked).then_some(format))?;
        (self.database, self.disk.contents.version) = (Some(database), format);
        Ok(())
    }

    fn stored_values(&self, keys: impl Iterator<Item = Key>) -> Vec<Write> {
        let stored = |key| (key, self.replica.lock().get(key).cloned());
        keys.map(stored).collect()
    }

    fn write(&mut self, mut group: Group) {
        if let Some((cause, _)) = &self.failure {
            return self.replica.emit([Event::Failed(cause.clone())]);
        }
        let is_shared = |write: &Write| Scope::of(write.0) == Scope::Shared;
        let undo = match (group.is_first, group.is_last) {
            (true, true) => {
                self.replica.retain_changes(&mut group.writes, |_, _| {});
                Undo::Keep
            }
            (_, false) => {
                let shared = group.writes.iter().filter(|write| is_shared(write));
                Undo::Add(self.stored_values(shared.map(|write| write.0)))
            }
            (false, true) => Undo::Clear,
        };
        let mut writes = group.writes;
        if !(writes.is_empty() && matches!(undo, Undo::Keep))
            && let Err(error) = self.commit(&writes, undo)
        {
            let keys = self.pending.drain(..).chain(writes).map(|write| write.0);
            let keys = keys.collect();
            let cause = self.fail(&error, keys);
            let events = [Event::Unavailable, Event::Failed];
            return self.replica.emit(events.map(|event| event(cause.clone())));
        }
        match group.is_last {
            true => self.replica.commit(std::mem::take(&mut self.pending)),
            false => (self.pending).extend(writes.extract_if(.., |write| is_shared(write))),
        }
        self.replica.commit(writes);
        self.replica.emit([Event::Stored]);
    }

    /// Refuses writes until the file is as the replica again at `keys`. Gives the cause.
    fn fail(&mut self, error: &redb::Error, keys: Vec<Key>) -> String {
        let cause = format!("cannot write to {}: {error}", self.disk.path().display());
        self.failure = Some((cause.clone(), keys));
        cause
    }

    fn recover(&mut self) {
        if let Some((cause, keys)) = self.failure.take() {
            match self.roll_back(&keys) {
                Ok(()) => self.replica.emit([Event::Available, Event::Locked]),
                Err(_) => self.failure = Some((cause, keys)),
            }
        }
    }

    /// Puts the replica's values back into the file, which also shows whether the disk works. It
    /// writes only those that differ, since the disk may have little room.
    fn roll_back(&mut self, keys: &[Key]) -> Result<(), redb::Error> {
        self.commit(&[], Undo::Keep)?;
        let mut writes = Vec::new();
        if let Some(database) = &self.database {
            let table = database.begin_read()?.open_table(RECORDS)?;
            for (key, bytes) in self.stored_values(keys.iter().copied()) {
                if table.get(key)?.as_ref().map(|found| found.value()) != bytes.as_deref() {
                    writes.push((key, bytes));
                }
            }
        }
        self.commit(&writes, Undo::Clear)
    }
}
