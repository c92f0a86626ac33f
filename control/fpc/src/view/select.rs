//! From a target or a path to the entities that it means, and reading and deleting those.

use std::fmt::Write;

use kedge_model::proto::{DataTrees, Entities, ErrorType, Target};
use kedge_model::request::CONFIGURE;
use kedge_model::yang::Path;
use kedge_model::{Error, Id, Key, Kind, Result, SHARED_TENANT, limits, yang};
use prost::Message;
use prost::encoding::{bytes, string};

use super::View;
use crate::state::Link;

/// Steps from the root to a tenant, and to one of its entities.
const TENANT_DEPTH: usize = 2;
const ENTITY_DEPTH: usize = 4;

/// An entity, or a node in it.
pub struct Selected {
    pub key: Key,
    pub below: Option<Path>,
}

impl From<Key> for Selected {
    fn from(key: Key) -> Self {
        Self { key, below: None }
    }
}

fn absent(key: &Key) -> Error {
    Error::missing("it does not exist").at(key.path())
}

pub fn escaped(text: &str) -> String {
    text.bytes().fold(String::new(), |mut out, byte| {
        let _ = match byte.is_ascii_alphanumeric() {
            true => write!(out, "{}", char::from(byte)),
            false => write!(out, "%{byte:02X}"),
        };
        out
    })
}

/// What an operation's targets refer to. `named` are the entities that it states in full instead.
pub fn select_targets(
    view: View,
    tenant: &Id,
    targets: &[Target],
    named: &[Key],
    is_query: bool,
) -> Result<Vec<Selected>> {
    let mut selected = Vec::new();
    for key in named {
        view.state.record(key).ok_or_else(|| absent(key))?;
        selected.push(key.clone().into());
    }
    for target in targets {
        let at = |error: Error| match error.path.is_empty() {
            true => error
                .at_entry("targets", "target", target.target())
                .at(CONFIGURE),
            false => error,
        };
        if let Some(dpn) = &target.dpn_id {
            view.compiler().check_dpn(tenant, dpn).map_err(at)?;
        }
        selected.extend(select_target(view, tenant, target.target(), is_query).map_err(at)?);
        if is_query {
            check_page(&selected)?;
        }
    }
    Ok(selected)
}

fn select_target(view: View, tenant: &Id, target: &str, is_query: bool) -> Result<Vec<Selected>> {
    if let Some(key) = find(view, tenant, target)? {
        return Ok(vec![key.into()]);
    }
    for (slash, _) in target.match_indices('/').filter(|&(slash, _)| slash > 0) {
        if let Some(key) = find(view, tenant, &target[..slash])? {
            let place = key.kind.place();
            let path = format!(
                "/tenants/tenant={}/{}/{}={}{}",
                escaped(tenant),
                place.container,
                place.list,
                escaped(&key.id),
                &target[slash..]
            );
            return select(view, &Path::parse::<DataTrees>(&path, "")?, is_query);
        }
    }
    if !target.starts_with('/') {
        return Err(Error::missing("no entity has this id"));
    }
    let path = Path::parse::<DataTrees>(target, "")?;
    let steps: Vec<_> = path.steps().collect();
    match steps[..] {
        [
            ("tenants", _),
            (_, [own]),
            (part @ ("fpc-policy" | "fpc-mobility" | "fpc-topology"), _),
            ..,
        ] if **own == **tenant || is_query && own == SHARED_TENANT && part == "fpc-policy" => {}
        _ => {
            let cause =
                format!("it is not in the policy, mobility or topology of tenant '{tenant}'");
            return Err(Error::new(ErrorType::Denied, cause));
        }
    }
    let mut selected = select(view, &path, is_query)?;
    if selected.iter().all(|one| one.key.kind == Kind::Tenant) && !selected.is_empty() {
        return Err(Error::invalid("it is not an entity, nor a part of one"));
    }
    selected.retain(|one| one.key.kind != Kind::Tenant);
    Ok(selected)
}

/// The entity with this id. A context wins over the other kinds.
pub fn find(view: View, tenant: &Id, id: &str) -> Result<Option<Key>> {
    let keys = Kind::LISTED
        .into_iter()
        .rev()
        .map(|kind| Key::new(tenant, kind, id));
    let mut found = keys.filter(|key| view.state.record(key).is_some());
    let Some(first) = found.next() else {
        return Ok(None);
    };
    if first.kind != Kind::Context
        && let Some(second) = found.next()
    {
        return Err(Error::invalid(format_args!(
            "it names both {first} and {second}; give a path"
        )));
    }
    Ok(Some(first))
}

