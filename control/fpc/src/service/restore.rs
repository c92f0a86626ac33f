//! Reading records back: at the start, from other nodes, and to undo what could not be stored.
//!
//! A record that cannot be put in force here becomes one of the [`kedge_core::InactiveRecords`].

use std::collections::BTreeSet;

use foldhash::HashSet;
use kedge_core::Core;
use kedge_core::store::{Class, Slot, Write};
use kedge_model::proto::DataTrees;
use kedge_model::{Error, Key, Kind, Result, Serial};
use pipeline_spec::Time;

use super::records::ribs;
use super::{Env, Fpc};
use crate::edit::derive::Work;
use crate::edit::{derive, grants, trees};
use crate::record::Record;

/// How many sessions are activated together, when they cannot all be in one transaction.
const CHUNK: usize = 256;
/// Another node's change of up to this many sessions is activated in one transaction.
const AT_ONCE: usize = 1 << 16;

/// Why records are being read back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restore {
    AtStart,
    /// Another node of the cluster has written them.
    FromPeer,
    /// The node could not store its change, and goes back to what the store has.
    AfterFailedWrite,
}

/// Reads the record of a write, unless that empties its slot.
pub fn decode<R: kedge_core::store::Record>((slot, bytes): &Write) -> Result<Option<R>> {
    let record = bytes.as_deref().map(|bytes| R::decode(slot.0, bytes));
    record.transpose().map_err(Error::malformed)
}

/// Takes up the writes of entities and of the node's trees, in the order of their slots.
pub fn entities(fpc: &mut Fpc, env: &mut Env, now: Time, writes: &[Write], reason: Restore) {
    env.options.may_preempt = reason == Restore::FromPeer && env.core.is_active();
    let (mut trees, mut work, mut has_tenants) = (Vec::new(), Work::default(), false);
    for chunk in writes.chunks(CHUNK) {
        for write in chunk {
            let adopted = decode(write).and_then(|record| match record {
                Some(Record::Entity { tenant, dpn, body }) => fpc.state.adopt(
                    &mut env.core.claims,
                    write.0.1,
                    &tenant,
                    dpn.as_ref(),
                    body.into_parts(),
                ),
                Some(Record::Trees(own)) => own.get().map(|own| trees.push((write.0.1, Some(own)))),
                _ => {
                    match write.0 {
                        Slot(Class::Trees, number, _) => trees.push((number, None)),
                        Slot(_, serial, _) => fpc.state.disown(&mut env.core.claims, serial),
                    }
                    Ok(())
                }
            });
            env.core.inactive.set(write.0, adopted.err());
        }
        // At the start every session is due, so nobody needs to know what depends on what.
        if reason == Restore::AtStart {
            let changes = fpc.state.take_changes().into_iter();
            let contexts = changes.filter(|own| own.key.kind == Kind::Context);
            work.sessions.extend(contexts.map(|own| own.serial));
            has_tenants = true;
        }
    }
    fpc.state.restore_default_tenant();
    let changes = fpc.state.take_changes();
    for change in &changes {
        has_tenants |= change.key.kind == Kind::Tenant;
        derive::mark_dependents(env.view(fpc), change, &mut work);
    }
    fpc.replies
        .forget_changed(changes.iter().map(|own| &own.key));
    let trees = (!trees.is_empty()).then(|| env.core.merge_stored_trees(trees));
    let trees = trees.map(|trees| with_ephemeral_ribs(env.core, trees));
    let may_mend = trees.is_some() || has_tenants;
    if has_tenants {
        let reread = fpc.transact(env, now, |edit| grants::reread_tenants(edit, &mut work));
        env.core.inactive.set(
            Class::Entity.slot(0),
            reread.err().map(|failure| failure.error),
        );
    }
    if work.sessions.len() > AT_ONCE
        || try_to_activate(
            fpc,
            env,
            now,
            trees.clone(),
            work.sessions.clone(),
            work.vports.clone(),
        )
        .is_err()
    {
        // New trees may need the old sessions gone, and new sessions the new trees.
        env.core.inactive.trees = trees.or(env.core.inactive.trees.take());
        let has_trees = activate_trees(fpc, env, now);
        activate(fpc, env, now, &Vec::from_iter(work.sessions));
        let policy = try_to_activate(fpc, env, now, None, BTreeSet::new(), work.vports);
        policy.unwrap_or_else(|error| tracing::warn!("a stored policy is not in force: {error}"));
        if reason != Restore::AtStart && (!has_trees || env.core.inactive.iter().len() <= CHUNK) {
            retry_inactive(fpc, env, now);
        }
    } else if may_mend && reason != Restore::AtStart {
        retry_inactive(fpc, env, now);
    }
}

