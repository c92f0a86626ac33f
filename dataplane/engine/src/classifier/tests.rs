//! The classifier against a linear scan that shares no code with it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use pipeline_spec::{Filter, InterfaceId, Mac, Masked, Match, Span, TableRule};

use super::*;
use crate::flow::Transport;

fn address(bits: u128, v6: bool) -> IpAddr {
    if v6 {
        Ipv6Addr::from(bits).into()
    } else {
        Ipv4Addr::from(bits as u32).into()
    }
}

pub(crate) fn meets(rule: &Match, Fields { link, flow }: Fields<'_>) -> bool {
    fn within<T: Copy + PartialOrd>(span: Option<Span<T>>, value: Option<T>) -> bool {
        span.is_none_or(|span| value.is_some_and(|value| span.contains(value)))
    }
    fn equal<T: PartialEq>(wanted: Option<T>, value: Option<T>) -> bool {
        wanted.is_none() || wanted == value
    }
    let mac = |wanted: Option<Masked<Mac>>, mac: Option<Mac>| {
        wanted.is_none_or(|Masked { value, mask }| {
            mac.is_some_and(|mac| (0..6).all(|at| (mac.0[at] ^ value.0[at]) & mask.0[at] == 0))
        })
    };
    let (mut ports, mut flags, mut spi, mut icmp) = (None, None, None, None);
    match flow.map(|flow| flow.transport).unwrap_or_default() {
        Transport::Ports {
            source,
            destination,
            tcp_flags,
        } => {
            ports = Some((source, destination));
            flags = flow.filter(|flow| flow.protocol == 6).map(|_| tcp_flags);
        }
        Transport::Spi(value) => spi = Some(value),
        Transport::Icmp(value) => icmp = Some(value),
        Transport::Unknown => {}
    }
    let by_version = flow.map(|flow| if flow.v6 { 0x86dd } else { 0x0800 });
    let tag = link.and_then(|link| link.tag);
    let top = link.and_then(|link| link.labels.first());
    let ip = &rule.ip;
    within(ip.source, flow.map(|f| address(f.source, f.v6)))
        && within(ip.destination, flow.map(|f| address(f.destination, f.v6)))
        && equal(rule.interface, link.map(|link| link.interface))
        && mac(rule.source_mac, link.map(|link| link.source))
        && mac(rule.destination_mac, link.map(|link| link.destination))
        && equal(
            rule.ether_type,
            link.map(|link| link.ether_type).or(by_version),
        )
        && within(rule.vlan, tag.map(|tag| tag % 4096))
        && within(rule.vlan_priority, tag.map(|tag| (tag / 8192) as u8))
        && within(
            rule.top_label,
            top.map(|&top| u32::from_be_bytes(top) / 4096),
        )
        && within(ip.protocol, flow.map(|flow| flow.protocol))
        && within(ip.source_port, ports.map(|ports| ports.0))
        && within(ip.destination_port, ports.map(|ports| ports.1))
        && within(ip.dscp, flow.map(|flow| flow.dscp))
        && within(ip.flow_label, flow.filter(|f| f.v6).map(|f| f.flow_label))
        && within(ip.spi, spi)
        && within(ip.icmp, icmp)
        && within(rule.length, flow.map(|flow| flow.length))
        && within(rule.ttl, flow.map(|flow| flow.ttl))
        && equal(rule.ecn, flow.map(|flow| flow.ecn))
        && equal(rule.fragment, flow.map(|flow| flow.fragment))
        && rule.tcp_flags.is_none_or(|wanted| {
            flags.is_some_and(|flags| (flags ^ wanted.value) & wanted.mask == 0)
        })
}

/// Draws rules and packets from one pool of values, so that they meet, and meet at edges.
pub(crate) struct Dice {
    pub random: Rng,
    pool: Vec<u128>,
}

pub(crate) struct Sample {
    link: Option<Link<'static>>,
    flow: Option<Flow>,
    labels: Vec<[u8; 4]>,
}

