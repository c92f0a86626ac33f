//! From PDRs, FARs and QERs to the data plane's ordered rules.

mod detect;
mod forward;

use std::hash::BuildHasher;

use ipnet::IpNet;
use kedge_core::{Core, Protocol};
use kedge_model::Direction;
use pipeline_spec::{
    Action, BitRate, CounterId, Ingress, Meter, MeterId, Rule, RuleId, Session, SessionId,
    SubscriberId, limits,
};

use super::networks::Networks;
use super::peers::PeerId;
use super::policies::Treatment;
use super::rules::{Pdr, Rules, Side};
use super::{Path, Settings};
use crate::wire::fault::{Fault, Result, RuleKind, at_most};

pub struct Compiler<'a> {
    node: &'a pipeline_spec::Node,
    /// The path of the session's association.
    path: Path,
    rules: &'a Rules,
    prefixes: Vec<IpNet>,
    pub networks: Networks,
}

impl<'a> Compiler<'a> {
    pub fn new(settings: &Settings, core: &'a Core, path: Path, rules: &'a Rules) -> Result<Self> {
        let mut prefixes = Vec::new();
        for pdr in &rules.pdrs {
            for prefix in pdr.prefixes() {
                if !prefixes.contains(prefix) {
                    prefixes.push(*prefix);
                }
            }
            at_most(prefixes.len(), limits::PREFIXES_PER_SESSION, "prefixes")
                .map_err(|fault| fault.in_rule(RuleKind::Pdr, pdr.id))?;
        }
        Ok(Self {
            node: core.node(),
            path,
            rules,
            prefixes,
            networks: Networks::of(settings, core, rules)?,
        })
    }

    /// Gives the data plane's session, and the positions of its rules that need a [`Treatment`].
    pub fn session(
        &self,
        id: SessionId,
        peer: PeerId,
    ) -> Result<(Session, Vec<(usize, Treatment)>)> {
        let (mut rules, mut treated) = (Vec::with_capacity(2 * self.rules.pdrs.len()), Vec::new());
        for pdr in &self.rules.pdrs {
            let first = rules.len();
            let added = self.add(pdr, &mut rules);
            let treatment = added.map_err(|fault| fault.in_rule(RuleKind::Pdr, pdr.id))?;
            if treatment != Treatment::default() {
                treated.extend((first..rules.len()).map(|at| (at, treatment.clone())));
            }
        }
        let mut fars = self.rules.fars.iter();
        let session = Session {
            subscriber: self.subscriber(id, peer)?,
            instance: self.networks.instance,
            prefixes: self.prefixes.clone(),
            rules,
            drops_held: false,
            // free5GC has no rule for them, so there the node answers.
            forward_solicitations: self.rules.is_relay()
                || fars.any(|far| far.destination == Some(Side::ControlPlane)),
        };
        Ok((session, treated))
    }

    /// Sessions whose QERs are correlated are one subscriber, and so can share meters.
    fn subscriber(&self, id: SessionId, peer: PeerId) -> Result<SubscriberId> {
        let mut correlated = self
            .rules
            .qers
            .iter()
            .filter(|qer| qer.correlation.is_some());
        let Some(first) = correlated.next() else {
            return Ok(SubscriberId(id.0));
        };
        match correlated.find(|qer| qer.correlation != first.correlation) {
            Some(qer) => Err(
                Fault::rule("a session can have only one QER Correlation ID")
                    .in_rule(RuleKind::Qer, qer.id),
            ),
            None => Ok(correlated_subscriber(peer, first.correlation)),
        }
    }

    /// Adds one rule for each of the PDR's addresses and QFIs.
    fn add(&self, pdr: &Pdr, rules: &mut Vec<Rule>) -> Result<Treatment> {
        let way = self.rules.direction(pdr);
        let mut rule = Rule::new(RuleId(pdr.id.into()), Ingress::ToUe, Action::Drop);
        rule.counters.push(CounterId(pdr.id.into()));
        rule.marking.slice = self.networks.slice;
        let mut treatment = Treatment::default();
        if let Some(far) = self.rules.acting_far(pdr) {
            let forwarded = self.forward(pdr, far, &mut rule);
            treatment = forwarded.map_err(|fault| fault.in_rule(RuleKind::Far, far.id))?;
        }
        self.enforce(pdr, way, &mut rule);
        let Some(filters) = self.filters(pdr, way)? else {
            return Ok(Treatment::default());
        };
        rule.filters = filters;
        let qfis = pdr
            .qfis
            .iter()
            .map(|&qfi| Some(qfi))
            .filter(|_| pdr.tunnel.is_some());
        let any = (pdr.qfis.is_empty() || pdr.tunnel.is_none()).then_some(None);
        for ingress in self.ingresses(pdr, way)? {
            rules.extend(qfis.clone().chain(any).map(|qfi| Rule {
                ingress,
                qfi,
                ..rule.clone()
            }));
        }
        at_most(
            rules.len(),
            limits::RULES_PER_SESSION,
            "pairs of an address and a QFI",
        )?;
        Ok(treatment)
    }

    fn enforce(&self, pdr: &Pdr, way: Direction, rule: &mut Rule) {
        let way = way as usize;
        for qer in self.rules.qers(pdr) {
            let own = |is_guarantee: u32| qer.slot << 2 | is_guarantee << 1 | way as u32;
            if qer.is_closed[way] {
                (rule.action, rule.relay) = (Action::Drop, false);
            }
            let meter = Meter {
                id: match qer.correlation {
                    Some(_) => MeterId::Subscriber(way as u32),
                    None => MeterId::Session(own(0)),
                },
                rate: BitRate(qer.mbr[way]),
                aggregate: qer.gbr[way] == 0,
            };
            if meter.rate.0 > 0 && !rule.meters.iter().any(|other| other.id == meter.id) {
                rule.meters.push(meter);
            }
            if qer.gbr[way] > rule.guarantee.map_or(0, |other| other.rate.0) {
                rule.guarantee = Some(Meter {
                    id: MeterId::Session(own(1)),
                    rate: BitRate(qer.gbr[way]),
                    aggregate: false,
                });
            }
        }
    }
}

/// The subscriber of a peer's sessions that have this QER Correlation ID.
pub fn correlated_subscriber(peer: PeerId, correlation: Option<u32>) -> SubscriberId {
    let hash = foldhash::quality::FixedState::default().hash_one((peer, correlation));
    SubscriberId(Protocol::Pfcp.session(hash).0)
}
