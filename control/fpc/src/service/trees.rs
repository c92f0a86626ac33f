//! Carrying out an edit of the data trees.

use kedge_core::Core;
use kedge_core::store::Class;
use kedge_model::proto::{EditReply, EditRequest};
use kedge_model::{Kind, yang};
use pipeline_spec::Time;

use super::operations::run_delayed;
use super::restore::retry_inactive;
use super::{Env, Fpc};
use crate::edit::trees;

/// Deletes and then merges, in all trees as one.
pub fn edit(fpc: &mut Fpc, env: &mut Env, now: Time, mut request: EditRequest) -> EditReply {
    run_delayed(fpc, env, now);
    if let Err(error) = yang::check(&mut request, "") {
        return error.into();
    }
    if add_to_trees(env.core, &request) {
        return EditReply::ok();
    }
    let (has_new_trees, writes) =
        match fpc.transact(env, now, |edit| trees::write_trees(edit, request)) {
            Ok(done) => done,
            Err(failure) => return failure.error.into(),
        };
    if has_new_trees {
        env.core.inactive.trees = None;
        env.core.inactive.set(Class::Trees.slot(0), None);
        env.core.tree_log.restart(&mut env.core.journal);
    }
    if has_new_trees || writes.iter().any(|(key, _)| key.kind != Kind::Context) {
        retry_inactive(fpc, env, now);
    }
    EditReply::ok()
}

/// Carries out an edit that only adds routes and rules, and returns whether it has. Any other edit
/// is left to [`trees::write_trees`], and so is one that is refused.
fn add_to_trees(core: &mut Core, request: &EditRequest) -> bool {
    let patch = request.merge.as_ref().filter(|patch| {
        request.delete.is_empty() && patch.tenants.is_none() && !core.inactive.has_trees()
    });
    patch.is_some_and(|patch| {
        let mut tx = core.begin();
        tx.add_to_trees(patch) && tx.commit().is_ok()
    })
}