impl Sample {
    pub fn with<T>(&self, look: impl FnOnce(Fields<'_>) -> T) -> T {
        let link = self.link();
        look(Fields {
            link: link.as_ref(),
            flow: self.flow.as_ref(),
        })
    }

    fn link(&self) -> Option<Link<'_>> {
        let labels = &self.labels;
        self.link.map(|link| Link { labels, ..link })
    }
}

impl Dice {
    pub fn new(seed: u64, values: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut pool = vec![0, u128::MAX];
        for _ in 0..values {
            let near = pool[random.usize(..pool.len())];
            pool.push(near ^ (random.u128(..) >> random.choice([0, 0, 20, 70, 100]).unwrap()));
        }
        Self { random, pool }
    }

    pub fn value(&mut self, bits: u32) -> u128 {
        let value = self.pool[self.random.usize(..self.pool.len())] >> (128 - bits);
        let nudge = self.random.choice([0, 0, 0, 0, 1, u128::MAX]).unwrap();
        value.wrapping_add(nudge) & (u128::MAX >> (128 - bits))
    }

    pub fn span<T>(&mut self, bits: u32, cast: impl Fn(u128) -> T) -> Span<T> {
        let (one, other) = (self.value(bits), self.value(bits));
        let host = (1 << self.random.u32(..bits)) - 1;
        let (first, last) = match self.random.u8(..40) {
            0 => (one, other),
            1..6 => (one.min(other), one.max(other)),
            6..24 => (one & !host, one | host),
            _ => (one, one),
        };
        Span {
            first: cast(first),
            last: cast(last),
        }
    }

    fn mac(&mut self) -> Mac {
        Mac(self.value(48).to_be_bytes()[10..].try_into().unwrap())
    }

    fn maybe<T>(&mut self, chance: f32, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.random.f32() < chance).then(|| make(self))
    }

    /// A rule has each five-tuple field with chance `common`, and each other with chance `rare`.
    pub fn rule(&mut self, common: f32, rare: f32) -> Match {
        let v6 = rare > 0.0 && self.random.bool();
        let addresses = |dice: &mut Self| {
            let v6 = v6 != (dice.random.f32() < rare / 4.0);
            dice.span(if v6 { 128 } else { 32 }, |bits| address(bits, v6))
        };
        let mac = |dice: &mut Self| Masked {
            value: dice.mac(),
            mask: dice.mac(),
        };
        Match {
            interface: self.maybe(rare, |d| InterfaceId(d.value(2) as u16)),
            source_mac: self.maybe(rare, mac),
            destination_mac: self.maybe(rare, mac),
            ether_type: self.maybe(rare, |d| d.random.choice([0x800, 0x86dd, 0]).unwrap()),
            vlan: self.maybe(rare, |d| d.span(12, |v| v as u16)),
            vlan_priority: self.maybe(rare, |d| d.span(3, |v| v as u8)),
            top_label: self.maybe(rare, |d| d.span(20, |v| v as u32)),
            ip: Filter {
                source: self.maybe(common, addresses),
                destination: self.maybe(common, addresses),
                protocol: self.maybe(common / 2.0, |d| d.span(3, |v| v as u8)),
                source_port: self.maybe(common / 2.0, |d| d.span(16, |v| v as u16)),
                destination_port: self.maybe(common / 2.0, |d| d.span(16, |v| v as u16)),
                dscp: self.maybe(rare, |d| d.span(6, |v| v as u8)),
                flow_label: self.maybe(rare, |d| d.span(20, |v| v as u32)),
                spi: self.maybe(rare, |d| d.span(32, |v| v as u32)),
                icmp: self.maybe(rare, |d| d.span(16, |v| v as u16)),
            },
            length: self.maybe(rare, |d| d.span(16, |v| v as u16)),
            ttl: self.maybe(rare, |d| d.span(8, |v| v as u8)),
            ecn: self.maybe(rare, |d| d.value(2) as u8),
            fragment: self.maybe(rare, |d| d.random.bool()),
            tcp_flags: self.maybe(rare, |d| Masked {
                value: d.value(8) as u8,
                mask: d.random.u8(..) & d.random.u8(..),
            }),
        }
    }

    /// A packet whose five-tuple tends to lie at the edges of `aim`.
    pub fn packet(&mut self, aim: &Filter) -> Sample {
        let v6 = (aim.source.or(aim.destination)).map_or(self.random.bool(), |s| s.first.is_ipv6());
        let mut end = |span: Option<Span<IpAddr>>| match span
            .map(|span| self.random.choice([span.first, span.last]).unwrap())
        {
            Some(IpAddr::V4(end)) if !v6 => end.to_bits().into(),
            Some(IpAddr::V6(end)) if v6 => end.to_bits(),
            _ => self.value(if v6 { 128 } else { 32 }),
        };
        let (source, destination) = (end(aim.source), end(aim.destination));
        let transport = match self.random.u8(..8) {
            0 => Transport::Unknown,
            1 => Transport::Spi(self.value(32) as u32),
            2 => Transport::Icmp(self.value(16) as u16),
            _ => Transport::Ports {
                source: aim.source_port.map_or(self.value(16) as u16, |s| s.last),
                destination: aim
                    .destination_port
                    .map_or(self.value(16) as u16, |s| s.first),
                tcp_flags: self.value(8) as u8,
            },
        };
        let flow = self.maybe(0.95, |d| Flow {
            source,
            destination,
            v6,
            protocol: aim.protocol.map_or(d.random.u8(5..8), |span| span.first),
            dscp: d.value(6) as u8,
            ecn: d.value(2) as u8,
            ttl: d.value(8) as u8,
            fragment: d.random.bool(),
            length: d.value(16) as u16,
            flow_label: if v6 { d.value(20) as u32 } else { 0 },
            transport,
        });
        let link = self.maybe(0.8, |d| Link {
            interface: InterfaceId(d.value(2) as u16),
            source: d.mac(),
            destination: d.mac(),
            ether_type: d.random.choice([0x800, 0x86dd, 0x8847]).unwrap(),
            tag: d.maybe(0.7, |d| (d.value(4) << 12 | d.value(12)) as u16),
            labels: &[],
        });
        let labels = (0..self.random.u8(..4))
            .map(|_| ((self.value(20) << 12) as u32 | self.random.u32(..4096)).to_be_bytes())
            .collect();
        Sample { link, flow, labels }
    }
}

