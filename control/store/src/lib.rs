//! Durable keys and bytes, on a local disk or in a cluster's etcd.
//!
//! A [`Store`] works on a thread of its own. Its user sends it [`Command`]s, such as a group of
//! writes that is stored whole or not at all, and reads the outcome from its [`Event`]s. The store
//! keeps a copy of every record in memory, from which the user can undo a group that has failed.

#![forbid(unsafe_code)]

pub mod cluster;
mod disk;
mod group;
pub mod limits;
mod replica;
mod store;

use std::path::PathBuf;
use std::sync::Arc;

pub use self::disk::Disk;
pub use self::group::Group;
pub use self::store::{Command, Commands, Event, Store};

/// A record's kind, number and part. Kinds below [`FIRST_LOCAL_KIND`] are shared by all nodes of a
/// cluster, and the others belong to one DPN.
pub type Key = (u8, u64, u32);
pub type Bytes = Arc<[u8]>;
/// A write without bytes deletes the record.
pub type Write = (Key, Option<Bytes>);

pub const FIRST_LOCAL_KIND: u8 = 64;

/// All that the store needs to know about its user's records.
#[derive(Clone, Copy)]
pub struct Schema {
    /// The version of the records' encoding. A store with a higher version is refused, and one
    /// with a lower version is raised to this one before it is written to.
    pub format: u32,
    /// A store that holds any other kind of record is damaged.
    pub is_known: fn(kind: u8) -> bool,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot use {}: {cause}", path.display())]
    Io { path: PathBuf, cause: String },
    #[error("another process holds the store in {}", .0.display())]
    Held(PathBuf),
    #[error(
        "{} is damaged: {cause}. It was left as it is; move it away, and restore a backup with \
         `kedge state import`",
        path.display()
    )]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "{place} has format version {version}, from a newer release of kedge; this one reads up \
         to version {newest}"
    )]
    Newer {
        place: String,
        version: u32,
        newest: u32,
    },
    #[error("{0}")]
    Other(String),
}
