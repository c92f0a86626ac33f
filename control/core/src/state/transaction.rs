//! One change from any protocol, which takes effect whole or not at all.
//!
//! A protocol checks its request, and stages sessions, tables and records here. The commit admits
//! their guaranteed rates, publishes them to the data plane and marks their records for the store.
//! The reply may go once the workers have settled and the records are stored.

use std::mem::{replace, take};
use std::ops::{Deref, DerefMut};

use foldhash::{HashMap, HashSet};
use kedge_model::proto::DataTrees;
use kedge_model::{Error, Id, Key, Result};
use pipeline_spec::{Change, Route, Session, SessionId, StaticNeighbor};

use super::{Core, Rejection, publish};
use crate::network::Additions;
use crate::slicing::{Guarantee, Preempted};
use crate::store::Slot;
use crate::trees::Compiled;
use crate::{Grants, Resource, check_quota};

/// Lets other work use the core in the middle of a long request. It is called after every few
/// hundred contexts, so it must return at once if nothing waits.
pub type Pause<'a> = dyn FnMut(&mut Core) + 'a;

/// Steps of work between two pauses. A step takes a few microseconds.
pub const STEPS_PER_PAUSE: usize = 256;

/// What a transaction has replaced in the core, and puts back unless it commits.
#[derive(Default)]
struct Replaced {
    trees: Option<(DataTrees, Compiled)>,
    statics: Option<(Vec<Route>, Vec<StaticNeighbor>)>,
    grants: Option<Grants>,
    /// It has replaced a reservation, which no other transaction may take before the commit.
    reservation: bool,
}

/// Dropping it without a successful [`commit`](Self::commit) undoes it.
pub struct Transaction<'a> {
    core: &'a mut Core,
    pause: Option<&'a mut Pause<'a>>,
    steps: usize,
    changes: Vec<Change>,
    /// The new owner of each session that is put, and `None` for each that is removed.
    owners: Vec<(SessionId, Option<Id>)>,
    /// Guarantees that are yet to be booked and admitted.
    guarantees: Vec<(SessionId, Vec<Guarantee>)>,
    /// The sessions that have had guarantees at some point of this transaction.
    guaranteed: HashSet<SessionId>,
    holds: Vec<(Resource, isize)>,
    slots: Vec<Slot>,
    replaced: Replaced,
    /// Routes and rules that go into the trees once the data plane has them.
    additions: Option<Additions>,
    keeps_final_counts: bool,
}

impl<'a> Transaction<'a> {
    /// With `pause`, a long transaction lets others commit in between.
    pub fn new(core: &'a mut Core, pause: Option<&'a mut Pause<'a>>) -> Self {
        Self {
            core,
            pause,
            steps: 0,
            changes: Vec::new(),
            owners: Vec::new(),
            guarantees: Vec::new(),
            guaranteed: HashSet::default(),
            holds: Vec::new(),
            slots: Vec::new(),
            replaced: Replaced::default(),
            additions: None,
            keeps_final_counts: false,
        }
    }

