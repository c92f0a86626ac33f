//! Whether the node is its DPN's active node or a standby, and the changes between the two.

use std::time::{Duration, Instant};

use kedge_core::cluster::Member;
use kedge_store::{Command, Store};

use super::backend::details_of;
use super::now;
use super::queue::DrainReply;
use crate::Agent;
use crate::net::FloatingAddresses;

/// How often the other nodes are told this one's load.
const LOAD_REPORT: Duration = Duration::from_secs(1);

/// A node outside a cluster becomes active at its start, and stays so.
#[derive(Default)]
pub struct Role {
    is_active: bool,
    drain: Option<Drain>,
    membership: Option<Membership>,
}

struct Membership {
    member: Member,
    lease: Duration,
    addresses: Option<FloatingAddresses>,
    next_load_report: Instant,
}

struct Drain {
    reply: DrainReply,
    has_stepped_down: bool,
}

/// Names another node of this one's DPN, the active one if there is one.
pub fn partner(agent: &Agent) -> Option<String> {
    let site = agent.site()?;
    let others = site.roster.iter();
    let others = others.filter(|it| it.dpn == site.dpn && it.node != site.node);
    Some(others.max_by_key(|it| it.is_active)?.node.clone())
}

impl Role {
    pub fn in_cluster(
        member: Member,
        lease: Duration,
        addresses: Option<FloatingAddresses>,
    ) -> Self {
        let membership = Membership {
            member,
            lease,
            addresses,
            next_load_report: Instant::now(),
        };
        Self {
            membership: Some(membership),
            ..Self::default()
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn is_draining(&self) -> bool {
        self.drain.is_some()
    }

    /// Says whether the role has changed.
    fn set_active(&mut self, agent: &mut Agent, is_active: bool) -> bool {
        let is_change = std::mem::replace(&mut self.is_active, is_active) != is_active;
        if let Some(membership) = self.membership.as_ref().filter(|_| is_change) {
            agent.set_active(is_active);
            membership
                .addresses
                .iter()
                .for_each(|it| it.hold(is_active));
        }
        is_change
    }

    pub fn become_active(&mut self, agent: &mut Agent) {
        self.fail_drain("no standby has taken over, so the node stays active");
        if self.set_active(agent, true)
            && let Some(site) = agent.site()
        {
            tracing::info!("this is now the active node of DPN '{}'", site.dpn);
        }
    }

    /// Says whether the node was active.
    pub fn become_standby(&mut self, agent: &mut Agent) -> bool {
        let was_active = self.set_active(agent, false);
        if was_active {
            tracing::warn!("another node has taken over, so this one is now a standby");
        }
        if let Some(drain) = self.drain.take() {
            _ = drain.reply.send(Ok(partner(agent).unwrap_or_default()));
        }
        was_active
    }

    /// Whether the node must stop forwarding because its standby announces its addresses. While
    /// etcd is known to hold the node's lease, such an announcement can only be forged.
    pub fn is_superseded(&self, agent: &mut Agent, store: &Store) -> bool {
        let is_in_doubt = |membership: &Membership| {
            let confirmed = store.lease_confirmed();
            self.is_draining() || confirmed.is_none_or(|at| at.elapsed() > membership.lease / 2)
        };
        agent.take_rival() && self.is_active && self.membership.iter().any(is_in_doubt)
    }

    pub fn report_load(&mut self, agent: &Agent, store: &Store) {
        if let Some(membership) = &mut self.membership
            && Instant::now() >= membership.next_load_report
        {
            membership.next_load_report = Instant::now() + LOAD_REPORT;
            membership.member.sessions = agent.pipeline().statistics().sessions as u64;
            membership.member.pfcp_sessions = agent.pfcp_status().sessions;
            store.send(Command::Describe(details_of(&membership.member)));
        }
    }

    /// The node stores its counts, stops serving PFCP, and forwards until its standby is active.
    pub fn start_drain(&mut self, agent: &mut Agent, outage: Option<&str>, reply: DrainReply) {
        let refusal = match (agent.site(), outage) {
            (None, _) => "the node is in no cluster".into(),
            (_, Some(cause)) => cause.into(),
            _ if !self.is_active => "the node is a standby already".into(),
            _ if self.is_draining() => "the node is draining already".into(),
            (Some(site), _) if partner(agent).is_none() => {
                format!("DPN '{}' has no standby", site.dpn)
            }
            _ => {
                agent.checkpoint(now());
                let has_stepped_down = false;
                self.drain = Some(Drain {
                    reply,
                    has_stepped_down,
                });
                return;
            }
        };
        _ = reply.send(Err(refusal));
    }

    /// Goes on with a drain. Call it when all of the DPN's records are stored.
    pub fn step_down(&mut self, store: &Store) {
        if let Some(drain) = self.drain.as_mut().filter(|it| !it.has_stepped_down) {
            drain.has_stepped_down = true;
            store.send(Command::StepDown);
        }
    }

    pub fn fail_drain(&mut self, cause: &str) {
        if let Some(drain) = self.drain.take() {
            _ = drain.reply.send(Err(cause.into()));
        }
    }

    /// Stops forwarding and gives up the PFCP addresses, before the node leaves its cluster.
    pub fn leave(mut self, agent: &mut Agent) {
        self.set_active(agent, false);
    }
}
