//! Groups of writes, and their encoding.

use crate::cluster::HandoverId;
use crate::{Key, Schema, Write};

/// Writes that are stored together.
///
/// A large change to shared records may be spread over several groups, so that the records of the
/// node's own DPN need not wait for all of it. The shared writes of those groups count only once
/// the last is stored, and if one of them fails, none counts. Local writes always count at once.
pub struct Group {
    pub writes: Vec<Write>,
    /// The handovers whose effect these writes hold. They are deleted with the local writes.
    pub handovers: Vec<HandoverId>,
    /// A change that fits one group is both its first and its last.
    pub is_first: bool,
    pub is_last: bool,
}

type Row<'a> = (Key, Option<&'a serde_bytes::Bytes>);

pub fn encode(writes: &[Write]) -> Vec<u8> {
    let rows = writes.iter();
    let rows = rows.map(|(key, bytes)| (*key, bytes.as_deref().map(serde_bytes::Bytes::new)));
    rmp_serde::to_vec(&Vec::<Row<'_>>::from_iter(rows)).expect("memory takes any group")
}

pub fn decode(entry: &[u8], schema: Schema) -> Option<Vec<Write>> {
    let rows: Vec<Row<'_>> = rmp_serde::from_slice(entry).ok()?;
    let write = |(key, bytes): Row<'_>| {
        (schema.is_known)(key.0).then(|| (key, bytes.map(|bytes| bytes[..].into())))
    };
    rows.into_iter().map(write).collect()
}
