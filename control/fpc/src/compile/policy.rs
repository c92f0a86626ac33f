//! The policies of a list of vports, as one rule table for each direction (§4.2).
//!
//! Every policy applies its own first matching rule, but a table stops at its first match. So the
//! table has a rule for each combination that some packet can match.

use std::net::IpAddr;

use foldhash::HashSet;
use kedge_model::proto::{
    Action, Descriptor, FpcDirection, Policy, PolicyGroup, PolicyRule, Vport,
};
use kedge_model::{Direction, Error, Id, Key, Result};
use pipeline_spec::{BitRate, Filter, Match, Meter, MeterId, Span, Step, Table, TableRule, limits};

use super::actions::{Nat, nat};
use super::filters::{intersect_any, oriented};
use super::{Compiler, descriptor_filters};
use crate::state::Administered;

/// The most pairs of filters that may be intersected to build one table.
const COMBINATIONS: usize = 1 << 22;

/// What a bearer's policy is compiled from. Contexts with the same key share their tables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PolicyKey {
    pub tenant: Id,
    pub vports: Vec<String>,
    /// The UE's host addresses, where NAT needs them for the replies.
    pub ue: Vec<IpAddr>,
}

/// What a session needs to know about its tables. While this stays the same, the tables can change
/// without their sessions.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct PolicyShape {
    pub meters: [Vec<Meter>; 2],
    /// What NAT turns the UE's address into. The session has these too, to get the replies.
    pub addresses: Vec<IpAddr>,
    pub depends_on_ue: bool,
}

#[derive(Clone)]
struct PartialRule {
    filters: Vec<Filter>,
    steps: Vec<Step>,
}

struct Builder<'a> {
    compiler: &'a Compiler<'a>,
    key: &'a PolicyKey,
    shape: PolicyShape,
    /// The rules that undo NAT for replies: first for the flows that it names, then for the rest.
    replies: [[Vec<PartialRule>; 2]; 2],
    shared_limits: [usize; 2],
    work: usize,
}

impl Compiler<'_> {
    pub fn policy(&self, key: &PolicyKey) -> Result<([Table; 2], PolicyShape)> {
        let mut builder = Builder {
            compiler: self,
            key,
            shape: PolicyShape::default(),
            replies: Default::default(),
            shared_limits: [0; 2],
            work: 0,
        };
        let mut combined = [Vec::new(), Vec::new()];
        for (name, mut policy) in self.policies(key)? {
            let at = |error: Error| {
                if error.path.is_empty() {
                    error.at(name.path())
                } else {
                    error
                }
            };
            policy.rules.sort_by_key(PolicyRule::order);
            for dir in Direction::BOTH {
                let mut pieces = Vec::new();
                for rule in &policy.rules {
                    pieces.extend(builder.piece(&name.tenant, rule, dir).map_err(at)?);
                }
                let so_far = &mut combined[dir as usize];
                *so_far = builder.combine(so_far, &pieces).map_err(at)?;
            }
        }
        let tables = [
            builder.table(&combined, Direction::Uplink)?,
            builder.table(&combined, Direction::Downlink)?,
        ];
        Ok((tables, builder.shape))
    }

    /// The enabled policies, in order and each once.
    fn policies(&self, key: &PolicyKey) -> Result<Vec<(&Key, Policy)>> {
        let (mut found, mut seen) = (Vec::new(), HashSet::default());
        for id in &key.vports {
            let (_, vport) = self.state.follow::<Vport>(&key.tenant, id)?;
            for id in vport.policy_groups.iter().filter(|_| vport.is_enabled()) {
                let (name, group) = self.state.follow::<PolicyGroup>(&key.tenant, id)?;
                for id in group.policies.iter().filter(|_| group.is_enabled()) {
                    let (name, policy) = self.state.follow::<Policy>(&name.tenant, id)?;
                    if policy.is_enabled() && seen.insert(name) {
                        found.push((name, policy));
                    }
                }
            }
        }
        Ok(found)
    }
}

/// A descriptor for one direction keeps the rule out of the other, unless that has one too.
fn applies(rule: &PolicyRule, dir: Direction) -> bool {
    let has = |dir: Direction| {
        rule.descriptors
            .iter()
            .any(|d| d.direction() == dir.to_fpc())
    };
    has(dir) || !has(dir.other())
}

