//! Edits of the data trees.

use kedge_model::proto::{DataTrees, EditRequest, FpcTopology, Tenant};
use kedge_model::yang::Path;
use kedge_model::{Error, Id, Result, yang};

use super::Edit;
use super::derive::derive;
use super::references::check_resources;
use super::write::{delete, write_contexts, write_policy};
use crate::edit::derive::Work;
use crate::edit::write::{Header, Mode};
use crate::state::Entity;
use crate::view::select::select;
use crate::view::tree::is_in_tenants;

/// Carries out an edit, and says whether it has changed the node's own trees.
pub fn write_trees(edit: &mut Edit, request: EditRequest) -> Result<bool> {
    let mut patch = request.merge.unwrap_or_default();
    let tenants = patch.tenants.take().unwrap_or_default();
    let mut edited = None;
    for path in &request.delete {
        let path = Path::parse::<DataTrees>(path, "")?;
        if path.is_empty() {
            return Err(Error::invalid("a path names no tree").at("kedge:delete"));
        } else if is_in_tenants(&path) {
            delete(edit, select(edit.view(), &path, false)?)?;
        } else {
            edited = Some(path.delete(edited.as_ref().unwrap_or(edit.tx.written_trees()))?);
        }
    }
    if patch != DataTrees::default() {
        edited = Some(yang::merge(
            edited.as_ref().unwrap_or(edit.tx.written_trees()),
            &patch,
        ));
    }
    keep_default_tenant(edit);
    for tenant in tenants.tenant {
        merge_tenant(edit, tenant)?;
    }

    let has_edited = edited.is_some();
    derive_with(edit, edited, Work::default()).map(|()| has_edited)
}

/// [`derive`](derive::derive), with new trees for the node if there are any.
pub fn derive_with(edit: &mut Edit, edited: Option<DataTrees>, mut work: Work) -> Result<()> {
    if let Some(trees) = edited {
        edit.tx.set_trees(trees)?;
    }
    if let Some(before) = edit.tx.replaced_trees() {
        check_resources(edit, before, &mut work)?;
    }
    derive(edit, work)
}

/// Creates the tenant `default` again if an edit has deleted it, since it must always exist.
pub fn keep_default_tenant(edit: &mut Edit) {
    let tenant = Tenant {
        tenant_id: Some(edit.state.default_tenant.to_string()),
        ..Tenant::default()
    };
    merge_entity(edit, &edit.state.default_tenant.clone(), &tenant);
}

fn merge_tenant(edit: &mut Edit, mut tenant: Tenant) -> Result<()> {
    let id: Id = tenant.tenant_id().into();
    let policy = tenant.fpc_policy.take().unwrap_or_default();
    let mobility = tenant.fpc_mobility.take().unwrap_or_default();
    let topology = tenant.fpc_topology.take().unwrap_or_default();
    tenant.fpc_topology = topology.dpn_id.map(|dpn_id| FpcTopology {
        dpn_id: Some(dpn_id),
        ..FpcTopology::default()
    });
    merge_entity(edit, &id, &tenant);
    merge_all(edit, &id, &topology.domains);
    merge_all(edit, &id, &topology.dpn_groups);
    merge_all(edit, &id, &topology.dpns);

    let header = Header {
        tenant: &id,
        mode: Mode::Merge,
        admin_state: None,
        session_state: None,
        instructions: None,
    };
    write_policy(edit, &header, policy.descriptors, policy.actions)?;
    merge_all(edit, &id, &policy.policies);
    merge_all(edit, &id, &policy.policy_groups);
    merge_all(edit, &id, &mobility.vports);
    let contexts = mobility.contexts.into_iter();
    write_contexts(edit, contexts.map(|context| (&header, context))).map(drop)
}

fn merge_entity<E: Entity>(edit: &mut Edit, tenant: &Id, patch: &E) {
    let key = patch.key(tenant);
    let before: Option<E> = edit.state.get(&key);
    let after = before
        .as_ref()
        .map_or_else(|| patch.clone(), |before| yang::merge(before, patch));
    if before.is_none_or(|before| before.encode_to_vec() != after.encode_to_vec()) {
        edit.put(key, &after);
    }
}

fn merge_all<E: Entity>(edit: &mut Edit, tenant: &Id, patches: &[E]) {
    patches
        .iter()
        .for_each(|patch| merge_entity(edit, tenant, patch));
}
