//! Reservations for GBR bearers, and the contexts that pre-emption deletes.

use kedge_core::slicing::Guarantee;
use kedge_model::proto::ErrorType;
use kedge_model::{Key, Kind, Result};
use pipeline_spec::{Node, Session};

use super::Edit;
use super::write::delete;
use crate::compile::{Attachments, Bearer};

/// A context that has been deleted to make room for another.
pub struct Preemption {
    pub context: Key,
    pub by: Key,
}

/// The guaranteed rates of a session that was compiled from `bearers`.
pub fn guarantees(
    node: &Node,
    session: &Session,
    bearers: &[Bearer],
    attachments: &[Attachments],
) -> Vec<Guarantee> {
    Guarantee::all(node, session, |rule| {
        let position = attachments.iter().position(|own| own.slot == rule.id.0);
        let bearer = &bearers[position.unwrap_or(0)];
        // The draft has an ARP in each direction, but a bearer has only one.
        let arp = bearer.legs.iter().find_map(|leg| leg.rates.priority);
        (bearer.serial, arp.into())
    })
}

/// Admits what was booked, and says whether that has deleted any contexts.
pub fn admit(edit: &mut Edit) -> Result<bool> {
    let key = |serial| edit.state.key(serial);
    let tenant = |serial| key(serial).map(|key| &key.tenant);
    let same_tenant = |one, other| edit.options.may_preempt && tenant(one) == tenant(other);
    let preempted = edit.tx.admit(same_tenant).map_err(|(bearer, mut error)| {
        // The sums would tell what other tenants have reserved.
        if edit.state.count(Kind::Tenant) > 1 && error.kind == ErrorType::Full {
            error.cause = "there is no room for its guaranteed rate".into();
        }
        error.at(key(bearer).map(Key::path).unwrap_or_default())
    })?;
    let mut victims = Vec::new();
    for one in preempted {
        if let (Some(context), Some(by)) = (key(one.bearer).cloned(), key(one.by).cloned()) {
            victims.push(context.clone().into());
            edit.preemptions.push(Preemption { context, by });
        }
    }
    let any = !victims.is_empty();
    delete(edit, victims).map(|()| any)
}
