//! Handing a transaction's changes to the data plane.
//!
//! Most transactions are one commit of the pipeline. A large one would hold the thread for seconds
//! that way. So its changes are cut into slices that do not depend on each other, every slice is
//! checked, and only then are they committed, with pauses between them:
//!
//! 1. New sessions go first. If another protocol has taken a tunnel or a prefix of theirs since the
//!    check, or the last room, they are removed again.
//! 2. All that is in no other stage is one commit. After it, nothing can be refused.
//! 3. Last come updates that need no new tunnel or prefix, and then removals.

use pipeline_spec::{Change, Refusal};

use super::plan::{Plan, SLICE, Slices, plan};
use super::{Rejection, Subject, Transaction};

/// Updates are deferred only if all slices together take no more than this share of the data
/// plane's free room. The rest is for what other protocols commit meanwhile.
const SAFE_SHARE: f64 = 0.9;

fn rejection(refusal: Refusal, subject_at: impl Fn(usize) -> Option<Subject>) -> Rejection {
    let subject = match refusal {
        Refusal::Invalid { change, .. } => subject_at(change),
        Refusal::NotLocal { session, .. } => Some(Subject::Session(session)),
        _ => None,
    };
    Rejection::Refused(refusal, subject.unwrap_or(Subject::Other))
}

fn commit(tx: &mut Transaction, changes: Vec<Change>) -> Result<(), Rejection> {
    if changes.is_empty() {
        return Ok(());
    }
    let subjects = Vec::from_iter(changes.iter().map(Subject::from));
    let committed = tx.pipeline.commit(changes);
    committed.map_err(|refusal| rejection(refusal, |at| subjects.get(at).copied()))
}

/// Runs stages 1 and 2. If it `may_defer` any changes, it returns them for [`commit_slices`].
pub(crate) fn all_that_can_fail(
    tx: &mut Transaction,
    changes: Vec<Change>,
    may_defer: bool,
) -> Result<Slices, Rejection> {
    if changes.len() <= SLICE || !tx.may_pause() {
        return commit(tx, changes).map(|()| Slices::new());
    }
    let Plan {
        creations,
        mut rest,
        mut updates,
        mut removals,
    } = plan(tx, changes, may_defer)?;
    let mut share = 0.0;
    for slice in creations.iter().chain([&rest]).chain(&updates) {
        tx.pause();
        let checked = tx.pipeline.check(slice);
        share += checked.map_err(|own| rejection(own, |at| slice.get(at).map(Subject::from)))?;
    }
    if share > SAFE_SHARE {
        rest.extend(updates.drain(..).flatten());
    }
    let mut undo = Slices::new();
    for slice in creations.into_iter().chain([rest]) {
        tx.settle();
        tx.pause();
        let created = Vec::from_iter(slice.iter().filter_map(|change| match change {
            Change::PutSession(id, _) => Some(Change::RemoveSession(*id)),
            _ => None,
        }));
        if let Err(rejection) = commit(tx, slice) {
            commit_slices(tx, undo);
            return Err(rejection);
        }
        undo.push(created);
    }
    updates.append(&mut removals);
    Ok(updates)
}

/// Commits changes that the data plane has no reason to refuse.
pub(crate) fn commit_slices(tx: &mut Transaction, slices: Slices) {
    for slice in slices {
        tx.settle();
        tx.pause();
        if let Err(refusal) = tx.pipeline.commit(slice) {
            tracing::error!("the data plane has refused changes that it had checked: {refusal}");
        }
    }
}
