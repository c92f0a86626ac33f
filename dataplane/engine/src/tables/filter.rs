//! A bearer's packet filter. Its ports and addresses tend to differ for each subscriber, so they
//! can be operands of the session's record, while the rest of the filter is shared.

use pipeline_spec::{self as spec, Span};

use super::record::{Operand, SessionRecord};
use crate::classifier::FiveTuple;
use crate::flow::{Flow, Transport};
use crate::wire::ip;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    protocol: Span<u8>,
    /// The source's, then the destination's.
    ports: [Option<Field<u16>>; 2],
    addresses: [Option<Field<u128>>; 2],
    /// Whether IPv4, and whether IPv6, can match.
    families: [bool; 2],
    /// Whether anything but the protocol and the ports is asked for.
    asks_more: bool,
    dscp: Option<Span<u8>>,
    flow_label: Option<Span<u32>>,
    spi: Option<Span<u32>>,
    icmp: Option<Span<u16>>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Field<T> {
    Shared(Span<T>),
    /// The span is in the operands from this one on: one for ports, two for IPv4 addresses and
    /// eight for IPv6 addresses.
    Own(Operand),
}

impl Filter {
    /// `keep` may store words among the record's operands, and then says where the first is.
    pub fn new(filter: &spec::Filter, mut keep: impl FnMut(&[u32]) -> Option<Operand>) -> Self {
        let ports = [filter.source_port, filter.destination_port].map(|span| {
            let Span { first, last } = span?;
            let own = keep(&[u32::from(first) << 16 | u32::from(last)]);
            Some(own.map_or(Field::Shared(span?), Field::Own))
        });
        let mut families = [filter.flow_label.is_none(), true];
        let addresses = [filter.source, filter.destination].map(|span| {
            let is_v4 = span?.first.is_ipv4();
            families[usize::from(is_v4)] = false;
            let [first, last] = [span?.first, span?.last].map(ip::bits);
            let words = [first, last].map(|end| [0, 32, 64, 96].map(|shift| (end >> shift) as u32));
            let own = match is_v4 {
                true => keep(&[first as u32, last as u32]),
                false => keep(words.as_flattened()),
            };
            Some(own.map_or(Field::Shared(Span::new(first, last)), Field::Own))
        });
        let beyond_ports = spec::Filter {
            protocol: None,
            source_port: None,
            destination_port: None,
            ..filter.clone()
        };
        Self {
            protocol: filter.protocol.unwrap_or(Span::new(0, u8::MAX)),
            ports,
            addresses,
            families,
            asks_more: beyond_ports != spec::Filter::default(),
            dscp: filter.dscp,
            flow_label: filter.flow_label,
            spi: filter.spi,
            icmp: filter.icmp,
        }
    }

    /// `flow` gives the packet's other fields, if the filter asks for any.
    #[inline(always)]
    pub fn matches<'f>(
        &self,
        tuple: &FiveTuple,
        flow: impl FnOnce() -> &'f Flow,
        record: &SessionRecord,
    ) -> bool {
        let has_port = |field: &Option<Field<u16>>, port: u16| match *field {
            None => true,
            Some(Field::Shared(span)) => span.contains(port),
            Some(Field::Own(operand)) => {
                let span = record.operand(operand);
                ((span >> 16) as u16 <= port) & (port <= span as u16)
            }
        };
        self.protocol.contains(tuple.protocol())
            && match tuple.ports() {
                Some([from, to]) => has_port(&self.ports[0], from) && has_port(&self.ports[1], to),
                None => matches!(self.ports, [None, None]),
            }
            && (!self.asks_more || self.matches_rest(flow(), record))
    }

    #[inline(never)]
    fn matches_rest(&self, flow: &Flow, record: &SessionRecord) -> bool {
        let has_address = |field: &Option<Field<u128>>, address: u128| match *field {
            None => true,
            Some(Field::Shared(span)) => span.contains(address),
            Some(Field::Own(Operand(at))) => {
                let words = if flow.v6 { 4 } else { 1 };
                let word = |at| u128::from(record.operand(Operand(at)));
                let end = |at: u16| (at..at + words).rfold(0, |end, at| end << 32 | word(at));
                end(at) <= address && address <= end(at + words)
            }
        };
        let has_transport = match (self.spi, self.icmp, flow.transport) {
            (None, None, _) => true,
            (Some(span), None, Transport::Spi(spi)) => span.contains(spi),
            (None, Some(span), Transport::Icmp(kind)) => span.contains(kind),
            _ => false,
        };
        has_transport
            && self.families[usize::from(flow.v6)]
            && has_address(&self.addresses[0], flow.source)
            && has_address(&self.addresses[1], flow.destination)
            && self.dscp.is_none_or(|span| span.contains(flow.dscp))
            && (self.flow_label).is_none_or(|span| span.contains(flow.flow_label))
    }
}
