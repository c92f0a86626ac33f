//! The reference scope of an operation.

use foldhash::HashSet;
use kedge_model::proto::{ConfigureRequest, RefScope};
use kedge_model::request::CONFIGURE;
use kedge_model::{Error, Id, Key, Kind, Result};

use crate::state::{Entity, Link};

/// The key of each entity in the body, and its links if `with_links`.
pub(super) fn entities(
    op: &ConfigureRequest,
    tenant: &Id,
    with_links: bool,
) -> Vec<(Key, Vec<Link>)> {
    let mut all = Vec::new();
    macro_rules! add {
        ($($list:ident)*) => {$(all.extend(op.$list.iter().map(|entity| {
            let links = with_links.then(|| entity.links(tenant));
            (entity.key(tenant), links.unwrap_or_default())
        }));)*};
    }
    add!(descriptors actions policies policy_groups ports contexts);
    all
}

/// §5.1.1.5: a reference is looked for no further than the client says. The topology is never
/// in an operation, and so is always in scope.
pub(super) fn check_scope(
    op: &ConfigureRequest,
    tenant: &Id,
    bundle: Option<&mut HashSet<Key>>,
) -> Result<()> {
    let scope = op.op_ref_scope();
    let is_limited = matches!(scope, RefScope::None | RefScope::Op | RefScope::Bundle);
    if !is_limited && bundle.is_none() {
        return Ok(());
    }
    if scope == RefScope::None && !op.clones.is_empty() {
        let error = Error::invalid("a clone refers to its source, so it cannot be none");
        return Err(error.at("op-ref-scope").at(CONFIGURE));
    }
    let entities = entities(op, tenant, is_limited);
    let clones = op.clones.iter().flat_map(|clone| {
        [Kind::Context, Kind::Vport].map(|kind| Key::new(tenant, kind, clone.entity()))
    });
    let own: HashSet<_> = entities
        .iter()
        .map(|(key, _)| key.clone())
        .chain(clones)
        .collect();
    let is_in_scope = |to: &Key| match scope {
        _ if to.kind == Kind::DpnGroup => true,
        RefScope::None => false,
        RefScope::Bundle if bundle.as_ref().is_some_and(|all| all.contains(to)) => true,
        _ => own.contains(to),
    };
    for (key, links) in &entities {
        for link in links {
            if let Link::Entity(to) | Link::CopyTo(to) = link
                && !is_in_scope(to)
                && !to.id.is_empty()
            {
                let cause = format!("{to} is outside the operation's op-ref-scope");
                return Err(Error::missing(cause).at(key.path()));
            }
        }
    }
    bundle
        .into_iter()
        .for_each(|all| all.extend(own.iter().cloned()));
    Ok(())
}
