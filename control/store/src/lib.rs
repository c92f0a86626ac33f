//! State that outlives the process: on a local disk, or in a cluster's etcd.
//!
//! The state is a set of records, each in a [`Slot`]. The control thread hands a [`Backing`] the
//! records that have changed, a group at a time, and holds its replies back until they are stored.
//! The [`Shelf`] has a copy of what is stored, which is the way back if a write fails.

#![forbid(unsafe_code)]

pub mod cluster;
mod disk;
pub mod limits;
mod scratch;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

pub use self::disk::Disk;
use crate::cluster::{Cluster, Mail, Member};

/// Of the records. A change to their encoding raises it, and adds a migration and a fixture.
pub const FORMAT: u32 = 1;

/// Where a node keeps its state.
pub enum Store {
    Disk(Disk),
    Cluster(Box<Cluster>),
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
         to version {FORMAT}"
    )]
    Newer { place: String, version: u32 },
    #[error("{0}")]
    Other(String),
}

/// In the order in which records are taken up. The values are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Class {
    Trees = 1,
    Entity = 2,
    Cursors = 3,
    LogicalPort = 4,
    Monitor = 5,
    DelayedMonitorRequest = 6,
    DelayedRequest = 7,
    AppliedFile = 8,
    // The rest belong to one DPN, where the first belong to a whole cluster.
    Usage = 64,
    PfcpNode = 65,
    PfcpAssociation = 66,
    PfcpSession = 67,
}

impl Class {
    const ALL: [Self; 12] = [
        Self::Trees,
        Self::Entity,
        Self::Cursors,
        Self::LogicalPort,
        Self::Monitor,
        Self::DelayedMonitorRequest,
        Self::DelayedRequest,
        Self::AppliedFile,
        Self::Usage,
        Self::PfcpNode,
        Self::PfcpAssociation,
        Self::PfcpSession,
    ];

    pub fn is_pfcp(self) -> bool {
        self >= Self::PfcpNode
    }

    pub fn slot(self, number: u64) -> Slot {
        Slot(self, number, 0)
    }
}

/// The place of one record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub Class, pub u64, pub u32);

impl Slot {
    pub const FIRST_OWN: Self = Self(Class::Usage, 0, 0);

    pub fn is_shared(self) -> bool {
        self < Self::FIRST_OWN
    }

    pub fn key(self) -> (u8, u64, u32) {
        (self.0 as u8, self.1, self.2)
    }

    pub fn of_key((class, number, part): (u8, u64, u32)) -> Option<Self> {
        let class = Class::ALL.into_iter().find(|own| *own as u8 == class)?;
        Some(Self(class, number, part))
    }
}

/// What a slot holds: MessagePack in the store, and JSON in a backup.
///
/// MessagePack keeps a struct's fields by position. So a new field goes last and has a default, in
/// every type that a record holds. The fixtures in the tests notice any other change.
pub trait Record: Serialize + DeserializeOwned {
    fn class(&self) -> Class;

    fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(512);
        rmp_serde::encode::write(&mut bytes, self).expect("memory takes any record");
        bytes.into()
    }

    /// Reads what a slot of this class holds. The error is the cause.
    fn decode(class: Class, bytes: &[u8]) -> Result<Self, String> {
        match rmp_serde::from_slice::<Self>(bytes) {
            Ok(record) if record.class() == class => Ok(record),
            Ok(_) => Err("it is of the wrong kind".into()),
            Err(error) => Err(error.to_string()),
        }
    }
}

pub type Bytes = Arc<[u8]>;
/// `None` empties the slot.
pub type Write = (Slot, Option<Bytes>);

/// The slots whose records have changed since they were last handed to the store.
#[derive(Default)]
pub struct Journal {
    pub is_on: bool,
    slots: BTreeSet<Slot>,
}

impl Journal {
    pub fn mark(&mut self, slot: Slot) {
        if self.is_on {
            self.slots.insert(slot);
        }
    }

    pub fn unmark(&mut self, slot: Slot) {
        self.slots.remove(&slot);
    }

    pub fn has_shared(&self) -> bool {
        self.slots.first().is_some_and(|slot| slot.is_shared())
    }

    pub fn take(&mut self, shared: bool, own: bool) -> Vec<Slot> {
        let mut of_dpn = self.slots.split_off(&Slot::FIRST_OWN);
        let mut taken = Vec::new();
        for (slots, is_taken) in [(&mut self.slots, shared), (&mut of_dpn, own)] {
            if is_taken {
                taken.extend(std::mem::take(slots));
            }
        }
        self.slots.append(&mut of_dpn);
        taken
    }
}

/// From the control thread to the store's.
pub enum Order {
    /// It is answered by [`News::Stored`] or [`News::Failed`].
    Write(Vec<Write>),
    /// For the turn to change what a cluster shares.
    AskTurn,
    YieldTurn,
    Send(Vec<Mail>),
    /// Answers once the shelf has all that was stored before.
    CatchUp(oneshot::Sender<()>),
    /// Lets the standby take over.
    StepDown,
    /// The node has gone passive by itself.
    GaveWay,
    Sessions(u64),
    Stop,
}

pub enum News {
    Stored,
    Failed(String),
    /// Nothing can be stored, until it is found again. The turn is lost too.
    Lost(String),
    Found,
    Turn,
    TurnWanted,
    Role {
        is_active: bool,
    },
    Roster(Vec<Member>),
    Mail(Vec<Mail>),
}

#[derive(Default)]
pub struct Shelf {
    pub records: BTreeMap<Slot, Bytes>,
    /// Of all the records.
    pub bytes: usize,
    /// What the agent has yet to take up.
    pub stale: Vec<Slot>,
    pub news: Vec<News>,
    /// When etcd was last known to hold the node's lease.
    pub lease_confirmed: Option<Instant>,
    pub waker: Option<Box<dyn Fn() + Send>>,
}

impl Shelf {
    pub fn keep(&mut self, (slot, bytes): Write) {
        self.bytes += bytes.as_ref().map_or(0, |new| new.len());
        let old = match bytes {
            Some(bytes) => self.records.insert(slot, bytes),
            None => self.records.remove(&slot),
        };
        self.bytes -= old.map_or(0, |old| old.len());
    }

    pub fn differs(&self, (slot, bytes): &Write) -> bool {
        self.records.get(slot) != bytes.as_ref()
    }

    /// Keeps what another node has stored.
    pub fn follow(&mut self, write: Write) {
        if self.differs(&write) {
            self.stale.push(write.0);
            self.keep(write);
        }
    }

    pub fn tell(&mut self, news: News) {
        self.news.push(news);
        self.wake();
    }

    pub fn wake(&self) {
        self.waker.iter().for_each(|wake| wake());
    }
}

pub type Shared = Arc<Mutex<Shelf>>;
pub type Orders = Arc<dyn Fn(Order) + Send + Sync>;

/// A store at work on its own thread.
pub struct Backing {
    pub shelf: Shared,
    pub orders: Orders,
    pub thread: JoinHandle<()>,
}

/// How often usage counts are stored, unless the configuration says otherwise.
pub const CHECKPOINT: Duration = Duration::from_secs(5);