    /// Counts one step of work, such as one context, and pauses if it is time.
    pub fn step(&mut self) {
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_PAUSE) {
            self.pause();
        }
    }

    /// Whether others would see nothing that this transaction may still take back.
    pub(crate) fn may_pause(&self) -> bool {
        let edits_trees = self.replaced.trees.is_some() || self.additions.is_some();
        self.pause.is_some() && !edits_trees && !self.replaced.reservation
    }

    pub fn pause(&mut self) {
        let may_pause = self.may_pause();
        if let Some(pause) = self.pause.as_mut().filter(|_| may_pause) {
            let open = self.core.reservations.suspend();
            pause(self.core);
            self.core.reservations.resume(open);
        }
    }

    /// Makes room for the changes of so many more sessions, each with an End Marker. A long list
    /// would otherwise be copied in one step when it grows.
    pub fn reserve(&mut self, sessions: usize) {
        self.changes.reserve(2 * sessions);
        self.owners.reserve(sessions);
    }

    /// Creates a session of `tenant`, or replaces it.
    pub fn put_session(
        &mut self,
        tenant: &Id,
        id: SessionId,
        session: Session,
        gbr: Vec<Guarantee>,
    ) {
        self.stage(id, Some(tenant.clone()), gbr);
        self.changes.push(Change::PutSession(id, session));
    }

    pub fn remove_session(&mut self, id: SessionId) {
        self.stage(id, None, Vec::new());
        self.changes.push(Change::RemoveSession(id));
    }

    fn stage(&mut self, id: SessionId, owner: Option<Id>, guarantees: Vec<Guarantee>) {
        self.owners.push((id, owner));
        if !guarantees.is_empty() || self.guaranteed.contains(&id) || self.reservations.has(id) {
            self.guaranteed.insert(id);
            self.guarantees.push((id, guarantees));
        }
    }

    /// Stages a change other than that of a session, such as a table or an End Marker.
    pub fn push(&mut self, change: Change) {
        self.changes.push(change);
    }

    /// All that is staged for the data plane so far.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Keeps edits from removing or renumbering a resource, until it is released as often.
    pub fn hold(&mut self, resource: Resource) {
        self.holds.push((resource, 1));
    }

    pub fn release(&mut self, resource: Resource) {
        self.holds.push((resource, -1));
    }

    /// Has the record in this slot stored after the commit.
    pub fn mark(&mut self, slot: Slot) {
        if self.journal.is_on {
            self.slots.push(slot);
        }
    }

    /// Promises that the counters of removed sessions can be read just after the commit.
    pub fn keep_final_counts(&mut self) {
        self.keeps_final_counts = true;
    }

    pub fn set_grants(&mut self, grants: Grants) {
        let before = replace(&mut self.core.grants, grants);
        self.replaced.grants.get_or_insert(before);
    }

    /// Replaces the node's own trees. A transaction may do so once.
    pub fn set_trees(&mut self, trees: DataTrees) -> Result<()> {
        let core = &mut *self.core;
        let compiled = (core.compiled).next(&core.node, &core.trees, &trees, &mut self.changes)?;
        core.sessions.check_holds(&core.compiled, &compiled)?;
        if trees.network_slicing != core.trees.network_slicing {
            core.reservations.rebook(&compiled.slices);
        }
        let before = replace(&mut core.compiled, compiled);
        self.replaced.trees = Some((replace(&mut core.trees, trees), before));
        Ok(())
    }

    /// Stages a merge into the node's own trees if it only adds routes and rules, which is far
    /// cheaper than [`set_trees`](Self::set_trees). Returns false, having done nothing, for any
    /// other merge. A transaction edits the trees once at most, in one of these two ways.
    pub fn add_to_trees(&mut self, patch: &DataTrees) -> bool {
        let core = &*self.core;
        self.additions = (core.compiled).check_additions(&core.node, &core.trees, patch);
        (self.changes).extend(self.additions.iter().flat_map(Additions::changes));
        self.additions.is_some()
    }

    /// What the trees compiled to before [`set_trees`](Self::set_trees), if that was called.
    pub fn replaced_trees(&self) -> Option<&Compiled> {
        self.replaced.trees.as_ref().map(|(_, compiled)| compiled)
    }

    /// Replaces the routes and the neighbours of the configuration file.
    pub fn set_statics(
        &mut self,
        routes: Vec<Route>,
        neighbors: Vec<StaticNeighbor>,
    ) -> Result<()> {
        let node = &mut self.core.node;
        let before = replace(&mut node.routes, routes.clone());
        self.replaced.statics = Some((before, replace(&mut node.neighbors, neighbors.clone())));
        // The trees are compiled again because their routes must not clash with the new ones.
        self.set_trees(self.trees.clone())?;
        let routing = self.compiled.routing().clone();
        self.push(Change::SetStatics {
            routes,
            neighbors,
            routing,
        });
        Ok(())
    }

    /// Reserves the guaranteed rates that were staged since the last call, and returns the bearers
    /// that must be removed to make room. `may_preempt` can bar one bearer from pre-empting
    /// another. An error names the bearer that found no room.
    pub fn admit(
        &mut self,
        may_preempt: impl Fn(u64, u64) -> bool,
    ) -> Result<Vec<Preempted>, (u64, Error)> {
        for (id, guarantees) in take(&mut self.guarantees) {
            let core = &mut *self.core;
            self.replaced.reservation |=
                core.reservations
                    .book(&core.compiled.slices, id, guarantees);
            self.step();
        }
        let core = &mut *self.core;
        let preempted =
            (core.reservations).admit(&core.node, &core.compiled.slices, may_preempt)?;
        self.replaced.reservation |= !preempted.is_empty();
        Ok(preempted)
    }

    /// Puts all that was staged in force, or none of it.
    pub fn commit(&mut self) -> Result<(), Rejection> {
        self.check_room().map_err(Rejection::Admission)?;
        let changes = take(&mut self.changes);
        let deferred = publish::all_that_can_fail(self, changes, !self.keeps_final_counts)?;
        self.replaced = Replaced::default();
        self.core.reservations.commit();
        if let Some(additions) = self.additions.take() {
            let core = &mut *self.core;
            let entries = core.compiled.add(additions, &mut core.trees);
            (core.tree_log).append(entries, core.compiled.entry_count(), &mut core.journal);
        }
        for (resource, change) in take(&mut self.holds) {
            self.core.sessions.add_holds(resource, change);
        }
        publish::commit_slices(self, deferred);
        for (id, owner) in take(&mut self.owners) {
            self.core.sessions.set_owner(id, owner);
            self.step_after_commit();
        }
        for slot in take(&mut self.slots) {
            self.core.journal.mark(slot);
            self.step_after_commit();
        }
        Ok(())
    }

    /// Another commit would make the counters of removed sessions unreadable.
    pub fn step_after_commit(&mut self) {
        if !self.keeps_final_counts {
            self.step();
        }
    }

    fn check_room(&mut self) -> Result<()> {
        self.admit(|_, _| false).map_err(|(_, error)| error)?;
        if let Some((before, _)) = &self.replaced.trees
            && before.network_slicing != self.trees.network_slicing
        {
            self.reservations.check(&self.node, &self.compiled.slices)?;
        }
        if self.grants.session_quotas().next().is_none() {
            return Ok(());
        }
        // Of several changes to one session, the last counts.
        let last = HashMap::from_iter(self.owners.iter().map(|(id, owner)| (*id, owner)));
        let mut growth = HashMap::<&Id, isize>::default();
        for (id, after) in last {
            for (tenant, change) in [(self.sessions.owner(id), -1), (after.as_ref(), 1)] {
                tenant
                    .into_iter()
                    .for_each(|own| *growth.entry(own).or_default() += change);
            }
        }
        self.grants
            .session_quotas()
            .try_for_each(|(tenant, quota)| {
                let growth = growth.get(tenant).copied().unwrap_or(0);
                let count = self.sessions.count(tenant).saturating_add_signed(growth);
                let quota = (growth > 0).then_some(quota);
                let checked = check_quota(count, quota, "sessions");
                checked.map_err(|error| error.at(Key::of_tenant(tenant).path()))
            })
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let (core, before) = (&mut *self.core, take(&mut self.replaced));
        core.reservations.roll_back();
        if let Some(trees) = before.trees {
            (core.trees, core.compiled) = trees;
        }
        if let Some(statics) = before.statics {
            (core.node.routes, core.node.neighbors) = statics;
        }
        if let Some(grants) = before.grants {
            core.grants = grants;
        }
        // Freeing the sessions of a long request takes a while.
        take(&mut self.changes)
            .into_iter()
            .for_each(|_| self.step());
    }
}

impl Deref for Transaction<'_> {
    type Target = Core;

    fn deref(&self) -> &Core {
        self.core
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Core {
        self.core
    }
}
