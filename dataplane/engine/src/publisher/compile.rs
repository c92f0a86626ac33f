//! Turning the rules of one key into a record.

use std::sync::Arc;

use foldhash::HashSet;
use ipnet::IpNet;
use pipeline_spec::{
    self as spec, Check, CounterId, Ingress, MeterId, NextHop, RemoteTunnel, Session, SessionId,
};
use smallvec::SmallVec;

use super::cells::Cell;
use super::keys::SessionKey;
use crate::meter::Bucket;
use crate::tables::Tables;
use crate::tables::directory::Course;
use crate::tables::index::fold;
use crate::tables::path::PathId;
use crate::tables::record::{
    Action, INLINE_OPERANDS, Meter, More, Operand, Place, Policy, Rule, RuleSet, SessionRecord,
    Tunnel,
};
use crate::tables::state::{HOME_COUNTER, HOME_METER};
use crate::wire::{ip, tunnel_header_length};

/// Names a piece of a session's state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Meter(MeterId),
    Counter(CounterId),
    /// By a hash of the tunnel. Two that collide would share their numbering.
    Sequence(u32),
}

/// Where a record's state and paths come from.
pub(super) trait Resources {
    fn cell(&mut self, state: State, line: u32) -> Cell;
    fn path(&mut self, tunnel: &RemoteTunnel) -> PathId;
}

/// The rule sets in use, so that equal ones are shared.
#[derive(Default)]
pub(super) struct RuleSets {
    known: HashSet<Arc<RuleSet>>,
    sweep_at: usize,
}

impl RuleSets {
    fn share(&mut self, rule_set: RuleSet) -> Arc<RuleSet> {
        if let Some(known) = self.known.get(&rule_set) {
            return known.clone();
        }
        if self.known.len() >= self.sweep_at {
            self.known.retain(|known| Arc::strong_count(known) > 1);
            self.sweep_at = (2 * self.known.len()).max(64);
        }
        let rule_set = Arc::new(rule_set);
        self.known.insert(rule_set.clone());
        rule_set
    }
}

/// Keeps operands of different kinds apart, so that a chance equality makes no new rule set.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Value {
    SessionState(u32),
    Path(u32),
    Id(u32),
}

pub(super) struct Compiler<'a, S> {
    tables: &'a Tables,
    resources: &'a mut S,
    line: u32,
    operands: SmallVec<[Value; 8]>,
}

impl<'a, S: Resources> Compiler<'a, S> {
    pub fn new(tables: &'a Tables, resources: &'a mut S, line: u32) -> Self {
        Self {
            tables,
            resources,
            line,
            operands: SmallVec::new(),
        }
    }

    pub fn record(
        mut self,
        rule_sets: &mut RuleSets,
        id: SessionId,
        session: &Session,
        owner: u8,
        key: SessionKey,
        rules: &[&spec::Rule],
    ) -> SessionRecord {
        // The last rule is the default bearer, so its state gets the entry's own line.
        let mut rules: Box<[Rule]> = rules.iter().rev().map(|rule| self.rule(rule)).collect();
        rules.reverse();
        let (mut v4, mut v6, mut prefixes) = (None, None, Vec::new());
        for prefix in session.prefixes.iter().map(IpNet::trunc) {
            match prefix {
                IpNet::V4(net) if v4.is_none_or(|first| first == net) => v4 = Some(net),
                IpNet::V6(net) if v6.is_none_or(|first| first == net) && net.prefix_len() <= 64 => {
                    v6 = Some(net)
                }
                _ if !prefixes.contains(&prefix) => prefixes.push(prefix),
                _ => {}
            }
        }
        let ingress = key.ingress;
        let course = rules
            .first()
            .map_or(Course::Other, |rule| rule.course(ingress));
        let rule_set = rule_sets.share(RuleSet {
            ingress,
            seal: ingress.sealed(owner, course),
            from: key.from,
            owner,
            instance: session.instance,
            v4_mask: v4.map(|net| net.netmask().to_bits()),
            v6_mask: v6.map(|net| (net.netmask().to_bits() >> 64) as u64),
            forward_solicitations: session.forward_solicitations,
            drops_held: session.drops_held,
            filters: rules.iter().any(|rule| !rule.filters.is_empty()),
            rules,
        });
        let mut values = self
            .operands
            .iter()
            .map(|&(Value::SessionState(value) | Value::Path(value) | Value::Id(value))| value);
        let operands: [u32; INLINE_OPERANDS] = std::array::from_fn(|_| values.next().unwrap_or(0));
        let more = More {
            prefixes: prefixes.into(),
            operands: values.collect(),
        };
        SessionRecord {
            rule_set,
            id: key.id,
            v4: v4.map_or(0, |net| net.addr().to_bits()),
            v6: v6.map_or(0, |net| (net.addr().to_bits() >> 64) as u64),
            idle_period: 0,
            operands,
            session: id,
            more: (!more.prefixes.is_empty() || !more.operands.is_empty()).then(|| Box::new(more)),
        }
    }

