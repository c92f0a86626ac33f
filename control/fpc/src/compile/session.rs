//! The bearers of a parent context and its children, as the ordered rules of one session.

use kedge_model::proto::Solicitations;
use kedge_model::{Direction, Error, Result};
use pipeline_spec::{
    Action, BitRate, CounterId, Filter, Ingress, Meter, MeterId, Policy, Rule, RuleId, Session,
    Span, limits,
};

use super::bearer::Leg;
use super::filters::oriented;
use super::rates::FIRST_BEARER_METER;
use super::{Bearer, Compiler, SessionContexts, SharedMeter};

const ICMPV6: u8 = 58;
const ROUTER_SOLICITATION: u16 = 133 << 8;

/// Rules are sorted by rank. A filter's rank is its precedence, and these two ranks come after all
/// of those.
const BY_PREFIX: u32 = 1 << 16;
const UNFILTERED: u32 = BY_PREFIX + 1;

/// What a bearer's rules need that its context does not state.
pub struct Attachments {
    /// The number that tells the bearer from the others of its session, for as long as it exists.
    pub slot: u32,
    pub policies: [Option<Policy>; 2],
}

pub fn counter(slot: u32, dir: Direction) -> CounterId {
    CounterId(slot << 1 | dir as u32)
}

impl Compiler<'_> {
    pub fn session(
        &self,
        contexts: &SessionContexts,
        bearers: &[Bearer],
        attachments: &[Attachments],
        shared: &[(SharedMeter, u64)],
    ) -> Result<Session> {
        let parent = &contexts.parent().context;
        let reports = parent.router_solicitations() == Solicitations::Report;
        let mut rules = Vec::with_capacity(2 * bearers.len());
        for dir in Direction::BOTH {
            let mut ranked = Vec::new();
            for (bearer, attached) in bearers.iter().zip(attachments) {
                let leg = &bearer.legs[dir as usize];
                let Some(ingress) = leg.ingress else { continue };
                let mut rule = rule(bearer, attached, dir, ingress);
                if bearer.is_enabled {
                    let is_guaranteed = leg.rates.guaranteed.is_some();
                    let meter = |&(meter, rate): &(SharedMeter, u64)| {
                        meter.meter(rate, dir, is_guaranteed, parent.service())
                    };
                    rule.meters.extend(shared.iter().filter_map(meter));
                }
                let shares = |other: &&Leg| other.ingress == leg.ingress;
                let legs = bearers.iter().map(|other| &other.legs[dir as usize]);
                let mut sharers = legs.filter(shares);
                // The first bearer without filters takes what the others leave.
                let mut unfiltered = sharers.clone().filter(|other| other.filters.is_none());
                let is_first = unfiltered
                    .next()
                    .is_some_and(|first| std::ptr::eq(first, leg));
                if sharers.any(|other| other.arrival.qfi != leg.arrival.qfi) {
                    rule.qfi = leg.arrival.qfi;
                }
                if reports && dir == Direction::Uplink && bearer.is_enabled {
                    rules.push(solicitations(&rule));
                }
                let is_default = is_first || rule.qfi.is_some();
                let added = add_ranked(&mut ranked, rule, bearer, attached.slot, dir, is_default);
                added.map_err(|error| error.at(dir.name()).at(bearer.key.path()))?;
            }
            // A rule for one QFI goes ahead of those for any.
            ranked.sort_by_key(|(rank, rule)| (rule.qfi.is_none(), *rank));
            rules.extend(ranked.into_iter().map(|(_, rule)| rule));
        }
        let mut prefixes = Vec::new();
        for prefix in bearers.iter().flat_map(|bearer| &bearer.prefixes) {
            if prefixes.len() == limits::PREFIXES_PER_SESSION {
                let error = Error::limit(limits::PREFIXES_PER_SESSION, "prefixes in a session");
                return Err(error
                    .at("delegated-ip-prefixes")
                    .at(contexts.parent().key.path()));
            }
            if !prefixes.contains(prefix) {
                prefixes.push(*prefix);
            }
        }
        Ok(Session {
            subscriber: contexts.subscriber(),
            instance: self.instance(parent.instance.as_deref())?,
            prefixes,
            rules,
            forward_solicitations: reports || !bearers[0].is_enabled,
            drops_held: false,
        })
    }
}

/// The bearer's rule, without filters and meters.
fn rule(bearer: &Bearer, attached: &Attachments, dir: Direction, ingress: Ingress) -> Rule {
    let leg = &bearer.legs[dir as usize];
    let mut rule = Rule::new(RuleId(attached.slot), ingress, Action::Drop);
    rule.counters.push(counter(attached.slot, dir));
    if bearer.is_enabled {
        rule.action = leg.action.clone();
        rule.policy = attached.policies[dir as usize].clone();
        (rule.marking, rule.mtu, rule.relay) = (leg.marking, leg.mtu, leg.is_relayed);
    }
    rule
}

fn solicitations(uplink: &Rule) -> Rule {
    let mut rule = Rule::new(uplink.id, uplink.ingress, Action::Punt);
    rule.qfi = uplink.qfi;
    rule.filters.push(Filter {
        protocol: Some(Span::only(ICMPV6)),
        icmp: Some(Span::only(ROUTER_SOLICITATION)),
        ..Filter::default()
    });
    rule
}

/// Adds `rule` once for each of the bearer's precedences. One that `is_default` for its ingress
/// takes every packet if it has no filters.
fn add_ranked(
    ranked: &mut Vec<(u32, Rule)>,
    mut rule: Rule,
    bearer: &Bearer,
    slot: u32,
    dir: Direction,
    is_default: bool,
) -> Result<()> {
    let leg = &bearer.legs[dir as usize];
    let flows = leg
        .rates
        .flows
        .clone()
        .map(|flows| vec![oriented(*flows, dir)]);
    if flows.is_some() && is_default && leg.filters.is_none() {
        ranked.push((UNFILTERED, rule.clone()));
    }
    if bearer.is_enabled {
        let meter = |number: u32, rate: BitRate| Meter {
            id: MeterId::Session(FIRST_BEARER_METER + (counter(slot, dir).0 << 1 | number)),
            rate,
            aggregate: false,
        };
        rule.guarantee = leg.rates.guaranteed.map(|rate| meter(0, rate));
        rule.meters
            .extend(leg.rates.maximum.map(|rate| meter(1, rate)));
    }
    let mut add = |rank: u32, filters: Vec<Filter>| {
        if filters.len() > limits::FILTERS_PER_RULE {
            return Err(Error::limit(limits::FILTERS_PER_RULE, "values in a filter"));
        }
        if !filters.is_empty() {
            ranked.push((
                rank,
                Rule {
                    filters,
                    ..rule.clone()
                },
            ));
        }
        Ok(())
    };
    match (&leg.filters, flows) {
        (Some(_), Some(_)) => Err(Error::unsupported(
            "a bearer with filters cannot have a QoS traffic selector too",
        )),
        (Some(filters), None) => filters
            .iter()
            .try_for_each(|(rank, list)| add(*rank, list.clone())),
        (None, Some(flows)) => add(BY_PREFIX, flows),
        (None, None) if is_default => {
            ranked.push((UNFILTERED, rule));
            Ok(())
        }
        (None, None) => {
            let to_prefix = |&prefix| Filter {
                destination: Some(Span::from(prefix)),
                ..Filter::default()
            };
            let filters = bearer.prefixes.iter().map(to_prefix);
            add(
                BY_PREFIX,
                filters.map(|filter| oriented(filter, dir)).collect(),
            )
        }
    }
}
