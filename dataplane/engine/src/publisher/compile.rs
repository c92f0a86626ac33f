//! Turning the rules of one entry into a record, and a rule set that it shares with others.

use std::sync::Arc;

use foldhash::HashSet;
use ipnet::IpNet;
use pipeline_spec::{
    self as spec, Check, CounterId, Ingress, MeterId, NextHop, RemoteTunnel, Session, SessionId,
};
use smallvec::SmallVec;

use super::cells::Cell;
use super::keys::SessionKey;
use crate::meter::Cost;
use crate::tables::Tables;
use crate::tables::filter::Filter;
use crate::tables::index::fold;
use crate::tables::path::PathId;
use crate::tables::record::{INLINE_OPERANDS, Operand, Overflow, SessionRecord};
use crate::tables::rule::{Action, Meter, Place, Policy, Rule, RuleSet, Tunnel, needs};
use crate::tables::state::{HOME_COUNTER, HOME_METER};
use crate::wire::ip::{self, Header, by_family};
use crate::wire::tunnel::{Template, TunnelHeader};

/// A rule with more filters than this names an application, which is the same for many
/// subscribers, so its filters stay in the shared rule set.
const OWN_FILTERS: usize = 8;
/// Filters stay in the rule set too once a record has this many operands.
const OWN_OPERANDS: usize = 1024;

/// Names a piece of a session's state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Meter(MeterId),
    Counter(CounterId),
    /// A tunnel's sequence number, by a hash of the tunnel. Two that collide share their numbering.
    Sequence(u32),
}

/// Allocates the state and the paths that a record refers to.
pub(super) trait Allocator {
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

/// What an operand stands for. Operands that stand for the same are one. Rates go by their meters,
/// so that two which are equal by chance make no new rule set.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Meaning {
    Line(u32),
    Path(PathId),
    TunnelId(u32),
    Rate(MeterId),
    /// A word of a filter, or a position that is kept free.
    Other,
}

pub(super) struct Compiler<'a, S> {
    tables: &'a Tables,
    allocator: &'a mut S,
    line: u32,
    session: &'a Session,
    operands: SmallVec<[(Meaning, u32); 12]>,
}

impl<'a, S: Allocator> Compiler<'a, S> {
    pub fn new(tables: &'a Tables, allocator: &'a mut S, line: u32, session: &'a Session) -> Self {
        Self {
            tables,
            allocator,
            line,
            session,
            operands: SmallVec::new(),
        }
    }

    pub fn record(
        mut self,
        rule_sets: &mut RuleSets,
        id: SessionId,
        owner: u8,
        key: SessionKey,
        rules: &[&spec::Rule],
    ) -> SessionRecord {
        // The last rule is the default bearer, so it gets the entry's own line and the first operands.
        let numbered = rules.iter().enumerate().rev();
        let mut rules: Box<[Rule]> = numbered.map(|(at, rule)| self.rule(at, rule)).collect();
        rules.reverse();
        let (mut firsts, mut prefixes) = ([None::<IpNet>; 2], Vec::new());
        for prefix in self.session.prefixes.iter().map(IpNet::trunc) {
            let first = &mut firsts[usize::from(prefix.addr().is_ipv6())];
            if first.is_none_or(|first| first == prefix) && prefix.prefix_len() <= 64 {
                *first = Some(prefix);
            } else if !prefixes.contains(&prefix) {
                prefixes.push(prefix);
            }
        }
        let (needs, checks_address) = self.first_needs(key, &rules);
        let span = |first: Option<IpNet>| match first {
            _ if !checks_address => u64::MAX,
            Some(first) => {
                2_u64.saturating_pow((first.max_prefix_len().min(64) - first.prefix_len()).into())
            }
            None => 0,
        };
        let rule_set = rule_sets.share(RuleSet {
            ingress_and_owner: key.ingress.with_owner(owner),
            instance: self.session.instance,
            needs,
            owner,
            spans: firsts.map(span),
            rules,
            ingress: key.ingress,
            prefix_lengths: firsts.map(|first| Some(first?.prefix_len())),
            forward_solicitations: self.session.forward_solicitations,
            drops_held: self.session.drops_held,
            from: key.from,
        });
        let mut values = self.operands.iter().map(|operand| operand.1);
        let operands: [u32; INLINE_OPERANDS] = std::array::from_fn(|_| values.next().unwrap_or(0));
        let overflow = Overflow {
            operands: values.collect(),
            prefixes: prefixes.into(),
        };
        let overflows = !overflow.prefixes.is_empty() || !overflow.operands.is_empty();
        let [v4, v6] = firsts.map(|first| first.map_or(0, |first| ip::bits(first.addr())));
        SessionRecord {
            rule_set,
            id: key.id,
            v4: v4 as u32,
            v6: (v6 >> 64) as u64,
            idle_period: 0,
            operands,
            session: id,
            overflow: overflows.then(|| Box::new(overflow)),
        }
    }

