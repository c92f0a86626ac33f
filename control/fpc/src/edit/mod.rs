//! One transaction on FPC's entities.
//!
//! The modules here are plain functions on an [`Edit`]. Some write entities to the state.
//! [`derive`](derive::derive) then checks what was written and compiles all that depends on it, and
//! the commit hands the result to the core. If any step fails, everything is rolled back.

mod admission;
mod assign;
mod clones;
pub mod derive;
pub mod grants;
pub mod operation;
mod policies;
mod pools;
mod references;
mod refusals;
mod scope;
mod sessions;
mod shared_rates;
pub mod trees;
mod write;

use foldhash::{HashMap, HashSet};
use kedge_core::Transaction;
use kedge_core::store::Class;
use kedge_model::{Id, Key, Result, Serial};

pub use self::admission::Preemption;
pub use self::refusals::Failure;
use crate::compile::{Compiler, Site};
use crate::counters::Fetched;
use crate::installed::Installed;
use crate::monitors::{Monitors, Orphans};
use crate::state::{Entity, Record, State};
use crate::view::View;

/// How a transaction departs from the usual rules.
#[derive(Clone, Copy)]
pub struct Options {
    /// Bearers may pre-empt others. Stored ones that no longer fit must not.
    pub may_preempt: bool,
    /// Creating an entity that exists merges into it, as a file of `--apply` needs.
    pub create_merges: bool,
}

pub struct Edit<'a> {
    pub tx: Transaction<'a>,
    pub state: &'a mut State,
    pub installed: &'a mut Installed,
    pub site: Option<&'a Site>,
    /// The contexts that each DPN had when the transaction began, and those assigned to it since.
    pub loads: HashMap<Id, u64>,
    pub fetched: &'a Fetched,
    pub monitors: &'a Monitors,
    pub options: Options,
    pub preemptions: Vec<Preemption>,
    /// Sessions that were not in force, and will be after the commit.
    pub reactivated: HashSet<Serial>,
}

/// What a transaction has done.
pub struct Committed {
    /// Each write, with the record that it replaced.
    pub writes: Vec<(Key, Option<Record>)>,
    pub preemptions: Vec<Preemption>,
    pub orphans: Orphans,
}

impl Edit<'_> {
    pub fn compiler(&self) -> Compiler<'_> {
        Compiler::new(&self.tx, self.state, self.site)
    }

    pub fn view(&self) -> View<'_> {
        View {
            core: &self.tx,
            state: self.state,
            installed: self.installed,
            fetched: self.fetched,
            site: self.site,
            others: None,
        }
    }

    pub fn put<E: Entity>(&mut self, key: Key, entity: &E) {
        self.state.put(&mut self.tx.claims, key, entity);
    }

    pub fn put_encoded(&mut self, key: Key, bytes: Vec<u8>) {
        self.state.put_encoded(&mut self.tx.claims, key, bytes);
    }

    pub fn remove(&mut self, key: Key) {
        self.state.remove(&mut self.tx.claims, key);
    }

    /// Runs `work`, which calls [`derive`](derive::derive) after its writes, and commits it.
    pub fn run<T>(
        mut self,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Committed), Failure> {
        let worked = work(&mut self).map_err(Failure::from);
        let outcome = worked.and_then(|result| Ok((result, self.commit()?)));
        if outcome.is_err() {
            self.installed.roll_back(&mut self.tx);
            self.state.roll_back(&mut self.tx);
        }
        outcome
    }

    fn commit(&mut self) -> Result<Committed, Failure> {
        self.installed.push_end_markers(&mut self.tx);
        self.mark_writes();
        let has_new_trees = self.tx.replaced_trees().is_some();
        let orphans = self.monitors.orphans(self.view(), has_new_trees);
        if !orphans.is_empty() {
            self.tx.keep_final_counts();
        }
        (self.tx.commit()).map_err(|rejection| refusals::explain(self, rejection))?;
        for serial in self.reactivated.drain() {
            self.tx.inactive.set(Class::Entity.slot(serial), None);
        }
        self.installed.commit(&mut self.tx);
        Ok(Committed {
            writes: self.state.commit(&mut self.tx.claims),
            preemptions: std::mem::take(&mut self.preemptions),
            orphans,
        })
    }

    fn mark_writes(&mut self) {
        if !self.tx.journal.is_on {
            return;
        }
        for (key, old) in self.state.writes() {
            let new = self.state.record(key).map(|own| own.serial);
            let gone = old
                .as_ref()
                .map(|old| old.serial)
                .filter(|old| Some(*old) != new);
            for serial in new.into_iter().chain(gone) {
                self.tx.mark(Class::Entity.slot(serial));
            }
            self.tx.step();
        }
    }
}
