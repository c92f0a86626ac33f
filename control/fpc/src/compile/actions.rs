//! A policy's actions as steps, and the reverse that NAT implies.

use std::net::IpAddr;

use kedge_model::proto::{Action, Context};
use kedge_model::{Direction, Error, Key, Kind, Result, parsed};
use pipeline_spec::{BitRate, Filter, Rewrite, SessionId, Span, Step, limits};

use super::{Compiler, nexthop};
use crate::state::{Link, copy_target};

/// The YANG identity that names an action's type, which follows from the value that it has.
pub fn action_kind(action: &Action) -> Option<&'static str> {
    let kinds = [
        (action.drop == Some(true), "kedge:drop"),
        (action.pass(), "kedge:pass"),
        (action.outbound_nat_address.is_some(), "kedge:nat"),
        (nat(action).is_some(), "kedge:napt"),
        (action.destination.is_some(), "kedge:copy-forward"),
        (action.rewrite.is_some(), "kedge:rewrite"),
        (action.nexthop.is_some(), "kedge:nexthop"),
        (action.qos.is_some(), "kedge:qos"),
    ];
    kinds.into_iter().find_map(|(is, kind)| is.then_some(kind))
}

/// Static NAT: a new address for the UE's side, and new ports.
#[derive(Clone, Copy)]
pub struct Nat {
    pub address: Option<IpAddr>,
    source_port: Option<u16>,
    destination_port: Option<u16>,
}

fn port(port: Option<u32>) -> Option<u16> {
    port.map(|port| port as u16)
}

fn only<T: Copy + PartialEq>(span: Option<Span<T>>) -> Option<T> {
    span.filter(|span| span.first == span.last)
        .map(|span| span.first)
}

pub(super) fn nat(action: &Action) -> Option<Nat> {
    let nat = Nat {
        address: parsed(&action.outbound_nat_address).or(parsed(&action.outbound_napt_address)),
        source_port: port(action.source_port),
        destination_port: port(action.destination_port),
    };
    let changes_ports = nat.source_port.or(nat.destination_port).is_some();
    (nat.address.is_some() || changes_ports).then_some(nat)
}

impl Nat {
    pub fn rewrite(self, dir: Direction) -> Rewrite {
        Rewrite {
            source: self.address.filter(|_| dir == Direction::Uplink),
            destination: self.address.filter(|_| dir == Direction::Downlink),
            source_port: self.source_port,
            destination_port: self.destination_port,
        }
    }

    /// The UE's address in the packets of `filter`, if that has just one.
    pub fn original(filter: &Filter, dir: Direction) -> Option<IpAddr> {
        only([filter.source, filter.destination][dir as usize])
    }

    /// The replies to the packets of `filter` after this NAT, and the NAT that undoes it for them.
    /// A port is restored if the filter has just one.
    pub fn reverse(
        self,
        filter: &Filter,
        dir: Direction,
        original: Option<IpAddr>,
    ) -> (Filter, Self) {
        let new = self.rewrite(dir);
        let translated = Filter {
            source: new.source.map(Span::only).or(filter.source),
            destination: new.destination.map(Span::only).or(filter.destination),
            protocol: filter.protocol,
            source_port: new.source_port.map(Span::only).or(filter.source_port),
            destination_port: new
                .destination_port
                .map(Span::only)
                .or(filter.destination_port),
            ..Filter::default()
        };
        let undo = Self {
            address: original,
            source_port: self.destination_port.and(only(filter.destination_port)),
            destination_port: self.source_port.and(only(filter.source_port)),
        };
        (translated.reversed(), undo)
    }

    pub fn has_ports(self) -> bool {
        self.source_port.or(self.destination_port).is_some()
    }

    pub fn without_ports(self) -> Self {
        Self {
            address: self.address,
            source_port: None,
            destination_port: None,
        }
    }
}

impl Compiler<'_> {
    /// The steps of an action other than NAT and a context's own rate.
    pub fn steps(&self, key: &Key, action: &Action) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        if action.drop == Some(true) {
            steps.push(Step::Drop);
        }
        if let Some(rewrite) = &action.rewrite {
            steps.push(Step::Rewrite(Rewrite {
                source: parsed(&rewrite.source_address),
                destination: parsed(&rewrite.destination_address),
                source_port: port(rewrite.source_port),
                destination_port: port(rewrite.destination_port),
            }));
        }
        if let Some(nexthop) = &action.nexthop {
            let next_hop = nexthop::compile(nexthop, self.node);
            steps.push(Step::Forward(next_hop.map_err(|e| e.at("kedge:nexthop"))?));
        }
        if let Some(qos) = action.qos {
            let shared = qos.shared_mbr.filter(|&rate| rate > 0);
            steps.extend(shared.map(|rate| Step::Limit(BitRate(rate))));
            steps.extend(qos.dscp.map(|dscp| Step::SetDscp(dscp as u8)));
            let slice = qos.nrp_id.map(|id| self.slice(id)).transpose()?;
            steps.extend(slice.map(Step::SetSlice));
        }
        if action.destination.is_some() {
            let at = |error: Error| error.at("ietf-dmm-fpc-policyext:destination");
            let target = copy_target(action, &key.tenant);
            let target =
                target.ok_or_else(|| at(Error::missing("it names no context or vport")))?;
            steps.extend(
                self.sessions_behind(target)
                    .map_err(at)?
                    .into_iter()
                    .map(Step::Copy),
            );
        }
        Ok(steps)
    }

    fn sessions_behind(&self, target: Key) -> Result<Vec<SessionId>> {
        let contexts: Vec<_> = match target.kind {
            Kind::Context => vec![&target],
            _ => {
                let users = self.state.holders(&Link::Entity(target.clone()));
                users.take(limits::STEPS_PER_RULE + 1).collect()
            }
        };
        if contexts.len() > limits::STEPS_PER_RULE {
            return Err(Error::limit(limits::STEPS_PER_RULE, "copies"));
        }
        let session = |key: &Key| {
            let context: Context = self.state.get(key)?;
            let root = context.parent_context.as_deref().unwrap_or(&key.id);
            let root = self
                .state
                .record(&Key::new(&key.tenant, Kind::Context, root))?;
            Some(SessionId(root.serial))
        };
        let mut sessions: Vec<_> = contexts.into_iter().filter_map(session).collect();
        sessions.sort_unstable();
        sessions.dedup();
        Ok(sessions)
    }
}
