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

/// Sessions that go to the data plane together, where all do not fit one transaction.
const CHUNK: usize = 256;
/// Up to this many, a node shows its packets all of another node's change at once.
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
            let touches = fpc.state.take_touches().into_iter();
            let contexts = touches.filter(|own| own.key.kind == Kind::Context);
            work.sessions.extend(contexts.map(|own| own.serial));
            has_tenants = true;
        }
    }
    fpc.state.restore_default_tenant();
    let touches = fpc.state.take_touches();
    for touch in &touches {
        has_tenants |= touch.key.kind == Kind::Tenant;
        derive::mark_dependents(env.view(fpc), touch, &mut work);
    }
    fpc.repeats
        .forget_changed(touches.iter().map(|own| &own.key));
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
        || try_to_fit(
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
        let has_fitted = fit_trees(fpc, env, now);
        fit(fpc, env, now, &Vec::from_iter(work.sessions));
        let policy = try_to_fit(fpc, env, now, None, BTreeSet::new(), work.vports);
        policy.unwrap_or_else(|error| tracing::warn!("a stored policy is not in force: {error}"));
        if reason != Restore::AtStart && (!has_fitted || env.core.inactive.iter().len() <= CHUNK) {
            retry_inactive(fpc, env, now);
        }
    } else if may_mend && reason != Restore::AtStart {
        retry_inactive(fpc, env, now);
    }
}

/// They stay for as long as their instances do.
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

/// In one transaction.
fn try_to_fit(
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

/// Says whether the trees are now in force.
fn fit_trees(fpc: &mut Fpc, env: &mut Env, now: Time) -> bool {
    let Some(mut trees) = env.core.inactive.trees.clone() else {
        return true;
    };
    let mut attempt = |trees| {
        try_to_fit(
            fpc,
            env,
            now,
            Some(trees),
            BTreeSet::new(),
            HashSet::default(),
        )
    };
    let fitted = attempt(trees.clone()).or_else(|_| {
        ribs(&mut trees).for_each(|(_, ribs)| ribs.retain(|rib| !rib.ephemeral()));
        attempt(trees)
    });
    env.core.inactive.set(Class::Trees.slot(0), fitted.err());
    env.core.inactive.trees.is_none()
}

/// Halves what fails, until the sessions that are to blame stand alone.
fn fit(fpc: &mut Fpc, env: &mut Env, now: Time, sessions: &[Serial]) {
    for chunk in sessions.chunks(CHUNK) {
        let fitted = try_to_fit(
            fpc,
            env,
            now,
            None,
            chunk.iter().copied().collect(),
            HashSet::default(),
        );
        match (fitted, chunk) {
            (Ok(()), _) => env.core.settle(),
            (Err(error), &[only]) => env.core.inactive.set(Class::Entity.slot(only), Some(error)),
            (Err(_), _) => chunk
                .chunks(chunk.len().div_ceil(2))
                .for_each(|half| fit(fpc, env, now, half)),
        }
    }
}

/// After a change that may have made room for them.
pub fn retry_inactive(fpc: &mut Fpc, env: &mut Env, now: Time) {
    if env.core.inactive.is_empty() {
        return;
    }
    let may_preempt = std::mem::replace(&mut env.options.may_preempt, false);
    fit_trees(fpc, env, now);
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

    fit(fpc, env, now, &sessions);
    env.options.may_preempt = may_preempt;
}
