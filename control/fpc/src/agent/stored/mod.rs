//! The agent's state as records: which have changed, and what they now hold.

mod adopt;
mod usage;

use std::collections::BTreeSet;

use kedge_core::Journaled;
use kedge_core::store::{Class, Record as _, Slot, Write};
use kedge_model::proto::{ClusterMember, DataTrees, ErrorType, FbRib, OpType, StoreStatus};
use kedge_model::{Encoded, Error, Key, Kind, Reply, Request, limits};
use kedge_pfcp::Standing;
use pipeline_spec::Time;

pub use self::adopt::Occasion;
use self::usage::Checkpoints;
use super::Agent;
use crate::record::{Body, Record};

/// What the agent may change by itself, such as by a delayed operation or a usage report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rights {
    /// What the nodes of a cluster share.
    pub shared: bool,
    /// What belongs to the node's DPN.
    pub own: bool,
    /// The store is out of reach.
    pub is_refusing: bool,
}

pub struct Stored {
    pub rights: Rights,
    /// It forwards, as a standby does not.
    pub is_active: bool,
    /// Records that are kept, and are not in force on this node.
    pub misfits: Journaled<Slot, Error>,
    /// The trees as they were written, if they are such a record.
    unfit_trees: Option<DataTrees>,
    /// Digests of the files that `kedge run` has applied.
    applied: BTreeSet<u64>,
    /// A file's creates merge into what exists.
    pub is_reapplying: bool,
    /// Stored bearers that no longer fit must not delete others.
    pub may_preempt: bool,
    checkpoints: Checkpoints,
    /// What the store holds, and why it takes no more.
    bytes: usize,
    outage: Option<String>,
}

impl Default for Stored {
    fn default() -> Self {
        Self {
            rights: Rights {
                shared: true,
                own: true,
                is_refusing: false,
            },
            is_active: true,
            misfits: Journaled::default(),
            unfit_trees: None,
            applied: BTreeSet::new(),
            is_reapplying: false,
            may_preempt: true,
            checkpoints: Checkpoints::default(),
            bytes: 0,
            outage: None,
        }
    }
}

fn ribs(trees: &mut DataTrees) -> impl Iterator<Item = (&Option<String>, &mut Vec<FbRib>)> {
    let instances = trees.routing.iter_mut().flat_map(|own| &mut own.instance);
    instances.map(|instance| (&instance.name, &mut instance.fb_rib))
}

impl Agent {
    /// From now on it notes what changes. Call it before any context exists.
    pub fn start_storing(&mut self, checkpoint: std::time::Duration) {
        (
            self.core.journal.is_on,
            self.state.index.claims.keeps_pending,
        ) = (true, true);
        self.stored.checkpoints.interval = checkpoint;
        if let Some(pfcp) = &mut self.pfcp {
            pfcp.set_checkpoint(checkpoint);
            self.core.journal.mark(Class::PfcpNode.slot(0));
        }
    }

    pub fn set_rights(&mut self, now: Time, rights: Rights) {
        let before = std::mem::replace(&mut self.stored.rights, rights);
        let standing = |rights: Rights| match (rights.own, rights.is_refusing) {
            (false, _) => Standing::Silent,
            (true, true) => Standing::Refusing,
            (true, false) => Standing::Serving,
        };
        if standing(before) != standing(rights) {
            self.with_pfcp(now, |pfcp, plane| {
                pfcp.set_standing(plane, standing(rights))
            });
        }
    }

    pub fn set_active(&mut self, is_active: bool) {
        self.stored.is_active = is_active;
        self.core.pipeline.set_passive(!is_active);
    }

    /// Whether it has something to change that the nodes of a cluster share.
    pub fn wants_turn(&self, now: Time) -> bool {
        self.core.journal.has_shared()
            || self.next_delayed().is_some_and(|due| due <= now)
            || self.remote.as_ref().is_some_and(|own| own.must_undo())
    }

    /// Call it before a transaction is kept.
    pub(super) fn mark_writes(&mut self) {
        if !self.core.journal.is_on {
            return;
        }
        for (key, old) in self.state.writes() {
            let new = self.state.record(key).map(|own| own.serial);
            new.into_iter()
                .for_each(|new| self.core.journal.mark(Class::Entity.slot(new)));
            if let Some(old) = old.as_ref().filter(|old| Some(old.serial) != new) {
                self.core.journal.mark(Class::Entity.slot(old.serial));
                if key.kind == Kind::Context && self.stored.is_active {
                    self.core.journal.mark(Class::Usage.slot(old.serial));
                }
            }
        }
    }

    /// The node's own trees as their clients wrote them, whether or not they fit it.
    pub(super) fn written_trees(&self) -> &DataTrees {
        self.stored.unfit_trees.as_ref().unwrap_or(&self.core.trees)
    }

    /// Whether the stored trees are not those in force, because they are damaged or do not fit.
    pub(super) fn has_unfit_trees(&self) -> bool {
        self.stored.unfit_trees.is_some() || self.stored.misfits.contains_key(&Class::Trees.slot(0))
    }

    pub(super) fn note_new_trees(&mut self) {
        self.stored.unfit_trees = None;
        self.set_misfit(Class::Trees.slot(0), None);
        self.core.tree_log.restart(&mut self.core.journal);
    }

