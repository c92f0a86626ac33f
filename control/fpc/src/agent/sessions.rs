//! The sessions that the data plane has for the contexts.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::{Error, Result, Serial};
use pipeline_spec::{
    Action, Change, RemoteTunnel, Session, SessionId, SubscriberId, Teid, TunnelFormat,
};

use super::Agent;
use super::derive::Work;
use super::policy_sets::SetId;
use crate::compile::{Attachments, Bearer, Family, SharedMeter};

/// Slots go round here, which leaves room in a meter's id.
const SLOTS: u32 = 1 << 24;

/// What must be remembered of a session to change it.
#[derive(Clone, Default)]
pub struct Installed {
    pub subscriber: SubscriberId,
    pub bearers: Box<[InstalledBearer]>,
    /// Those that its own contexts state.
    pub rates: Box<[(SharedMeter, u64)]>,
    next_slot: u32,
}

#[derive(Clone)]
pub struct InstalledBearer {
    pub serial: Serial,
    /// Its rule id, and the source of its counters' and meters' ids.
    pub slot: u32,
    pub policy: Option<SetId>,
    pub sent: [Option<Box<RemoteTunnel>>; 2],
}

impl Installed {
    pub fn bearer(&self, serial: Serial) -> Option<&InstalledBearer> {
        self.bearers.iter().find(|bearer| bearer.serial == serial)
    }

    /// The bearer that sends G-PDUs to this peer and TEID.
    pub fn sender_to(&self, far_end: (IpAddr, Teid)) -> Option<&InstalledBearer> {
        self.bearers.iter().find(|bearer| {
            let mut tunnels = bearer.sent.iter().flatten();
            tunnels.any(|tunnel| gtp_end(tunnel) == Some(far_end))
        })
    }
}

fn gtp_end(tunnel: &RemoteTunnel) -> Option<(IpAddr, Teid)> {
    match tunnel.format {
        TunnelFormat::Gtpu { teid, .. } => Some((tunnel.destination, teid)),
        _ => None,
    }
}

/// The session that a change puts.
pub fn subject(change: &Change) -> Option<Serial> {
    match change {
        Change::PutSession(id, _) => Some(id.0),
        _ => None,
    }
}

impl Agent {
    /// Brings the session of this context in line with the state: puts it, or removes it.
    pub(super) fn install(&mut self, serial: Serial, work: &mut Work) -> Result<()> {
        let is_parent = |key: &_| {
            self.state
                .record(key)
                .is_some_and(|record| !record.is_child)
        };
        let parent = self.state.key(serial).filter(|key| is_parent(key));
        let family = parent
            .map(|key| Family::load(&self.state, key))
            .transpose()?;
        let bearers = family
            .as_ref()
            .map(|family| self.compiler().bearers(family));
        let bearers = bearers.transpose()?.unwrap_or_default();
        let old = self.sessions.get(&serial).cloned();

        match (family.filter(|_| !bearers.is_empty()), &old) {
            (Some(family), _) => self.put_session(family, &bearers, old.as_ref(), work)?,
            (None, Some(old)) => {
                self.share_rates(Some(old), None, work)?;
                self.sessions.set(serial, None);
                self.book(serial, &Session::default(), &[], &[]);
                self.changes.push(Change::RemoveSession(SessionId(serial)));
            }
            (None, None) => {}
        }
        for set in old
            .iter()
            .flat_map(|old| &old.bearers)
            .filter_map(|bearer| bearer.policy)
        {
            self.policy_sets.release(set, &mut self.changes);
        }
        Ok(())
    }

    fn put_session(
        &mut self,
        mut family: Family,
        bearers: &[Bearer],
        old: Option<&Installed>,
        work: &mut Work,
    ) -> Result<()> {
        let stated = self.agree_on_rates(&mut family, old)?;
        let shared = self.share_rates(old, Some((&family, &stated)), work)?;

        let mut next_slot = old.map_or(0, |old| old.next_slot);
        let mut installed = Vec::with_capacity(bearers.len());
        let mut attachments = Vec::with_capacity(bearers.len());
        for bearer in bearers {
            let known = old.and_then(|old| old.bearer(bearer.serial));
            let slot = known.map_or_else(|| take_slot(&mut next_slot, old), |known| known.slot);
            let policy = self
                .acquire_policy_set(bearer, bearers)
                .map_err(|error: Error| match error.path.is_empty() {
                    true => error.at("vports").at(bearer.key.path()),
                    false => error,
                })?;
            let policies = self.policy_sets.policies(policy);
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

        let mut session = self
            .compiler()
            .session(&family, bearers, &attachments, &shared)?;
        for set in installed.iter().filter_map(|bearer| bearer.policy) {
            for &address in self.policy_sets.addresses(set) {
                if !session.owns(address) {
                    session.prefixes.push(IpNet::from(address));
                }
            }
        }
        let serial = family.parent().serial;
        self.check_addresses(&family, &session)?;
        self.book(serial, &session, bearers, &attachments);
        let installed = Installed {
            subscriber: session.subscriber,
            bearers: installed.into(),
            rates: stated.into(),
            next_slot,
        };
        self.sessions.set(serial, Some(installed));
        self.changes
            .push(Change::PutSession(SessionId(serial), session));
        Ok(())
    }

    /// One for each GTP-U tunnel that a bearer has left for another, and that its session no
    /// longer uses (TS 29.281 §7.3.2).
    pub(super) fn end_markers(&self) -> Vec<Change> {
        let mut markers = Vec::new();
        for (serial, old) in self.sessions.replaced() {
            let Some(new) = self.sessions.get(serial) else {
                continue;
            };
            let mut marked = Vec::new();
            let kept = old
                .bearers
                .iter()
                .filter_map(|was| Some((was, new.bearer(was.serial)?)));
            for (was, is) in kept.flat_map(|(was, is)| was.sent.iter().zip(&is.sent)) {
                if let (Some(was), Some(_)) = (was, is)
                    && let Some(end) = gtp_end(was)
                    && new.sender_to(end).is_none()
                    && !marked.contains(&end)
                {
                    marked.push(end);
                    markers.push(Change::EndMarker(SessionId(*serial), (**was).clone()));
                }
            }
        }
        markers
    }
}

/// A slot is not used again at once, so a new bearer never takes over another's counters.
fn take_slot(next: &mut u32, old: Option<&Installed>) -> u32 {
    loop {
        let slot = std::mem::replace(next, (*next + 1) % SLOTS);
        if !old.is_some_and(|old| old.bearers.iter().any(|bearer| bearer.slot == slot)) {
            return slot;
        }
    }
}