    fn rule(&mut self, rule: &spec::Rule) -> Rule {
        let mut rule = Rule {
            id: rule.id,
            qfi: rule.qfi,
            check: match rule.ingress {
                Ingress::Tunnel(_, check) => check,
                // The address was checked in finding the entry.
                Ingress::ToUe | Ingress::FromUe => Check::Nothing,
            },
            filters: rule.filters.iter().map(Into::into).collect(),
            counters: rule
                .counters
                .iter()
                .map(|&id| self.place(State::Counter(id)))
                .collect(),
            meters: rule.meters.iter().map(|meter| self.meter(meter)).collect(),
            guarantee: rule.guarantee.as_ref().map(|meter| self.meter(meter)),
            policy: rule.policy.as_ref().map(|policy| Policy {
                table: policy.table,
                meters: policy
                    .meters
                    .iter()
                    .map(|meter| self.meter(meter))
                    .collect(),
            }),
            marking: rule.marking,
            mtu: rule.mtu.unwrap_or(u16::MAX),
            relay: rule.relay,
            is_open: rule.qfi.is_none() && rule.filters.is_empty(),
            is_usual: rule.policy.is_none()
                && rule.guarantee.is_none()
                && !rule.relay
                && match &rule.action {
                    spec::Action::Route(hop) => *hop == NextHop::default(),
                    spec::Action::Tunnel(tunnel) => !tunnel.format.is_sequenced(),
                    _ => false,
                },
            removes_container: rule.removes_container,
            action: self.action(&rule.action, rule.marking.dscp),
            home_bucket: None,
        };
        let is_at = |place: Place, word| place.line.is_none() && usize::from(place.word) == word;
        if let ([meter], &[counter]) = (&*rule.meters, &*rule.counters)
            && is_at(meter.place, HOME_METER)
            && is_at(counter, HOME_COUNTER)
        {
            rule.home_bucket = Some(meter.bucket);
        }
        rule
    }

    fn action(&mut self, action: &spec::Action, dscp: Option<u8>) -> Action {
        match action {
            spec::Action::Route(hop) => {
                Action::Route((*hop != NextHop::default()).then(|| Box::new(hop.clone())))
            }
            spec::Action::Tunnel(tunnel) => {
                let (path, id) = (self.resources.path(tunnel), tunnel.format.id().unwrap_or(0));
                let numbering =
                    State::Sequence((fold(ip::bits(tunnel.destination)) >> 32) as u32 ^ id);
                Action::Tunnel(Tunnel {
                    path: self.operand(Value::Path(path.0)),
                    format: tunnel.format.with_id(0),
                    header_length: tunnel_header_length(tunnel.format, None) as u8,
                    class_bits: dscp.map_or([u8::MAX, 0], |dscp| [ip::ECN, dscp << 2]),
                    id: self.operand(Value::Id(id)),
                    sequence: tunnel.format.is_sequenced().then(|| self.place(numbering)),
                })
            }
            spec::Action::Buffer { notify } => Action::Buffer { notify: *notify },
            spec::Action::Punt => Action::Punt,
            spec::Action::Drop => Action::Drop,
        }
    }

    fn meter(&mut self, meter: &spec::Meter) -> Meter {
        let bucket = Bucket::for_users(meter.rate, self.tables.settings.meter_burst);
        Meter {
            bucket,
            place: self.place(State::Meter(meter.id)),
            aggregate: meter.aggregate,
        }
    }

    fn place(&mut self, state: State) -> Place {
        let cell = self.resources.cell(state, self.line);
        let line =
            (cell.line() != self.line).then(|| self.operand(Value::SessionState(cell.line())));
        Place {
            line,
            word: cell.word() as u8,
        }
    }

    fn operand(&mut self, value: Value) -> Operand {
        let position = self
            .operands
            .iter()
            .position(|&known| known == value)
            .unwrap_or_else(|| {
                self.operands.push(value);
                self.operands.len() - 1
            });
        Operand(position as u16)
    }
}
