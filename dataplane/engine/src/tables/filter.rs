//! A bearer's packet filter, in the form that is quickest to test.

use pipeline_spec::{self as spec, Span};

use crate::flow::{Flow, Transport};
use crate::wire::ip;

/// A field that was not given spans every value.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    protocol: Span<u8>,
    transport: Wanted,
    dscp: Span<u8>,
    /// Whether IPv4, and whether IPv6, can match.
    families: [bool; 2],
    flow_label: Span<u32>,
    source: Span<u128>,
    destination: Span<u128>,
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
