//! The sessions that the data plane has for the contexts.

use ipnet::IpNet;
use kedge_model::{Error, Result, Serial};
use pipeline_spec::{Action, SessionId};

use super::grants::check_addresses;
use super::policies::acquire_policy_set;
use super::shared_rates::{agree_on_rates, share_rates};
use super::{Edit, admission};
use crate::compile::{Attachments, Bearer, SessionContexts};
use crate::edit::derive::Work;
use crate::installed::{InstalledBearer, InstalledSession};

/// Bearer slots wrap around at this number, so that a slot and a direction fit a meter's id.
const SLOTS: u32 = 1 << 24;

/// Brings the session of this context in line with the state: puts it, or removes it.
pub fn install(edit: &mut Edit, serial: Serial, work: &mut Work) -> Result<()> {
    let decoded = edit.state.take_decoded(serial);
    let is_parent = |key: &_| {
        edit.state
            .record(key)
            .is_some_and(|record| !record.is_child)
    };
    let parent = edit.state.key(serial).filter(|key| is_parent(key));
    let contexts = parent
        .map(|key| SessionContexts::load_with(edit.state, key, decoded))
        .transpose()?;
    let bearers = contexts
        .as_ref()
        .map(|contexts| edit.compiler().bearers(contexts));
    let bearers = bearers.transpose()?.unwrap_or_default();
    let old = edit.installed.sessions.get(&serial).cloned();

    match (contexts.filter(|_| !bearers.is_empty()), &old) {
        (Some(contexts), _) => put_session(edit, contexts, &bearers, old.as_ref(), work)?,
        (None, Some(old)) => {
            share_rates(edit, Some(old), None, work)?;
            edit.installed.sessions.set(serial, None);
            edit.tx.remove_session(SessionId(serial));
        }
        (None, None) => {}
    }
    for set in old
        .iter()
        .flat_map(|old| &old.bearers)
        .filter_map(|bearer| bearer.policy)
    {
        edit.installed.policy_sets.release(set, &mut edit.tx);
    }
    Ok(())
}

fn put_session(
    edit: &mut Edit,
    mut contexts: SessionContexts,
    bearers: &[Bearer],
    old: Option<&InstalledSession>,
    work: &mut Work,
) -> Result<()> {
    let stated = agree_on_rates(edit, &mut contexts, old)?;
    let shared = share_rates(edit, old, Some((&contexts, &stated)), work)?;

    let mut next_slot = old.map_or(0, |old| old.next_slot);
    let mut installed = Vec::with_capacity(bearers.len());
    let mut attachments = Vec::with_capacity(bearers.len());
    for bearer in bearers {
        let known = old.and_then(|old| old.bearer(bearer.serial));
        let slot = known.map_or_else(|| take_slot(&mut next_slot, old), |known| known.slot);
        let policy =
            acquire_policy_set(edit, bearer, bearers).map_err(|error: Error| {
                match error.path.is_empty() {
                    true => error.at("vports").at(bearer.key.path()),
                    false => error,
                }
            })?;
        let policies = edit.installed.policy_sets.policies(policy);
        attachments.push(Attachments { slot, policies });
        let sent = bearer.legs.each_ref().map(|leg| match &leg.action {
            Action::Tunnel(tunnel) if bearer.is_enabled => Some(Box::new(tunnel.clone())),
            _ => None,
        });
        let serial = bearer.serial;
        installed.push(InstalledBearer {
            serial,
            slot,
            policy,
            sent,
        });
    }

    let mut session = edit
        .compiler()
        .session(&contexts, bearers, &attachments, &shared)?;
    for set in installed.iter().filter_map(|bearer| bearer.policy) {
        for &address in edit.installed.policy_sets.addresses(set) {
            if !session.owns(address) {
                session.prefixes.push(IpNet::from(address));
            }
        }
    }
    let serial = contexts.parent().serial;
    check_addresses(edit, &contexts, &session)?;
    let gbr = admission::guarantees(edit.tx.node(), &session, bearers, &attachments);
    let installed = InstalledSession {
        subscriber: session.subscriber,
        bearers: installed.into(),
        rates: stated.into(),
        next_slot,
    };
    edit.installed.sessions.set(serial, Some(installed));
    let tenant = &contexts.parent().key.tenant;
    edit.tx.put_session(tenant, SessionId(serial), session, gbr);
    Ok(())
}

/// A slot is not used again at once, so a new bearer never takes over another's counters.
fn take_slot(next: &mut u32, old: Option<&InstalledSession>) -> u32 {
    loop {
        let slot = std::mem::replace(next, (*next + 1) % SLOTS);
        if !old.is_some_and(|old| old.bearers.iter().any(|bearer| bearer.slot == slot)) {
            return slot;
        }
    }
}
