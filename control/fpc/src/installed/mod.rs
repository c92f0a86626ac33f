//! What the data plane has for the contexts, as far as a later change needs to know.

mod policy_sets;

use std::net::IpAddr;

use kedge_core::{Journaled, Transaction};
use kedge_model::Serial;
use pipeline_spec::{Change, RemoteTunnel, RuleId, SessionId, SubscriberId, Teid, TunnelFormat};

pub use self::policy_sets::{PolicySets, SetId};
use crate::compile::SharedMeter;

/// Changes apply at once, until they are committed or rolled back.
#[derive(Default)]
pub struct Installed {
    /// By the serial of the parent context.
    pub sessions: Journaled<Serial, InstalledSession>,
    pub subscribers: Journaled<SubscriberId, Vec<SubscriberRate>>,
    pub policy_sets: PolicySets,
}

impl Installed {
    /// The serial of the context that a rule of the data plane was compiled from.
    pub fn context_of(&self, session: SessionId, rule: RuleId) -> Option<Serial> {
        let mut bearers = self.sessions.get(&session.0)?.bearers.iter();
        Some(bearers.find(|bearer| bearer.slot == rule.0)?.serial)
    }

    /// Stages an End Marker for each GTP-U tunnel that a bearer has left for another, and that its
    /// session no longer uses (TS 29.281 §7.3.2).
    pub fn push_end_markers(&self, tx: &mut Transaction) {
        for (serial, old) in self.sessions.replaced() {
            tx.step();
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
                    tx.push(Change::EndMarker(SessionId(*serial), (**was).clone()));
                }
            }
        }
    }

    pub fn entries(&self) -> usize {
        self.sessions.len() + self.subscribers.len() + self.policy_sets.len()
    }

    pub fn commit(&mut self, tx: &mut Transaction) {
        self.sessions.commit(|| tx.step_after_commit());
        self.subscribers.commit(|| tx.step_after_commit());
        self.policy_sets.commit();
    }

    pub fn roll_back(&mut self, tx: &mut Transaction) {
        self.sessions.roll_back(|| tx.step());
        self.subscribers.roll_back(|| tx.step());
        self.policy_sets.roll_back();
    }
}

/// A rate that spans the sessions of one subscriber.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SubscriberRate {
    pub meter: SharedMeter,
    pub rate: u64,
    /// How many of the subscriber's sessions state the rate.
    pub sessions: u32,
}

/// What must be remembered of a session to change it.
#[derive(Clone, Default)]
pub struct InstalledSession {
    pub subscriber: SubscriberId,
    pub bearers: Box<[InstalledBearer]>,
    /// The shared rates that the session's own contexts state.
    pub rates: Box<[(SharedMeter, u64)]>,
    pub next_slot: u32,
}

#[derive(Clone)]
pub struct InstalledBearer {
    pub serial: Serial,
    /// The bearer's rule id in the data plane. The ids of its counters and meters derive from it.
    pub slot: u32,
    pub policy: Option<SetId>,
    pub sent: [Option<Box<RemoteTunnel>>; 2],
}

impl InstalledSession {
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