    /// What a packet needs once the look-up has found the record, and whether the look-up must
    /// check the packet's UE address. An only rule that asks for no more than that is chosen.
    fn first_needs(&self, key: SessionKey, rules: &[Rule]) -> (u8, bool) {
        let side = match key.ingress.has_id() {
            true => key.ingress.facing_ue(self.tables.role),
            false => key.ingress,
        };
        match rules {
            [only]
                if only.qfi.is_none()
                    && only.filters.is_empty()
                    && (only.check == Check::Nothing || side.facing(only.check) == side) =>
            {
                (only.needs, only.check != Check::Nothing || !side.has_id())
            }
            _ => (needs::CHOICE, !side.has_id()),
        }
    }

    fn rule(&mut self, position: usize, given: &spec::Rule) -> Rule {
        if self.operands.is_empty() {
            match given.meters.first() {
                Some(meter) => self.rate(meter),
                None => self.push(Meaning::Other, 0),
            };
        }
        let mut rule = Rule {
            id: given.id,
            position: position as u16,
            qfi: given.qfi,
            check: match given.ingress {
                Ingress::Tunnel(_, check) => check,
                // The address was checked in finding the entry.
                Ingress::ToUe | Ingress::FromUe => Check::Nothing,
            },
            marking: given.marking,
            mtu: given.mtu.unwrap_or(u16::MAX),
            relay: given.relay,
            removes_container: given.removes_container,
            ..Rule::default()
        };
        self.add_action(&mut rule, &given.action);
        let counters = given.counters.iter();
        rule.counters = counters.map(|&id| self.place(State::Counter(id))).collect();
        rule.meters = self.meters(&given.meters);
        rule.guarantee = given.guarantee.as_ref().map(|meter| self.meter(meter));
        rule.policy = given.policy.as_ref().map(|policy| Policy {
            table: policy.table,
            meters: self.meters(&policy.meters),
        });
        if let (Action::Tunnel(format), spec::Action::Tunnel(tunnel)) =
            (&rule.action, &given.action)
            && format.is_sequenced()
        {
            let peer = (fold(ip::bits(tunnel.destination)) >> 32) as u32;
            let numbering = State::Sequence(peer ^ tunnel.format.id().unwrap_or(0));
            rule.tunnel.sequence = Some(self.place(numbering));
        }
        let filters = given.filters.iter();
        rule.filters = filters
            .map(|filter| self.filter(filter, given.filters.len()))
            .collect();
        let meters = rule.meters.iter().chain(&rule.guarantee);
        let places = meters.map(|meter| &meter.place).chain(&rule.counters);
        let mut lines: Vec<_> = places.filter_map(|place| place.line).collect();
        lines.sort_unstable_by_key(|line| line.0);
        lines.dedup();
        rule.other_lines = lines.into();
        rule.needs = self.needs(&rule, given);
        rule
    }

