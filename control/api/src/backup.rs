//! A store as text: a header, one record on each line in JSON, and their count.

use std::collections::BTreeMap;
use std::io::{BufRead, Read, Write};

use kedge_core::store::{Bytes, Class, FORMAT, Record, Slot};
use kedge_model::limits;
use kedge_store::{Disk, StoreError};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
enum Line<R = IgnoredAny> {
    KedgeState {
        format: u32,
    },
    Record(Slot, R),
    /// The last line shows that nothing was cut off.
    End {
        records: usize,
    },
}

/// Turns the records of one part of the node from one form into the other. An error is the cause.
struct Format {
    to_line: fn(Slot, &[u8]) -> Result<String, String>,
    from_line: fn(&str) -> Result<Bytes, String>,
}

impl Format {
    fn of(slot: Slot) -> Self {
        match slot.0.is_pfcp() {
            true => Self::new::<kedge_pfcp::Record>(),
            false if slot.0 == Class::Usage => Self::new::<kedge_core::usage::Record>(),
            false => Self::new::<kedge_fpc::Record>(),
        }
    }

    fn new<R: Record>() -> Self {
        Self {
            to_line: |slot, bytes| {
                let line = Line::Record(slot, R::decode(slot.0, bytes)?);
                serde_json::to_string(&line).map_err(|cause| cause.to_string())
            },
            from_line: |text| match serde_json::from_str::<Line<R>>(text) {
                Ok(Line::Record(slot, record)) if slot.0 == record.class() => Ok(record.encode()),
                Ok(_) => Err("the record is not of its slot's kind".into()),
                Err(cause) => Err(cause.to_string()),
            },
        }
    }
}

/// Writes all of a store as a backup, and gives the number of records.
pub fn export(disk: &Disk, out: &mut dyn Write) -> Result<usize, StoreError> {
    let (path, records) = (disk.path(), disk.records().len());
    if !path.exists() {
        return Err(StoreError::Other(format!(
            "{} does not exist",
            path.display()
        )));
    }
    let unwritten = |cause| StoreError::Other(format!("cannot write the backup: {cause}"));
    let mut write = |line: &str| writeln!(out, "{line}").map_err(unwritten);
    let plain = |line: Line<()>| serde_json::to_string(&line).expect("it has only a number");
    write(&plain(Line::KedgeState {
        format: disk.version(),
    }))?;
    for (&key, bytes) in disk.records() {
        let slot = Slot::of_key(key).expect("the store was opened with these kinds");
        let path = path.clone();
        let line = (Format::of(slot).to_line)(slot, bytes);
        write(&line.map_err(|cause| StoreError::Damaged { path, cause })?)?;
    }
    write(&plain(Line::End { records }))?;
    out.flush().map(|()| records).map_err(unwritten)
}

/// Fills a store that has no records, whole or not at all. Gives the number of records.
pub fn import(disk: &Disk, input: &mut dyn BufRead) -> Result<usize, StoreError> {
    if !disk.records().is_empty() {
        let path = disk.path();
        let cause = format!("{} holds state; move it away first", path.display());
        return Err(StoreError::Other(cause));
    }
    let (format, writes) = read(input)?;
    disk.create(format, &writes).map(|()| writes.len())
}

/// Gives the format version of the records too.
fn read(input: &mut dyn BufRead) -> Result<(u32, Vec<kedge_store::Write>), StoreError> {
    let (mut records, mut text) = (BTreeMap::new(), String::new());
    let (mut version, mut has_ended) = (None, false);
    for number in 1.. {
        let bad = |cause: &dyn ToString| {
            StoreError::Other(format!(
                "line {number} of the backup: {}",
                cause.to_string()
            ))
        };
        text.clear();
        let mut line = input.take(limits::FILE_BYTES as u64);
        if line.read_line(&mut text).map_err(|cause| bad(&cause))? == 0 {
            break;
        }
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.is_empty() {
            continue;
        }
        match serde_json::from_str(text).map_err(|cause| bad(&cause))? {
            _ if has_ended => return Err(bad(&"it comes after the end")),
            Line::KedgeState { format } if format > FORMAT => {
                let (place, version, newest) = ("the backup".into(), format, FORMAT);
                return Err(StoreError::Newer {
                    place,
                    version,
                    newest,
                });
            }
            Line::KedgeState { format } if version.is_none() => version = Some(format.max(1)),
            Line::KedgeState { .. } => return Err(bad(&"it is a second header")),
            _ if version.is_none() => return Err(bad(&"the header is missing")),
            Line::Record(slot, IgnoredAny) => {
                let bytes = (Format::of(slot).from_line)(text).map_err(|cause| bad(&cause))?;
                if records.insert(slot.key(), Some(bytes)).is_some() {
                    return Err(bad(&"an earlier line has the same slot"));
                }
            }
            Line::End { records: count } if count == records.len() => has_ended = true,
            Line::End { records: count } => {
                let cause = format!("it counts {count} records, but there are {}", records.len());
                return Err(bad(&cause));
            }
        }
    }
    match version.filter(|_| has_ended) {
        Some(version) => Ok((version, records.into_iter().collect())),
        None => Err(StoreError::Other(
            "the backup is cut off: it has no end line".into(),
        )),
    }
}
