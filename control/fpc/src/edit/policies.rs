//! Which compiled policy each bearer uses, and compiling one again when its vports change.

use kedge_model::proto::Context;
use kedge_model::{Key, Kind, Result};

use super::Edit;
use super::derive::mark_holders;
use crate::compile::{Bearer, PolicyKey};
use crate::edit::derive::Work;
use crate::installed::SetId;
use crate::state::Link;

/// Finds or compiles the tables for the tenant's pre-provisioned vports followed by the bearer's
/// own, and counts the bearer as their user.
pub fn acquire_policy_set(
    edit: &mut Edit,
    bearer: &Bearer,
    session: &[Bearer],
) -> Result<Option<SetId>> {
    let tenant = &bearer.key.tenant;
    let preprovisioned = edit.state.holders(&Link::Preprovisioned(tenant.clone()));
    let mut contexts: Vec<_> = preprovisioned.collect();
    contexts.sort_unstable();
    let contexts = contexts
        .into_iter()
        .filter_map(|key| edit.state.get::<Context>(key));
    let mut vports: Vec<_> = contexts.flat_map(|context| context.vports).collect();
    vports.extend_from_slice(&bearer.vports);
    if vports.is_empty() {
        return Ok(None);
    }
    let prefixes = session.iter().flat_map(|bearer| &bearer.prefixes);
    let hosts = prefixes.filter(|prefix| prefix.prefix_len() == prefix.max_prefix_len());
    let mut key = PolicyKey {
        tenant: tenant.clone(),
        vports,
        ue: hosts.map(|host| host.addr()).collect(),
    };
    key.ue.sort_unstable();
    key.ue.dedup();
    let id = match edit.installed.policy_sets.find(&mut key) {
        Some(id) => id,
        None => {
            let (tables, shape) = edit.compiler().policy(&key)?;
            let id = edit.installed.policy_sets.add(key, shape)?;
            id.put(tables).for_each(|change| edit.tx.push(change));
            id
        }
    };
    edit.installed.policy_sets.acquire(id);
    Ok(Some(id))
}

/// Compiles the tables of the vports whose policy has changed. Their sessions are marked only
/// if they need new meters or addresses.
pub fn refresh_policy_sets(edit: &mut Edit, work: &mut Work) -> Result<()> {
    let mut changed = std::mem::take(&mut work.vports);
    changed.retain(|vport| edit.state.index.is_held(&Link::Entity(vport.clone())));
    if changed.is_empty() {
        return Ok(());
    }
    let mut affected = Vec::new();
    for (id, key) in edit.installed.policy_sets.current() {
        let mut vports = key
            .vports
            .iter()
            .map(|id| Key::new(&key.tenant, Kind::Vport, id));
        affected.extend(
            vports
                .find(|vport| changed.contains(vport))
                .map(|vport| (id, vport, key.clone())),
        );
    }
    affected.sort_unstable_by_key(|(id, ..)| *id);
    for (id, vport, key) in affected {
        let compiled = edit.compiler().policy(&key);
        let (tables, shape) = compiled.map_err(|error| match error.path.is_empty() {
            true => error.at(vport.path()),
            false => error,
        })?;
        if edit.installed.policy_sets.keep_if_shaped(id, &shape) {
            id.put(tables).for_each(|change| edit.tx.push(change));
        } else {
            mark_holders(edit.view(), &Link::Entity(vport), work);
        }
    }
    Ok(())
}