impl Builder<'_> {
    fn intersect(&mut self, a: &[Filter], b: &[Filter]) -> Result<Vec<Filter>> {
        self.work += a.len() * b.len();
        if self.work > COMBINATIONS {
            return Err(Error::limit(COMBINATIONS, "combinations of descriptors"));
        }
        Ok(intersect_any(a, b))
    }

    fn piece(
        &mut self,
        tenant: &Id,
        rule: &PolicyRule,
        dir: Direction,
    ) -> Result<Option<PartialRule>> {
        if !applies(rule, dir) {
            return Ok(None);
        }
        let state = self.compiler.state;
        let mut filters = vec![Filter::default()];
        for named in &rule.descriptors {
            let direction: FpcDirection = named.direction();
            if direction != dir.other().to_fpc() {
                let (_, descriptor) = state.follow::<Descriptor>(tenant, named.descriptor_id())?;
                filters = self.intersect(&filters, &descriptor_filters(&descriptor, dir)?)?;
                filters.retain(|_| descriptor.is_enabled());
            }
        }
        if filters.is_empty() {
            return Ok(None);
        }
        let mut ordered: Vec<_> = rule.actions.iter().collect();
        ordered.sort_by_key(|named| named.action_order.unwrap_or(u32::MAX));
        let mut steps = Vec::new();
        for named in ordered {
            let (key, action) = state.follow::<Action>(tenant, named.action_id())?;
            if !action.is_enabled() || steps.last() == Some(&Step::Drop) {
                continue;
            }
            if let Some(rate) = action.qos.and_then(|qos| qos.mbr).filter(|&rate| rate > 0) {
                steps.push(self.limit(key, dir, BitRate(rate))?);
            }
            // In a rule for both directions, the downlink is NAT's reverse.
            if let Some(nat) = nat(&action)
                .filter(|_| dir == Direction::Uplink || !applies(rule, Direction::Uplink))
            {
                steps.push(Step::Rewrite(nat.rewrite(dir)));
                filters
                    .iter()
                    .for_each(|filter| self.undo(nat, filter, dir));
            }
            let more = self.compiler.steps(key, &action);
            steps.extend(more.map_err(|error| error.at(key.path()))?);
        }
        self.shared_limits[dir as usize] += shared_limits(&steps);
        Ok(Some(PartialRule { filters, steps }))
    }

    /// Each context has one meter for an action, however many rules name it.
    fn limit(&mut self, action: &Key, dir: Direction, rate: BitRate) -> Result<Step> {
        let serial = self.compiler.state.record(action).map_or(0, |r| r.serial);
        let meter = Meter {
            id: MeterId::Session(1 << 31 | (serial as u32) << 1 | dir as u32),
            rate,
            aggregate: false,
        };
        let meters = &mut self.shape.meters[dir as usize];
        let position = meters.iter().position(|known| *known == meter);
        let position = position.unwrap_or_else(|| {
            meters.push(meter);
            meters.len() - 1
        });
        let position =
            u8::try_from(position).map_err(|_| Error::limit(256, "rates in a policy"))?;
        Ok(Step::SessionLimit(position))
    }

    /// Adds the rules for the replies (§5.2.2), if it is known whose address NAT replaces.
    fn undo(&mut self, nat: Nat, filter: &Filter, dir: Direction) {
        let mut original = None;
        if let Some(address) = nat.address {
            let same_family = |other: &IpAddr| other.is_ipv4() == address.is_ipv4();
            original = Nat::original(filter, dir).or_else(|| {
                self.shape.depends_on_ue = true;
                let mut own = self.key.ue.iter().copied().filter(same_family);
                own.next().filter(|_| own.next().is_none())
            });
            if !original.as_ref().is_some_and(same_family)
                || self.compiler.addresses.contains(&address)
            {
                return;
            }
            if !self.shape.addresses.contains(&address) {
                self.shape.addresses.push(address);
            }
        }
        let back = dir.other();
        let (replies, undo) = nat.reverse(filter, dir, original);
        let piece = |filter: Filter, undo: Nat| PartialRule {
            filters: vec![filter],
            steps: vec![Step::Rewrite(undo.rewrite(back))],
        };
        let [flows, rest] = &mut self.replies[back as usize];
        flows.push(piece(replies, undo));
        let Some(address) = nat.address else { return };
        let to_address = Filter {
            destination: Some(Span::only(address)),
            ..Filter::default()
        };
        let to_address = oriented(to_address, back);
        if undo.has_ports() {
            // An error comes from any router, and quotes the translated ports.
            let protocol = Some(Span::only(if address.is_ipv4() { 1 } else { 58 }));
            rest.push(piece(
                Filter {
                    protocol,
                    ..to_address.clone()
                },
                undo,
            ));
        }
        rest.push(piece(to_address, undo.without_ports()));
    }

    /// The pieces that do what `first` does and then what `second` does.
    fn combine(
        &mut self,
        first: &[PartialRule],
        second: &[PartialRule],
    ) -> Result<Vec<PartialRule>> {
        let mut pieces = Vec::new();
        for a in first {
            for b in second
                .iter()
                .take_while(|_| a.steps.last() != Some(&Step::Drop))
            {
                let filters = self.intersect(&a.filters, &b.filters)?;
                if !filters.is_empty() {
                    let steps = [&a.steps[..], &b.steps].concat();
                    pieces.push(PartialRule { filters, steps });
                }
            }
            pieces.push(a.clone());
            if pieces.len() + second.len() > limits::RULES_PER_TABLE {
                return Err(Error::limit(limits::RULES_PER_TABLE, "combined rules"));
            }
        }
        pieces.extend_from_slice(second);
        Ok(pieces)
    }

    fn table(&mut self, combined: &[Vec<PartialRule>; 2], dir: Direction) -> Result<Table> {
        let replies = self.replies[dir as usize].concat();
        let mut pieces = self.combine(&replies, &combined[dir as usize])?;
        // Nothing reaches the rules after one that takes everything.
        let takes_all = |piece: &PartialRule| piece.filters.contains(&Filter::default());
        pieces.truncate(
            pieces
                .iter()
                .position(takes_all)
                .map_or(usize::MAX, |last| last + 1),
        );
        let limits: usize = pieces.iter().map(|piece| shared_limits(&piece.steps)).sum();
        if limits > self.shared_limits[dir as usize] {
            return Err(Error::unsupported(
                "a rule with shared-mbr cannot overlap the rules of another policy",
            ));
        }
        if pieces
            .iter()
            .any(|piece| piece.steps.len() > limits::STEPS_PER_RULE)
        {
            return Err(Error::limit(
                limits::STEPS_PER_RULE,
                "actions on one packet",
            ));
        }
        let as_match = |ip| Match {
            ip,
            ..Match::default()
        };
        let rules = pieces.into_iter().zip(0..).map(|(piece, key)| TableRule {
            key,
            order: 0,
            matches: piece.filters.into_iter().map(as_match).collect(),
            steps: piece.steps,
        });
        Ok(Table {
            rules: rules.collect(),
        })
    }
}

fn shared_limits(steps: &[Step]) -> usize {
    steps
        .iter()
        .filter(|step| matches!(step, Step::Limit(_)))
        .count()
}