/// Returns how many different answers there were.
fn compare(dice: &mut Dice, rules: &[Match], classifier: &Classifier, packets: usize) -> usize {
    let samples: Vec<Sample> = (0..packets)
        .map(|_| {
            let aim = dice.random.choice(rules).map(|rule| rule.ip.clone());
            dice.packet(&aim.unwrap_or_default())
        })
        .collect();
    let links: Vec<_> = samples.iter().map(Sample::link).collect();
    let fields: Vec<_> = (links.iter().zip(&samples))
        .map(|(link, sample)| Fields {
            link: link.as_ref(),
            flow: sample.flow.as_ref(),
        })
        .collect();
    let mut found = vec![Some(NOTHING); packets];
    classifier.first_of_each(&fields, &mut found);
    for (&fields, &in_burst) in fields.iter().zip(&found) {
        let expected = rules.iter().position(|rule| meets(rule, fields));
        let expected = expected.map(|position| position as u32);
        assert_eq!(
            (classifier.first(fields), in_burst),
            (expected, expected),
            "{fields:?}"
        );
    }
    found.iter().collect::<HashSet<_>>().len()
}

#[test]
fn small_sets_equal_a_linear_scan() {
    let mut answers = 0;
    for seed in 0..1500 {
        let mut dice = Dice::new(seed, 3);
        let rules: Vec<_> = (0..seed % 12).map(|_| dice.rule(0.15, 0.08)).collect();
        let classifier = Classifier::compile(&rules, 1 << 28).unwrap();
        answers += compare(&mut dice, &rules, &classifier, 70);
    }
    assert!(answers > 4000, "{answers}");
}

