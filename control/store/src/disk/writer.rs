//! The thread that commits groups of writes to the file, and recovers from a disk that fails.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use redb::{Database, ReadableDatabase, ReadableTable};

use super::{Disk, RECORDS, builder, commit};
use crate::replica::SharedReplica;
use crate::{Command, Event, Key, Write};

/// The time between two attempts to write to a disk that has failed.
const RETRY: Duration = Duration::from_millis(500);

pub struct Writer {
    /// It is declared first so that it is closed before `disk` gives up the folder's lock.
    database: Option<Database>,
    disk: Disk,
    replica: SharedReplica,
    /// After a failed commit, its cause and the keys that it may have written all the same.
    failure: Option<(String, Vec<Key>)>,
}

impl Writer {
    pub fn run(disk: Disk, replica: SharedReplica, commands: &Receiver<Command>) {
        let mut writer = Self {
            // Opening reads the whole file after a crash, and no request should wait for that.
            database: builder().open(disk.path()).ok(),
            disk,
            replica,
            failure: None,
        };
        loop {
            let command = match writer.failure {
                Some(_) => commands.recv_timeout(RETRY),
                None => commands.recv().map_err(Into::into),
            };
            match command {
                Ok(Command::Write(writes, _)) => writer.write(writes),
                Ok(Command::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => writer.recover(),
                Ok(_) => {}
            }
        }
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), redb::Error> {
        // After an error redb must be opened again.
        let database = self.database.take();
        let database = database.map_or_else(|| builder().open(self.disk.path()), Ok)?;
        let is_marked = self.disk.version == self.disk.format && !writes.is_empty();
        commit(&database, writes, (!is_marked).then_some(self.disk.format))?;
        (self.database, self.disk.version) = (Some(database), self.disk.format);
        Ok(())
    }

    fn write(&mut self, mut writes: Vec<Write>) {
        if let Some((cause, _)) = &self.failure {
            return self.replica.emit([Event::Failed(cause.clone())]);
        }
        self.replica.retain_changes(&mut writes, |_, _| {});
        if !writes.is_empty()
            && let Err(error) = self.commit(&writes)
        {
            let cause = format!("cannot write to {}: {error}", self.disk.path().display());
            let events = [Event::Unavailable, Event::Failed];
            self.replica.emit(events.map(|event| event(cause.clone())));
            self.failure = Some((cause, writes.iter().map(|write| write.0).collect()));
            return;
        }
        self.replica.commit(writes);
        self.replica.emit([Event::Stored]);
    }

    /// Takes back what a failed commit may have left, which also shows whether the disk works.
    fn recover(&mut self) {
        let keys = self.failure.iter().flat_map(|(_, keys)| keys);
        let writes = Vec::from_iter(keys.map(|&key| (key, self.replica.lock().get(key).cloned())));
        let is_intact = |database: &Database| -> Result<bool, redb::Error> {
            let table = database.begin_read()?.open_table(RECORDS)?;
            for (key, bytes) in &writes {
                if table.get(key)?.as_ref().map(|found| found.value()) != bytes.as_deref() {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        if self.commit(&[]).is_ok()
            && (matches!(self.database.as_ref().map(is_intact), Some(Ok(true)))
                || self.commit(&writes).is_ok())
        {
            self.failure = None;
            self.replica.emit([Event::Available, Event::Locked]);
        }
    }
}
