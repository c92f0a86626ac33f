//! Matches as regions: sets of keys that each lane bounds by itself.

use std::net::IpAddr;

use pipeline_spec::{Masked, Match, Span};

use super::key::{LANES, has, lane, mac_bits};

const TCP: u16 = 6;

/// Holds a value whose bits under `mask` lie from `first` to `last`. It is a range, with a full
/// mask, or else a pattern, with `first` equal to `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bound {
    pub mask: u16,
    pub first: u16,
    pub last: u16,
}

impl Bound {
    pub const ANY: Self = Self::pattern(0, 0);

    const fn pattern(value: u16, mask: u16) -> Self {
        Self {
            mask,
            first: value & mask,
            last: value & mask,
        }
    }

    fn range(first: u16, last: u16) -> Self {
        if (first, last) == (0, u16::MAX) {
            return Self::ANY;
        }
        Self {
            mask: u16::MAX,
            first,
            last,
        }
    }

    /// Covers what `value >> shift` can be in its low `bits`, as a first value and a count. The
    /// run may wrap around.
    #[inline]
    pub fn window(self, shift: u32, bits: u32) -> (u32, u32) {
        let all = (1 << bits) - 1;
        let (first, last) = (
            u32::from(self.first) >> shift,
            u32::from(self.last) >> shift,
        );
        let free = !(u32::from(self.mask) >> shift) & all;
        if free == 0 {
            return (first & all, (last - first).min(all) + 1);
        }
        let below = u32::MAX >> free.leading_zeros();
        (first & all & !below, below + 1)
    }
}

#[derive(Clone, Debug)]
pub struct Region {
    pub bounds: [Bound; LANES],
    /// The position of the match that the region is part of.
    pub position: u32,
}

/// A match, as the bounds that all its regions share and the wide fields in which they differ.
pub struct Shape {
    shared: [Bound; LANES],
    /// For each such field, its lanes and the alternatives for them.
    choices: Vec<(&'static [usize], Vec<Vec<Bound>>)>,
    possible: bool,
}

impl Shape {
    pub fn of(rule: &Match) -> Self {
        let mut shape = Self {
            shared: [Bound::ANY; LANES],
            choices: Vec::new(),
            possible: true,
        };
        shape.add_link(rule);
        shape.add_ip(rule);
        shape
    }

    pub fn region_count(&self) -> usize {
        let product: usize = self.choices.iter().map(|field| field.1.len()).product();
        product * usize::from(self.possible)
    }

    pub fn regions(&self, position: u32) -> impl Iterator<Item = Region> + '_ {
        (0..self.region_count()).map(move |mut number| {
            let mut bounds = self.shared;
            for (lanes, alternatives) in &self.choices {
                for (&lane, &bound) in lanes.iter().zip(&alternatives[number % alternatives.len()])
                {
                    bounds[lane] = bound;
                }
                number /= alternatives.len();
            }
            Region { bounds, position }
        })
    }

    fn add_link(&mut self, rule: &Match) {
        let interface = rule.interface.map(|id| Span::only(id.0));
        self.span(has::LINK, &[lane::INTERFACE], interface);
        for (lanes, mac) in [
            (lane::SOURCE_MAC, rule.source_mac),
            (lane::DESTINATION_MAC, rule.destination_mac),
        ] {
            if let Some(Masked { value, mask }) = mac {
                self.pattern(has::LINK, &lanes, mac_bits(value), mac_bits(mask));
            }
        }
        let ether_type = rule.ether_type.map(Span::only);
        self.span(has::ETHER_TYPE, &[lane::ETHER_TYPE], ether_type);
        self.span(has::TAG, &[lane::VLAN], rule.vlan);
        self.span(has::TAG, &[lane::VLAN_PRIORITY], rule.vlan_priority);
        self.span(has::LABEL, &lane::TOP_LABEL, rule.top_label);
    }

