//! How the node's own trees are stored: whole in one record, followed by a log of additions.
//!
//! One more route or rule then writes one small record. Any other edit, or a log that has grown
//! long, writes the trees whole again and empties the log.

use std::collections::BTreeMap;

use kedge_model::proto::DataTrees;
use kedge_model::yang;

use crate::network::{move_entries, remove_entries};
use crate::store::{Class, Journal};

/// The slot number of the whole trees. Additions are numbered from the next one on.
const WHOLE: u64 = 0;
/// The log may have one record for this many routes and rules, so that writing the whole trees
/// costs each addition a constant share.
const ENTRIES_PER_RECORD: usize = 16;
/// It may have this many records however small the trees are.
const LEAST_RECORDS: usize = 64;

/// The additions since the trees were last stored whole, by their slot numbers.
#[derive(Default)]
pub struct TreeLog(BTreeMap<u64, DataTrees>);

impl TreeLog {
    /// Has the whole trees stored, in place of the log.
    pub fn restart(&mut self, journal: &mut Journal) {
        let logged = std::mem::take(&mut self.0).into_keys();
        (logged.chain([WHOLE])).for_each(|number| journal.mark(Class::Trees.slot(number)));
    }

    /// Has an addition stored. The trees now have `entries` routes and rules in all.
    pub(crate) fn append(&mut self, addition: DataTrees, entries: usize, journal: &mut Journal) {
        if !journal.is_on || self.0.len() >= LEAST_RECORDS.max(entries / ENTRIES_PER_RECORD) {
            return self.restart(journal);
        }
        let number = self.0.last_key_value().map_or(WHOLE, |last| *last.0) + 1;
        self.0.insert(number, addition);
        journal.mark(Class::Trees.slot(number));
    }

    /// What the slot of this number should hold. `whole` gives the trees as they are to be stored.
    pub fn record(&self, number: u64, whole: impl FnOnce() -> DataTrees) -> Option<DataTrees> {
        match number {
            WHOLE => Some(whole()),
            _ => self.0.get(&number).cloned(),
        }
    }

    /// Takes up the slots that have changed in the store, where `None` is an empty slot, and
    /// returns the trees that result from `present`.
    pub fn adopt(
        &mut self,
        present: &DataTrees,
        records: Vec<(u64, Option<DataTrees>)>,
    ) -> DataTrees {
        let (mut whole, mut withdrawn) = (None, DataTrees::default());
        for (number, record) in records {
            if let Some(mut old) = self.0.remove(&number) {
                move_entries(&mut old, &mut withdrawn);
            }
            match number {
                WHOLE => whole = Some(record.unwrap_or_default()),
                _ => self.0.extend(record.map(|record| (number, record))),
            }
        }
        let base = whole.unwrap_or_else(|| {
            let mut base = present.clone();
            remove_entries(&withdrawn, &mut base);
            base
        });
        // The base may have some of these already, and a merge leaves those as they are.
        let mut added = DataTrees::default();
        for addition in self.0.values() {
            move_entries(&mut addition.clone(), &mut added);
        }
        yang::merge(&base, &added)
    }
}