/// Adds the node's ephemeral FB-RIBs to the stored trees. They are never stored, and they stay for
/// as long as their routing instances do.
fn with_ephemeral_ribs(core: &Core, mut stored: DataTrees) -> DataTrees {
    let mut before = core.written_trees().clone();
    for (instance, own) in ribs(&mut before) {
        if let Some((_, ribs)) = ribs(&mut stored).find(|(name, _)| *name == instance) {
            own.retain(|rib| rib.ephemeral() && ribs.iter().all(|other| other.name != rib.name));
            ribs.append(own);
        }
    }
    stored
}

/// Puts the trees, the sessions and the vports' policies in force in one transaction, or fails.
fn try_to_activate(
    fpc: &mut Fpc,
    env: &mut Env,
    now: Time,
    trees: Option<DataTrees>,
    sessions: BTreeSet<Serial>,
    vports: HashSet<Key>,
) -> Result<()> {
    let (mut work, has_trees) = (Work::default(), trees.is_some());
    if !env.core.inactive.is_empty() {
        work.named.extend(&sessions);
    }
    (work.sessions, work.vports) = (sessions, vports);
    let done = fpc.transact(env, now, |edit| trees::derive_with(edit, trees, work));
    done.map_err(|failure| failure.error)?;
    if has_trees {
        env.core.inactive.trees = None;
        env.core.inactive.set(Class::Trees.slot(0), None);
    }
    Ok(())
}

/// Tries to put inactive trees in force, and says whether the trees now are.
fn activate_trees(fpc: &mut Fpc, env: &mut Env, now: Time) -> bool {
    let Some(mut trees) = env.core.inactive.trees.clone() else {
        return true;
    };
    let mut attempt = |trees| {
        try_to_activate(
            fpc,
            env,
            now,
            Some(trees),
            BTreeSet::new(),
            HashSet::default(),
        )
    };
    let activated = attempt(trees.clone()).or_else(|_| {
        ribs(&mut trees).for_each(|(_, ribs)| ribs.retain(|rib| !rib.ephemeral()));
        attempt(trees)
    });
    env.core.inactive.set(Class::Trees.slot(0), activated.err());
    env.core.inactive.trees.is_none()
}

/// Puts sessions in force. A group that fails is halved until the sessions that are to blame stand
/// alone, and those are marked inactive.
fn activate(fpc: &mut Fpc, env: &mut Env, now: Time, sessions: &[Serial]) {
    for chunk in sessions.chunks(CHUNK) {
        let activated = try_to_activate(
            fpc,
            env,
            now,
            None,
            chunk.iter().copied().collect(),
            HashSet::default(),
        );
        match (activated, chunk) {
            (Ok(()), _) => env.core.settle(),
            (Err(error), &[only]) => env.core.inactive.set(Class::Entity.slot(only), Some(error)),
            (Err(_), _) => chunk
                .chunks(chunk.len().div_ceil(2))
                .for_each(|half| activate(fpc, env, now, half)),
        }
    }
}

/// Tries the inactive records again, after a change that may have made room for them.
pub fn retry_inactive(fpc: &mut Fpc, env: &mut Env, now: Time) {
    if env.core.inactive.is_empty() {
        return;
    }
    let may_preempt = std::mem::replace(&mut env.options.may_preempt, false);
    activate_trees(fpc, env, now);
    let slots = env
        .core
        .inactive
        .iter()
        .map(|(slot, _)| slot)
        .filter(|slot| slot.0 == Class::Entity);
    let is_context = |serial: &Serial| {
        fpc.state
            .key(*serial)
            .is_some_and(|key| key.kind == Kind::Context)
    };
    let sessions = Vec::from_iter(slots.map(|slot| slot.1).filter(is_context));

    activate(fpc, env, now, &sessions);
    env.options.may_preempt = may_preempt;
}
