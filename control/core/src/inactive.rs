//! Stored records that are not in force on this node.
//!
//! The store is always right, so a record is never refused when it is read back. One that does not
//! fit the node, say after a port was removed, is reported and stays to be read, mended or deleted.

use std::collections::BTreeMap;

use kedge_model::Error;
use kedge_model::proto::DataTrees;

use crate::store::{Class, Slot};

#[derive(Default)]
pub struct InactiveRecords {
    causes: BTreeMap<Slot, Error>,
    /// The node's own trees as their clients wrote them, while they are such a record.
    pub trees: Option<DataTrees>,
}

impl InactiveRecords {
    /// `None` says that the slot's record is in force, or gone.
    pub fn set(&mut self, slot: Slot, cause: Option<Error>) {
        match cause {
            Some(cause) => self.causes.insert(slot, cause),
            None => self.causes.remove(&slot),
        };
    }

    pub fn cause(&self, slot: Slot) -> Option<&Error> {
        self.causes.get(&slot)
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.causes.contains_key(&slot)
    }

    /// Whether the stored trees are not those in force, because they are damaged or do not fit.
    pub fn has_trees(&self) -> bool {
        self.trees.is_some() || self.contains(Class::Trees.slot(0))
    }

    pub fn is_empty(&self) -> bool {
        self.causes.is_empty()
    }

    /// Each record's slot and cause, in the order of the slots.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Slot, &Error)> {
        self.causes.iter()
    }
}
