//! The node's state as records: their kinds and places, their encoding, and which have changed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The version of the records. A change to their encoding raises it, and adds a migration and a
/// fixture.
pub const FORMAT: u32 = 2;

/// How often a checkpoint of usage begins, unless the configuration says otherwise. That leaves the
/// other half of a second for taking it.
pub const CHECKPOINT: Duration = Duration::from_millis(500);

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
