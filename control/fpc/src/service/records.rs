//! FPC's state as records of the store, and the files that a store remembers having applied.

use kedge_core::store::{Class, Slot};
use kedge_core::{Core, Protocol};
use kedge_model::proto::{DataTrees, ErrorType, FbRib, OpType};
use kedge_model::{Encoded, Reply, Request, Result, limits};
use pipeline_spec::Time;

use super::{Env, Fpc, Serving};
use crate::record::{Body, Record};

/// The FB-RIBs of each routing instance, with the instance's name.
pub fn ribs(trees: &mut DataTrees) -> impl Iterator<Item = (&Option<String>, &mut Vec<FbRib>)> {
    let instances = trees.routing.iter_mut().flat_map(|own| &mut own.instance);
    instances.map(|instance| (&instance.name, &mut instance.fb_rib))
}

/// What a slot should now hold.
pub fn record(fpc: &mut Fpc, core: &Core, slot @ Slot(class, number, _): Slot) -> Option<Record> {
    match class {
        Class::Trees => {
            let trees = core.tree_log.record(number, || {
                let mut trees = core.written_trees().clone();
                ribs(&mut trees).for_each(|(_, ribs)| ribs.retain(|rib| !rib.ephemeral()));
                trees
            })?;
            Some(Record::Trees(Encoded::new(&trees)))
        }
        Class::Entity => {
            let key = fpc.state.key(number)?;
            let record = fpc.state.record(key)?;
            Some(Record::Entity {
                tenant: key.tenant.clone(),
                dpn: fpc.state.home(record).cloned(),
                body: Body::new(key.kind, record.bytes.to_vec()),
            })
        }
        Class::Cursors => {
            let cursors = core.cursors(Protocol::Fpc);
            let (teid, pools) = (cursors.last_teid, cursors.positions());
            Some(Record::Cursors { teid, pools })
        }
        Class::LogicalPort => fpc.ports.record(slot),
        Class::Monitor => fpc.monitors.record(number),
        Class::DelayedMonitorRequest | Class::DelayedRequest => fpc.delayed.record(slot),
        Class::AppliedFile => fpc.applied.contains(&number).then_some(Record::AppliedFile),
        _ => None,
    }
}

/// Takes up what the store has in a slot, other than an entity or the node's trees.
pub fn restore(
    fpc: &mut Fpc,
    env: &mut Env,
    now: Time,
    slot: Slot,
    record: Option<Record>,
) -> Result<()> {
    let number = slot.1;
    match (slot.0, record) {
        (Class::DelayedRequest | Class::DelayedMonitorRequest, record) => {
            fpc.delayed.restore(now, slot, record)?;
        }
        (_, Some(Record::Monitor { owner, config })) => {
            fpc.monitors.forget(number);
            let config = config.get()?;
            let id = config.monitor_id().to_owned();
            fpc.with_monitors(env, |all, view, _| {
                all.restore(view, now, number, &owner, config)
            })
            .map_err(|error| error.at_entry("monitors", "monitor-id", id))?;
        }
        (Class::Monitor, _) => fpc.monitors.forget(number),
        (_, Some(Record::Cursors { teid, pools })) => {
            env.core.cursors_mut(Protocol::Fpc).restore(teid, pools)
        }
        (_, Some(Record::LogicalPort { tenant, port })) => {
            fpc.state.note_serial(number);
            fpc.ports.set(slot, Some((tenant, port.get()?)));
        }
        (Class::LogicalPort, _) => fpc.ports.set(slot, None),
        (Class::AppliedFile, Some(_)) => drop(fpc.applied.insert(number)),
        (Class::AppliedFile, None) => drop(fpc.applied.remove(&number)),
        _ => {}
    }
    Ok(())
}

impl Serving<'_> {
    /// For a file of `kedge run --apply`. `None` if the store has seen it, since it would undo what
    /// clients have changed since. Otherwise it does not fail on what the store has.
    pub fn apply_at_start(
        &mut self,
        now: Time,
        file: &[u8],
        mut request: Request,
    ) -> Option<Reply> {
        if !self.env.core.journal.is_on {
            return Some(self.apply(now, request));
        }
        let digest = ring::digest::digest(&ring::digest::SHA256, file);
        let digest = u64::from_be_bytes(*digest.as_ref().first_chunk()?);
        let is_ephemeral = match &mut request {
            Request::Edit(edit) => (edit.merge.iter_mut().flat_map(ribs))
                .any(|(_, ribs)| ribs.iter().any(FbRib::ephemeral)),
            _ => false,
        };
        if self.fpc.applied.contains(&digest) && !is_ephemeral {
            return None;
        }
        let is_delete =
            matches!(&request, Request::Configure(op) if op.op_type() == OpType::Delete);
        self.env.options.create_merges = true;
        let reply = self.apply(now, request);
        let is_moot = is_delete && reply.error_type() == Some(ErrorType::Missing);
        if reply.error().is_none() || is_moot {
            let applied = &mut self.fpc.applied;
            let forgotten = (applied.len() >= limits::APPLIED_FILES).then(|| applied.pop_first());
            applied.insert(digest);
            for digest in forgotten.flatten().into_iter().chain([digest]) {
                self.env.core.journal.mark(Class::AppliedFile.slot(digest));
            }
        }
        (!is_moot).then_some(reply)
    }
}
