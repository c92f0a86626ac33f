//! Being a DPN's active node, and ceasing to be.

use std::time::{Duration, Instant};

use kedge_store::Order;
use tokio::sync::oneshot;

use super::Keeper;
use crate::Agent;
use crate::server::now;

/// How often the other nodes are told this one's load.
const LOAD_REPORT: Duration = Duration::from_secs(1);

pub struct Drain {
    reply: oneshot::Sender<Result<String, String>>,
    pub has_stepped_down: bool,
}

/// The DPN's other nodes, the active one first.
fn twin(agent: &Agent) -> Option<String> {
    let site = agent.site()?;
    let twins = site
        .roster
        .iter()
        .filter(|own| own.dpn == site.dpn && own.node != site.node);
    twins
        .max_by_key(|own| own.is_active)
        .map(|own| own.node.clone())
}

impl Keeper {
    pub(super) fn take_over(&mut self, agent: &mut Agent) {
        if let Some(drain) = self.drain.take() {
            _ = drain.reply.send(Err(
                "no standby has taken over, so the node stays active".into()
            ));
        }
        if !std::mem::replace(&mut self.is_active, true) {
            agent.set_active(true);
            self.floating.iter_mut().for_each(|own| own.hold(true));
            if let Some(site) = agent.site() {
                tracing::info!("this is now the active node of DPN '{}'", site.dpn);
            }
        }
    }

    pub(super) fn give_way(&mut self, agent: &mut Agent) {
        if std::mem::take(&mut self.is_active) {
            agent.set_active(false);
            self.floating.iter_mut().for_each(|own| own.hold(false));
            self.doom
                .get_or_insert_with(|| "another node has taken this one's place".into());
            tracing::warn!("another node has taken over, so this one is now a standby");
        }
        if let Some(drain) = self.drain.take() {
            _ = drain.reply.send(Ok(twin(agent).unwrap_or_default()));
        }
    }

    /// Call it often.
    pub(super) fn watch_place(&mut self, agent: &mut Agent) {
        // While etcd is known to hold the lease, an announcement can only be forged.
        let is_in_doubt = || {
            let confirmed = self.backing.shelf.lock().lease_confirmed;
            self.drain.is_some() || confirmed.is_none_or(|at| at.elapsed() > self.lease / 2)
        };
        if agent.take_rival() && self.is_active && is_in_doubt() {
            self.give_way(agent);
            self.order(Order::GaveWay);
        }
        self.floating
            .iter_mut()
            .for_each(|own| own.hold(self.is_active));
        if agent.site().is_some() && Instant::now() >= self.next_load_report {
            self.next_load_report = Instant::now() + LOAD_REPORT;
            self.order(Order::Sessions(
                agent.pipeline().statistics().sessions as u64,
            ));
        }
        let outage = self.outage.as_ref();
        if let Some((cause, drain)) = outage.zip(self.drain.take_if(|_| outage.is_some())) {
            _ = drain.reply.send(Err(cause.clone()));
        }
    }

    /// The node stores its counts, stops serving PFCP, and forwards until its standby is active.
    pub fn drain(&mut self, agent: &mut Agent, reply: oneshot::Sender<Result<String, String>>) {
        let refusal = match (agent.site(), &self.outage) {
            (None, _) => "the node is in no cluster".into(),
            (_, Some(cause)) => cause.clone(),
            _ if !self.is_active => "the node is a standby already".into(),
            _ if self.drain.is_some() => "the node is draining already".into(),
            (Some(site), _) if twin(agent).is_none() => {
                format!("DPN '{}' has no standby", site.dpn)
            }
            _ => {
                agent.checkpoint(now());
                let has_stepped_down = false;
                self.drain = Some(Drain {
                    reply,
                    has_stepped_down,
                });
                return self.grant(agent);
            }
        };
        _ = reply.send(Err(refusal));
    }
}