    /// The slots whose records have changed: those that a cluster shares, and the DPN's own.
    pub fn take_changed(&mut self, shared: bool, own: bool) -> Vec<Slot> {
        self.core.journal.take(shared, own)
    }

    pub fn writes(&mut self, slots: &[Slot]) -> Vec<Write> {
        let write = |&slot: &Slot| match (slot.0.is_pfcp(), &mut self.pfcp) {
            (true, Some(pfcp)) => (slot, pfcp.record(slot).map(|record| record.encode())),
            _ => (slot, self.record(slot).map(|record| record.encode())),
        };
        slots.iter().map(write).collect()
    }

    fn record(&mut self, slot @ Slot(class, number, _): Slot) -> Option<Record> {
        match class {
            Class::Trees => {
                let trees = self.core.tree_log.record(number, || {
                    let mut trees = self.written_trees().clone();
                    ribs(&mut trees).for_each(|(_, ribs)| ribs.retain(|rib| !rib.ephemeral()));
                    trees
                })?;
                Some(Record::Trees(Encoded::new(&trees)))
            }
            Class::Entity => {
                let key = self.state.key(number)?;
                let record = self.state.record(key)?;
                Some(Record::Entity {
                    tenant: key.tenant.clone(),
                    dpn: self.state.home(record).cloned(),
                    body: Body::new(key.kind, record.bytes.to_vec()),
                })
            }
            Class::Cursors => Some(self.cursors.record()),
            Class::LogicalPort => self.port_record(slot),
            Class::Monitor => self.monitor_record(number),
            Class::DelayedMonitorRequest => self.waiting_record(number),
            Class::DelayedRequest => Some(Record::DelayedRequest(Box::new(
                self.delayed.get(number)?.record(),
            ))),
            Class::AppliedFile => self
                .stored
                .applied
                .contains(&number)
                .then_some(Record::AppliedFile),
            Class::Usage => self.usage_record(number),
            Class::PfcpNode | Class::PfcpAssociation | Class::PfcpSession => None,
        }
    }

    /// Why a context's session is not in force.
    pub(super) fn misfit(&self, key: &Key) -> Option<&Error> {
        let misfits = Some(&self.stored.misfits).filter(|all| !all.is_empty())?;
        misfits.get(&Class::Entity.slot(self.session_of(key)?))
    }

    /// With the causes of the first `most` misfits.
    pub fn store_status(&self, most: usize) -> StoreStatus {
        let (misfits, site, mut first) = (&self.stored.misfits, self.site(), BTreeSet::new());
        for slot in misfits.keys().take_while(|_| most > 0) {
            first.insert(slot);
            if first.len() > most {
                first.pop_last();
            }
        }
        let members = site
            .iter()
            .flat_map(|own| &own.roster)
            .map(|own| ClusterMember {
                node: own.node.clone(),
                dpn: own.dpn.to_string(),
                groups: own.groups.clone(),
                active: own.is_active,
                sessions: own.sessions,
            });
        StoreStatus {
            store: match (self.core.journal.is_on, site) {
                (false, _) => "none".into(),
                (true, None) => "disk".into(),
                (true, Some(_)) => "etcd".into(),
            },
            cause: self.stored.outage.clone(),
            bytes: self.stored.bytes as u64,
            misfits: misfits.len() as u64,
            misfit_causes: first
                .into_iter()
                .map(|slot| misfits[slot].to_string())
                .collect(),
            active: self.stored.is_active,
            node: site.map(|own| own.node.clone()),
            dpn: site.map(|own| own.dpn.to_string()),
            members: members.collect(),
        }
    }

    pub fn note_store(&mut self, bytes: usize, outage: &Option<String>) {
        self.stored.bytes = bytes;
        self.stored.outage.clone_from(outage);
    }

    /// For a file of `kedge run --apply`. `None` if the store has seen it, since it would undo what
    /// clients have changed since. Otherwise it does not fail on what the store has.
    pub fn apply_at_start(
        &mut self,
        now: Time,
        file: &[u8],
        mut request: Request,
    ) -> Option<Reply> {
        if !self.core.journal.is_on {
            return Some(self.apply(now, request));
        }
        let digest = ring::digest::digest(&ring::digest::SHA256, file);
        let digest = u64::from_be_bytes(*digest.as_ref().first_chunk()?);
        let is_ephemeral = match &mut request {
            Request::Edit(edit) => (edit.merge.iter_mut().flat_map(ribs))
                .any(|(_, ribs)| ribs.iter().any(FbRib::ephemeral)),
            _ => false,
        };
        if self.stored.applied.contains(&digest) && !is_ephemeral {
            return None;
        }
        let is_delete =
            matches!(&request, Request::Configure(op) if op.op_type() == OpType::Delete);
        self.stored.is_reapplying = true;
        let reply = self.apply(now, request);
        self.stored.is_reapplying = false;
        let is_moot = is_delete && reply.error_type() == Some(ErrorType::Missing);
        if reply.error().is_none() || is_moot {
            let applied = &mut self.stored.applied;
            let forgotten = (applied.len() >= limits::APPLIED_FILES).then(|| applied.pop_first());
            applied.insert(digest);
            for digest in forgotten.flatten().into_iter().chain([digest]) {
                self.core.journal.mark(Class::AppliedFile.slot(digest));
            }
        }
        (!is_moot).then_some(reply)
    }
}
