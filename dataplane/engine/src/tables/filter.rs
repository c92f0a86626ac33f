//! A bearer's packet filter, in the form that is quickest to test.

use pipeline_spec::{self as spec, Span};
use wide::u16x8;

use crate::flow::{Flow, Transport};
use crate::wire::ip::{self, Header, Upper};
use crate::wire::{be16, transport};

/// A field that was not given spans every value.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    sieve: Sieve,
    protocol: Span<u8>,
    transport: Wanted,
    dscp: Span<u8>,
    /// Whether IPv4, and whether IPv6, can match.
    families: [bool; 2],
    flow_label: Span<u32>,
    source: Span<u128>,
    destination: Span<u128>,
}

/// The source port, the destination port, the protocol and the DSCP of TCP or UDP, which are
/// compared at once as the first lanes of a vector.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Sieve {
    first: [u16; 8],
    widths: [u16; 8],
    /// The filter asks for nothing else.
    decides: bool,
}

impl Sieve {
    fn new(filter: &spec::Filter) -> Self {
        let wide = |span: Span<u8>| Span::new(span.first.into(), span.last.into());
        let (protocol, dscp) = (filter.protocol.map(wide), filter.dscp.map(wide));
        let spans = [filter.source_port, filter.destination_port, protocol, dscp];
        let span = |lane| {
            spans
                .get(lane)
                .copied()
                .flatten()
                .unwrap_or(Span::new(0, u16::MAX))
        };
        let rest = spec::Filter {
            source_port: None,
            destination_port: None,
            protocol: None,
            dscp: None,
            ..filter.clone()
        };
        Self {
            first: std::array::from_fn(|lane| span(lane).first),
            widths: std::array::from_fn(|lane| span(lane).last.wrapping_sub(span(lane).first)),
            decides: rest == spec::Filter::default()
                && spans.iter().flatten().all(|span| span.first <= span.last),
        }
    }

    #[inline(always)]
    fn passes(&self, fields: u16x8) -> bool {
        (fields - u16x8::new(self.first)).saturating_sub(u16x8::new(self.widths)) == u16x8::ZERO
    }
}

/// Whether a whole IP `packet` without options or extension headers matches one of `filters`.
#[inline(never)]
pub fn any_matches<H: Header>(filters: &[Filter], packet: &[u8]) -> bool {
    let Ok(header) = H::view(packet) else {
        return false;
    };
    let (protocol @ (ip::TCP | ip::UDP), Some(source), Some(destination)) = (
        header.protocol(),
        be16(packet, H::LEN),
        be16(packet, H::LEN + 2),
    ) else {
        return any_matches_in_full(filters, header, packet);
    };
    let dscp = header.class() >> 2;
    let fields = u16x8::new([
        source,
        destination,
        protocol.into(),
        dscp.into(),
        0,
        0,
        0,
        0,
    ]);
    let mut rest = filters;
    while let [filter, later @ ..] = rest {
        if filter.sieve.passes(fields) {
            return filter.sieve.decides || any_matches_in_full(rest, header, packet);
        }
        rest = later;
    }
    false
}

#[inline(never)]
fn any_matches_in_full<H: Header>(filters: &[Filter], header: &H, packet: &[u8]) -> bool {
    let flow = transport::flow(header, &Upper::at(header.protocol(), H::LEN), packet);
    filters.iter().any(|filter| filter.matches(&flow))
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Wanted {
    Anything,
    Ports {
        source: Span<u16>,
        destination: Span<u16>,
    },
    Spi(Span<u32>),
    Icmp(Span<u16>),
    /// Fields that no one packet has.
    Impossible,
}

impl From<&spec::Filter> for Filter {
    fn from(filter: &spec::Filter) -> Self {
        let mut families = [filter.flow_label.is_none(), true];
        let [source, destination] = [filter.source, filter.destination].map(|span| match span {
            Some(Span { first, last }) => {
                families[usize::from(first.is_ipv4())] = false;
                Span::new(ip::bits(first), ip::bits(last))
            }
            None => Span::new(0, u128::MAX),
        });
        let ports = |span: Option<Span<u16>>| span.unwrap_or(Span::new(0, u16::MAX));
        let transport = match (
            filter.source_port.or(filter.destination_port),
            filter.spi,
            filter.icmp,
        ) {
            (None, None, None) => Wanted::Anything,
            (Some(_), None, None) => Wanted::Ports {
                source: ports(filter.source_port),
                destination: ports(filter.destination_port),
            },
            (None, Some(spi), None) => Wanted::Spi(spi),
            (None, None, Some(icmp)) => Wanted::Icmp(icmp),
            _ => Wanted::Impossible,
        };
        Self {
            sieve: Sieve::new(filter),
            protocol: filter.protocol.unwrap_or(Span::new(0, u8::MAX)),
            transport,
            dscp: filter.dscp.unwrap_or(Span::new(0, u8::MAX)),
            families,
            flow_label: filter.flow_label.unwrap_or(Span::new(0, u32::MAX)),
            source,
            destination,
        }
    }
}

impl Filter {
    #[inline(always)]
    pub fn matches(&self, flow: &Flow) -> bool {
        let transport = || match (&self.transport, flow.transport) {
            (
                Wanted::Ports {
                    source: from,
                    destination: to,
                },
                Transport::Ports {
                    source,
                    destination,
                    ..
                },
            ) => from.contains(source) && to.contains(destination),
            (Wanted::Spi(span), Transport::Spi(spi)) => span.contains(spi),
            (Wanted::Icmp(span), Transport::Icmp(kind)) => span.contains(kind),
            (wanted, _) => matches!(wanted, Wanted::Anything),
        };
        self.protocol.contains(flow.protocol)
            && transport()
            && self.families[usize::from(flow.v6)]
            && self.source.contains(flow.source)
            && self.destination.contains(flow.destination)
            && self.dscp.contains(flow.dscp)
            && self.flow_label.contains(flow.flow_label)
    }
}
