//! Whether the node is its DPN's active node or a standby, and the changes between the two.

use std::time::{Duration, Instant};

use kedge_core::cluster::Member;
use kedge_store::cluster::Details;
use kedge_store::{Command, Store};
use serde_json::Value;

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
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The node still forwards, and waits for the answers to its usage reports.
    WindingDown,
    /// It has stopped forwarding, and stores its last counts.
    Storing,
    /// It has given up its place in etcd, and waits for its standby to take it.
    SteppedDown,
}

/// Describes the node to the others. The store itself adds its name and its DPN.
pub fn details_of(member: &Member) -> Details {
    let Ok(Value::Object(mut details)) = serde_json::to_value(member) else {
        unreachable!("a member is a struct of plain data");
    };
    details.retain(|name, _| name != "node" && name != "dpn");
    details
}

/// Names another node of this one's DPN, the active one if there is one.
fn partner(agent: &Agent) -> Option<String> {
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

    /// Whether the node may change the records of its DPN.
    pub fn is_serving(&self) -> bool {
        self.is_active && self.phase().is_none_or(|phase| phase == Phase::WindingDown)
    }

    fn phase(&self) -> Option<Phase> {
        self.drain.as_ref().map(|drain| drain.phase)
    }

    /// Says whether the role has changed.
    fn set_active(&mut self, agent: &mut Agent, is_active: bool) -> bool {
        let is_change = std::mem::replace(&mut self.is_active, is_active) != is_active;
        if let Some(membership) = &self.membership {
            // Even without a change, this resumes forwarding after a drain that has failed.
            agent.set_active(is_active);
            membership
                .addresses
                .iter()
                .for_each(|it| it.hold(is_active));
        }
        is_change
    }

    pub fn become_active(&mut self, agent: &mut Agent) {
        self.end_drain(Err(
            "no standby has taken over, so the node stays active".into()
        ));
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
        self.end_drain(Ok(partner(agent).unwrap_or_default()));
        was_active
    }

    /// Whether the node must stop forwarding because its standby announces its addresses. While
    /// etcd is known to hold the node's lease, such an announcement can only be forged.
    pub fn is_superseded(&self, agent: &mut Agent, store: &Store) -> bool {
        let is_in_doubt = |membership: &Membership| {
            let confirmed = store.lease_confirmed();
            confirmed.is_none_or(|at| at.elapsed() > membership.lease / 2)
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

    pub fn start_drain(&mut self, agent: &Agent, outage: Option<&str>, reply: DrainReply) {
        let refusal = match (agent.site(), outage) {
            (None, _) => "the node is in no cluster".into(),
            (_, Some(cause)) => cause.into(),
            _ if !self.is_active => "the node is a standby already".into(),
            _ if self.drain.is_some() => "the node is draining already".into(),
            (Some(site), _) if partner(agent).is_none() => {
                format!("DPN '{}' has no standby", site.dpn)
            }
            _ => {
                let phase = Phase::WindingDown;
                self.drain = Some(Drain { reply, phase });
                return;
            }
        };
        _ = reply.send(Err(refusal));
    }

    /// Goes on with a drain. Call it before changes are sent to the store.
    pub fn wind_down(&mut self, agent: &mut Agent) {
        if let Some(drain) = &mut self.drain
            && drain.phase == Phase::WindingDown
            && agent.wind_down(now())
        {
            drain.phase = Phase::Storing;
        }
    }

    /// Goes on with a drain. Call it when all of the DPN's records are stored.
    pub fn step_down(&mut self, store: &Store) {
        if let Some(drain) = self.drain.as_mut().filter(|it| it.phase == Phase::Storing) {
            drain.phase = Phase::SteppedDown;
            store.send(Command::StepDown);
        }
    }

    /// Gives up a drain because etcd is out of reach. A node that has stepped down may have been
    /// replaced already, so it forwards again only if etcd later says that it is active.
    pub fn fail_drain(&mut self, agent: &mut Agent, cause: &str) {
        if matches!(self.phase(), Some(Phase::WindingDown | Phase::Storing)) {
            agent.set_active(true);
        }
        self.end_drain(Err(cause.into()));
    }

    fn end_drain(&mut self, outcome: Result<String, String>) {
        if let Some(drain) = self.drain.take() {
            _ = drain.reply.send(outcome);
        }
    }

    /// Stops forwarding and gives up the PFCP addresses, before the node leaves its cluster.
    pub fn leave(mut self, agent: &mut Agent) {
        self.set_active(agent, false);
    }
}
