//! The tables of the redb file.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

use super::overlay::Overlay;
use super::unusable;
use crate::{Bytes, Key, Schema, StoreError, Write, group};

pub const RECORDS: TableDefinition<Key, &[u8]> = TableDefinition::new("records");
pub const FACTS: TableDefinition<&str, u32> = TableDefinition::new("facts");
/// While a change is spread over several commits, this table has the old values of its records.
const UNDO: TableDefinition<u64, &[u8]> = TableDefinition::new("undo");
/// Records are read once, so the cache only has to hold the upper pages of the tree.
const CACHE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Contents {
    pub version: u32,
    pub records: BTreeMap<Key, Bytes>,
    /// The keys of a change that was cut short. `records` has their old values, and the file not.
    pub unfinished: Vec<Key>,
}

/// What a commit does to the undo log.
pub enum Undo {
    Keep,
    Add(Vec<Write>),
    Clear,
}

pub fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

/// Checks the whole file, and writes nothing to it.
pub fn read(path: &Path, file: File, schema: Schema) -> Result<Contents, StoreError> {
    let damaged = |cause: &dyn ToString| StoreError::Damaged {
        path: path.into(),
        cause: cause.to_string(),
    };
    let metadata = file.metadata().map_err(|cause| unusable(path, cause))?;
    if metadata.len() == 0 {
        return Err(damaged(&"it is empty"));
    }
    let open = || -> Result<_, redb::Error> {
        let mut builder = builder();
        builder.set_check_integrity_on_open(true);
        let database = builder.create_with_backend(Overlay::new(file)?)?;
        let facts = database.begin_read()?.open_table(FACTS)?;
        let version = facts.get("format")?.map(|found| found.value());
        Ok((database, version))
    };
    let (database, version) = open().map_err(|cause| damaged(&cause))?;
    let Some(version @ 1..) = version else {
        return Err(damaged(&"it has no format version"));
    };
    if version > schema.format {
        return Err(StoreError::Newer {
            place: path.display().to_string(),
            version,
            newest: schema.format,
        });
    }
    let contents = read_records(&database, version, schema).map_err(|cause| damaged(&cause))?;
    contents.ok_or_else(|| damaged(&"it has a record of an unknown kind"))
}

fn read_records(
    database: &Database,
    version: u32,
    schema: Schema,
) -> Result<Option<Contents>, redb::Error> {
    let transaction = database.begin_read()?;
    let table = transaction.open_table(RECORDS)?;
    let records = table.iter()?.map(|entry| {
        let (key, bytes) = entry?;
        Ok((schema.is_known)(key.value().0).then(|| (key.value(), bytes.value().into())))
    });
    let Some(records) = records.collect::<Result<_, redb::Error>>()? else {
        return Ok(None);
    };
    let mut contents = Contents {
        version,
        records,
        unfinished: Vec::new(),
    };
    let undo = match transaction.open_table(UNDO) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(Some(contents)),
        undo => undo?,
    };
    for entry in undo.iter()? {
        let Some(writes) = group::decode(entry?.1.value(), schema) else {
            return Ok(None);
        };
        for (key, old) in writes {
            contents.unfinished.push(key);
            match old {
                Some(old) => contents.records.insert(key, old),
                None => contents.records.remove(&key),
            };
        }
    }
    Ok(Some(contents))
}

/// With `format`, it also marks the file as being of that version.
pub fn commit(
    database: &Database,
    writes: &[Write],
    undo: Undo,
    format: Option<u32>,
) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Otherwise damage to the last commit looks like a crash during it, which redb rolls back.
    transaction.set_two_phase_commit(true);
    if let Some(format) = format {
        transaction.open_table(FACTS)?.insert("format", format)?;
    }
    match undo {
        Undo::Keep => {}
        Undo::Add(old) => {
            let mut table = transaction.open_table(UNDO)?;
            let next = table.last()?.map_or(0, |(number, _)| number.value() + 1);
            table.insert(next, &*group::encode(&old))?;
        }
        Undo::Clear => _ = transaction.delete_table(UNDO)?,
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