    fn needs(&self, rule: &Rule, given: &spec::Rule) -> u8 {
        let is_at = |place: Place, word| place.line.is_none() && usize::from(place.word) == word;
        let action = match rule.action {
            Action::Route(None) if rule.relay => needs::ROUTE | needs::FIELDS,
            Action::Route(None) => needs::ROUTE,
            Action::Tunnel(format) if rule.relay || format.is_sequenced() => {
                needs::TUNNEL | needs::FIELDS
            }
            Action::Tunnel(_) => needs::TUNNEL,
            _ => 0,
        };
        let meters = match (&*rule.meters, &rule.guarantee) {
            ([], None) => 0,
            ([only], None)
                if is_at(only.place, HOME_METER)
                    && only.rate == Operand::HOME_RATE
                    && self.is_unshared(given.meters[0].id) =>
            {
                needs::HOME_METER
            }
            _ => needs::METERS,
        };
        let has_home_counter = matches!(*rule.counters, [only] if is_at(only, HOME_COUNTER));
        action
            | meters
            | (u8::from(has_home_counter) * needs::HOME_COUNTER)
            | (u8::from(rule.policy.is_some()) * needs::POLICY)
    }

    /// Whether only one rule draws on the meter. Packets that share a meter must be metered in
    /// one loop, in the order of their arrival, or the earlier loop would win the tokens.
    fn is_unshared(&self, id: MeterId) -> bool {
        let meters = self.session.rules.iter().flat_map(|rule| &rule.meters);
        matches!(id, MeterId::Session(_)) && meters.filter(|meter| meter.id == id).count() == 1
    }

    fn add_action(&mut self, rule: &mut Rule, action: &spec::Action) {
        rule.action = match action {
            spec::Action::Route(hop) => {
                Action::Route((*hop != NextHop::default()).then(|| Box::new(hop.clone())))
            }
            spec::Action::Tunnel(tunnel) => {
                let (path, id) = (self.allocator.path(tunnel), tunnel.format.id().unwrap_or(0));
                let (template, v6) = (Template::new(tunnel.format), tunnel.destination.is_ipv6());
                rule.tunnel = Tunnel {
                    template,
                    overhead: (by_family!(v6, |O| O::LEN)
                        + TunnelHeader::new(tunnel.format).length())
                        as u8,
                    format: template.kind << 1 | u8::from(v6),
                    class_bits: (rule.marking.dscp)
                        .map_or([u8::MAX, 0], |dscp| [ip::ECN, dscp << 2]),
                    path: self.operand(Meaning::Path(path), path.0),
                    id: self.operand(Meaning::TunnelId(id), id),
                    sequence: None,
                };
                Action::Tunnel(tunnel.format.with_id(0))
            }
            spec::Action::Buffer { notify } => Action::Buffer { notify: *notify },
            spec::Action::Punt => Action::Punt,
            spec::Action::Drop => Action::Drop,
        };
    }

    /// Compiles one of a rule's `count` filters.
    fn filter(&mut self, filter: &spec::Filter, count: usize) -> Filter {
        Filter::new(filter, |words| {
            let first = self.operands.len();
            (count <= OWN_FILTERS && first < OWN_OPERANDS).then(|| {
                (self.operands).extend(words.iter().map(|&word| (Meaning::Other, word)));
                Operand(first as u16)
            })
        })
    }

    fn meters(&mut self, meters: &[spec::Meter]) -> Box<[Meter]> {
        meters.iter().map(|meter| self.meter(meter)).collect()
    }

    fn meter(&mut self, meter: &spec::Meter) -> Meter {
        Meter {
            rate: self.rate(meter),
            place: self.place(State::Meter(meter.id)),
            aggregate: meter.aggregate,
        }
    }

    fn rate(&mut self, meter: &spec::Meter) -> Operand {
        self.operand(Meaning::Rate(meter.id), Cost::of(meter.rate).0)
    }

    fn place(&mut self, state: State) -> Place {
        let cell = self.allocator.cell(state, self.line);
        let line = cell.line();
        Place {
            line: (line != self.line).then(|| self.operand(Meaning::Line(line), line)),
            word: cell.word() as u8,
        }
    }

    fn operand(&mut self, meaning: Meaning, value: u32) -> Operand {
        match self
            .operands
            .iter()
            .position(|&known| known == (meaning, value))
        {
            Some(position) => Operand(position as u16),
            None => self.push(meaning, value),
        }
    }

    fn push(&mut self, meaning: Meaning, value: u32) -> Operand {
        self.operands.push((meaning, value));
        Operand(self.operands.len() as u16 - 1)
    }
}