    fn add_ip(&mut self, rule: &Match) {
        let ip = &rule.ip;
        self.addresses(&lane::SOURCE, ip.source);
        self.addresses(&lane::DESTINATION, ip.destination);
        self.span(has::IP, &[lane::PROTOCOL], ip.protocol);
        self.span(has::PORTS, &lane::TRANSPORT[..1], ip.source_port);
        self.span(has::PORTS, &lane::TRANSPORT[1..], ip.destination_port);
        self.span(has::SPI, &lane::TRANSPORT, ip.spi);
        self.span(has::ICMP, &lane::TRANSPORT[..1], ip.icmp);
        self.span(has::IP, &[lane::DSCP], ip.dscp);
        self.span(has::IP | has::V6, &lane::FLOW_LABEL, ip.flow_label);
        self.span(has::IP, &[lane::LENGTH], rule.length);
        self.span(has::IP, &[lane::TTL], rule.ttl);
        self.span(has::IP, &[lane::ECN], rule.ecn.map(Span::only));
        if let Some(fragment) = rule.fragment {
            self.require(has::IP, true);
            self.require(has::FRAGMENT, fragment);
        }
        if let Some(Masked { value, mask }) = rule.tcp_flags {
            self.pattern(has::PORTS, &[lane::TCP_FLAGS], value.into(), mask.into());
            self.possible &= ip.protocol.is_none_or(|span| span.contains(TCP as u8));
            self.shared[lane::PROTOCOL] = Bound::range(TCP, TCP);
        }
    }

    fn require(&mut self, bits: u16, set: bool) {
        let known = self.shared[lane::HAS];
        let value = if set { bits } else { 0 };
        self.possible &= (known.first ^ value) & known.mask & bits == 0;
        self.shared[lane::HAS] = Bound::pattern(known.first | value, known.mask | bits);
    }

    fn pattern(&mut self, needs: u16, lanes: &[usize], value: u128, mask: u128) {
        self.require(needs, true);
        for (place, &lane) in lanes.iter().rev().enumerate() {
            let part = |whole: u128| (whole >> (16 * place)) as u16;
            self.shared[lane] = Bound::pattern(part(value), part(mask));
        }
    }

    fn addresses(&mut self, lanes: &'static [usize; 8], span: Option<Span<IpAddr>>) {
        match span.map(|span| (span.first, span.last)) {
            None => {}
            Some((IpAddr::V4(first), IpAddr::V4(last))) => {
                self.require(has::V6, false);
                let span = Span::new(first.to_bits(), last.to_bits());
                self.span(has::IP, &lanes[..2], Some(span));
            }
            Some((IpAddr::V6(first), IpAddr::V6(last))) => {
                let span = Span::new(first.to_bits(), last.to_bits());
                self.span(has::IP | has::V6, lanes, Some(span));
            }
            Some(_) => self.possible = false,
        }
    }

    fn span<T: Into<u128>>(&mut self, needs: u16, lanes: &'static [usize], span: Option<Span<T>>) {
        let Some(span) = span else { return };
        let (first, last) = (span.first.into(), span.last.into());
        self.require(needs, true);
        if first > last {
            self.possible = false;
            return;
        }
        let mut alternatives = Vec::new();
        split(first, last, lanes.len(), &mut Vec::new(), &mut alternatives);
        if let [only] = &alternatives[..] {
            for (&lane, &bound) in lanes.iter().zip(only) {
                self.shared[lane] = bound;
            }
        } else {
            self.choices.push((lanes, alternatives));
        }
    }
}

/// Cuts a range over `lanes` lanes into pieces that each lane bounds by itself: one for a prefix,
/// and at most `2 * lanes - 1`. A piece leaves out the lanes at its end that take any value.
fn split(first: u128, last: u128, lanes: usize, above: &mut Vec<Bound>, out: &mut Vec<Vec<Bound>>) {
    let shift = 16 * (lanes - 1);
    let below = (1 << shift) - 1;
    let (mut low, mut high) = ((first >> shift) as u16, (last >> shift) as u16);
    let (first, last) = (first & below, last & below);
    let mut descend = |head: u16, first: u128, last: u128| {
        above.push(Bound::range(head, head));
        split(first, last, lanes - 1, above, out);
        above.pop();
    };
    if low == high && (first, last) != (0, below) {
        return descend(low, first, last);
    }
    if first != 0 {
        descend(low, first, below);
        low += 1;
    }
    if last != below {
        descend(high, 0, last);
        high -= 1;
    }
    if low <= high {
        out.push([&above[..], &[Bound::range(low, high)]].concat());
    }
}