#[test]
fn large_sets_equal_a_linear_scan() {
    let (mut trees, mut blocks) = (0, 0);
    for seed in 0..6 {
        let mut dice = Dice::new(seed, [30, 3000][seed as usize % 2]);
        let rare = [0.0, 0.02, 0.1][seed as usize % 3];
        let mut rules: Vec<_> = (0..800).map(|_| dice.rule(0.8, rare)).collect();
        // A broad rule near the front would hide the rest.
        rules.sort_by_key(|rule| (rule.ip.source.is_none(), rule.ip.destination.is_none()));
        let classifier = Classifier::compile(&rules, 1 << 28).unwrap();
        let answers = compare(&mut dice, &rules, &classifier, 1300);
        assert!(answers > 100, "{answers} with seed {seed}");
        trees += classifier.trees.len();
        blocks += classifier.blocks.len();
    }
    assert!(trees > 6 && blocks > 3, "{trees} and {blocks}");
}

#[test]
fn any_limit_gives_a_refusal_or_a_correct_classifier_within_it() {
    let mut dice = Dice::new(1, 3000);
    let rules: Vec<_> = (0..600).map(|_| dice.rule(0.9, 0.0)).collect();
    let outcomes: Vec<bool> = (0..12)
        .map(|step| {
            let max_bytes = step * 100_000;
            match Classifier::compile(&rules, max_bytes) {
                Ok(classifier) => {
                    assert!(classifier.bytes() <= max_bytes);
                    compare(&mut dice, &rules, &classifier, 200);
                    true
                }
                Err(error) => {
                    assert!(error.to_string().contains(&format!("{max_bytes} bytes")));
                    false
                }
            }
        })
        .collect();
    assert!(!outcomes[0] && outcomes[11], "{outcomes:?}");
}

#[test]
fn ranges_that_multiply_are_refused_before_they_are_expanded() {
    let awkward = Span::new(address(1, true), address(u128::MAX - 1, true));
    let rules: Vec<_> = (1..60_000)
        .map(|first| Match {
            ip: Filter {
                source: Some(awkward),
                destination: Some(awkward),
                spi: Some(Span::new(first, u32::MAX - 1)),
                ..Filter::default()
            },
            ..Match::default()
        })
        .collect();
    let max_bytes = pipeline_spec::limits::TABLE_BYTES;
    let refusal = Classifier::compile(&rules, max_bytes).unwrap_err();
    assert_eq!(refusal, TooLarge { max_bytes });
}

#[test]
fn rules_that_are_added_one_by_one_equal_a_linear_scan() {
    let mut dice = Dice::new(1, 3000);
    let (mut random, mut winners) = (Rng::with_seed(1), HashSet::default());
    let mut rule = |dice: &mut Dice| TableRule {
        key: 0,
        order: random.u64(..200),
        matches: vec![dice.rule(0.95, 0.0), dice.rule(0.95, 0.0)],
        steps: Vec::new(),
    };
    let mut rules: Vec<_> = (0..400).map(|_| rule(&mut dice)).collect();
    let mut classifier = LayeredClassifier::compile(&rules, 1 << 28).unwrap();
    for _ in 0..40 {
        rules.push(rule(&mut dice));
        classifier = classifier.with(&rules[rules.len() - 1..], 1 << 28).unwrap();
        for aim in rules.iter().rev().take(30) {
            dice.packet(&aim.matches[1].ip).with(|fields| {
                let is_met = |at: &usize| rules[*at].matches.iter().any(|one| meets(one, fields));
                let expected = (0..rules.len())
                    .filter(is_met)
                    .min_by_key(|&at| rules[at].order);
                let mut found = [None];
                classifier.first_of_each(&[fields], &mut found);
                assert_eq!(found, [expected.map(|at| at as u32)]);
                assert_eq!(classifier.first(fields), found[0]);
                winners.extend(expected);
            });
        }
    }
    let added = winners.iter().filter(|&&at| at >= 400).count();
    assert!(added > 10 && winners.len() > added + 10, "{winners:?}");
    // A table that fits the limit only when it is compiled whole is not refused.
    let whole = |max_bytes| LayeredClassifier::compile(&rules[..20], max_bytes);
    let tight = (1..).map(|n| n << 15).find(|&bytes| whole(bytes).is_ok());
    let most = LayeredClassifier::compile(&rules[..19], 1 << 28).unwrap();
    assert!(most.with(&rules[19..20], tight.unwrap()).is_ok());
    assert!(
        most.with(&rules[19..20], tight.unwrap() - (1 << 15))
            .is_err()
    );
}
