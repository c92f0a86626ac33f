//! Reservations for GBR bearers, and the contexts that pre-emption deletes.

use kedge_core::slicing::Guarantee;
use kedge_model::proto::{ErrorType, EventType, NodeEvent};
use kedge_model::{Key, Kind, Result, Serial};
use pipeline_spec::{Rule, Session, SessionId, Time};

use super::Agent;
use super::targets::Selected;
use crate::compile::{Attachments, Bearer};

/// A context that has been deleted to make room for another.
pub struct Preemption {
    context: Key,
    by: Key,
}

impl Agent {
    /// Books the guarantees of a session that was compiled from `bearers`.
    pub(super) fn book(
        &mut self,
        serial: Serial,
        session: &Session,
        bearers: &[Bearer],
        attachments: &[Attachments],
    ) {
        let owner = |rule: &Rule| {
            let position = attachments.iter().position(|own| own.slot == rule.id.0);
            let bearer = &bearers[position.unwrap_or(0)];
            // The draft has an ARP in each direction, but a bearer has only one.
            let arp = bearer.legs.iter().find_map(|leg| leg.rates.priority);
            (bearer.serial, arp.into())
        };
        let guarantees = Guarantee::all(&self.core.node, session, owner);
        (self.core.reservations).book(&self.core.compiled.slices, SessionId(serial), guarantees);
    }

    /// Admits what was booked, and says whether that has deleted any contexts.
    pub(super) fn admit(&mut self) -> Result<bool> {
        let key = |serial| self.state.key(serial);
        let tenant = |serial| key(serial).map(|key| &key.tenant);
        let same_tenant = |one, other| self.stored.may_preempt && tenant(one) == tenant(other);
        let preempted = (self.core.reservations)
            .admit(&self.core.node, &self.core.compiled.slices, same_tenant)
            .map_err(|(bearer, mut error)| {
                // The sums would tell what other tenants have reserved.
                if self.state.count(Kind::Tenant) > 1 && error.kind == ErrorType::Full {
                    error.cause = "there is no room for its guaranteed rate".into();
                }
                error.at(key(bearer).map(Key::path).unwrap_or_default())
            })?;
        let mut doomed = Vec::new();
        for one in preempted {
            if let (Some(context), Some(by)) = (key(one.bearer).cloned(), key(one.by).cloned()) {
                doomed.push(Selected {
                    key: context.clone(),
                    below: None,
                });
                self.preemptions.push(Preemption { context, by });
            }
        }
        let any = !doomed.is_empty();
        self.delete(doomed).map(|()| any)
    }

    /// Call it after each transaction.
    pub(super) fn announce_preemptions(&mut self, now: Time) {
        for Preemption { context, by } in std::mem::take(&mut self.preemptions) {
            let event = NodeEvent {
                event: Some(EventType::BearerPreempted.into()),
                tenant_id: Some(context.tenant.to_string()),
                context_id: Some(context.id.to_string()),
                preempted_by: Some(by.id.to_string()),
                ..NodeEvent::default()
            };
            self.raise(now, event, Some(&context));
        }
        self.announce_endings(now);
    }
}