/// What a path into `/tenants` covers. For a read, it stops just past the limit.
pub fn select(view: View, path: &Path, is_read: bool) -> Result<Vec<Selected>> {
    let steps: Vec<_> = path.steps().collect();
    let tenants: Vec<Key> = match steps.get(1) {
        Some((_, [id])) => vec![Key::of_tenant(&id[..].into())],
        _ => view.state.holders(&Link::Tenants).cloned().collect(),
    };
    let is_covered = |kind: &Kind| {
        let place = kind.place();
        let mut names = steps
            .iter()
            .skip(TENANT_DEPTH)
            .zip([place.container, place.list]);
        names.all(|((name, _), own)| *name == own)
    };
    let mut selected = Vec::new();
    for tenant in tenants {
        let record = view.state.record(&tenant).ok_or_else(|| absent(&tenant))?;
        for kind in Kind::LISTED.into_iter().filter(is_covered) {
            if let Some((_, [id])) = steps.get(ENTITY_DEPTH - 1) {
                let key = Key::new(&tenant.tenant, kind, id);
                view.state.record(&key).ok_or_else(|| absent(&key))?;
                let below = path.below(ENTITY_DEPTH).filter(|below| !below.is_empty());
                return Ok(vec![Selected { key, below }]);
            }
            let most = if is_read && kind == Kind::Context {
                limits::PAGE + 1
            } else {
                usize::MAX
            };
            let members = view.state.members(&tenant.tenant, kind).take(most);
            selected.extend(members.cloned().map(Selected::from));
        }
        let below = path.below(TENANT_DEPTH).filter(|below| !below.is_empty());
        let is_own_leaf = !Kind::LISTED.iter().any(is_covered);
        if is_own_leaf
            || below
                .as_ref()
                .is_none_or(|below| below.get_encoded(&record.bytes).is_some())
        {
            selected.push(Selected { key: tenant, below });
        }
        if is_read {
            check_page(&selected)?;
        }
    }
    Ok(selected)
}

/// With `is_live`, a context has its counters and what it derives from the topology.
pub fn read(view: View, selected: &[Selected], is_live: bool) -> Result<Entities> {
    let mut found: Vec<(&Key, Vec<u8>)> = Vec::new();
    for Selected { key, below } in selected.iter().filter(|one| one.key.kind != Kind::Tenant) {
        let record = view.state.record(key).ok_or_else(|| absent(key))?;
        let mut entity = match key.kind {
            Kind::Context if is_live => view.live_context(key).encode_to_vec(),
            _ => record.bytes.to_vec(),
        };
        if let Some(below) = below {
            entity = below
                .get_encoded(&entity)
                .ok_or_else(|| below.absent().at(key.path()))?;
            // Every entity's id is its first field.
            string::encode(1, &key.id.to_string(), &mut entity);
        }
        found.push((key, entity));
    }
    let mut encoded = Vec::new();
    for (key, entity) in found {
        bytes::encode(list_tag(key.kind), &entity, &mut encoded);
    }
    // A merge joins the parts of one entity that several targets asked for.
    Ok(yang::decode(&yang::merge_encoded::<Entities>(
        &[],
        &encoded,
    )))
}

/// The field of [`Entities`] for this kind.
fn list_tag(kind: Kind) -> u32 {
    match kind {
        Kind::Tenant | Kind::Context => 1,
        Kind::Vport => 2,
        Kind::PolicyGroup => 3,
        Kind::Policy => 4,
        Kind::Descriptor => 5,
        Kind::Action => 6,
        Kind::Domain => 7,
        Kind::DpnGroup => 8,
        Kind::Dpn => 9,
    }
}

fn check_page(selected: &[Selected]) -> Result<()> {
    let contexts = || selected.iter().filter(|one| one.key.kind == Kind::Context);
    if selected.len() > limits::PAGE && contexts().count() > limits::PAGE {
        return Err(Error::limit(limits::PAGE, "contexts in a reply"));
    }
    Ok(())
}
