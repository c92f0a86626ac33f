//! The traffic selectors of RFC 6088 as filters.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::proto::{AddressRange, SelectorFormat, TrafficSelector};
use kedge_model::{Error, Result, parsed};
use pipeline_spec::{Filter, Span};

use super::filters::{contradiction, intersect, numbers, range};

fn address_range(given: &AddressRange, is_ipv6: bool) -> Result<Span<IpAddr>> {
    let span: Span<IpAddr> = range(parsed(&given.start_address), parsed(&given.end_address))?;
    if span.first.is_ipv6() != is_ipv6 || span.last.is_ipv6() != is_ipv6 {
        return Err(Error::invalid("an address is of the other family"));
    }
    Ok(span)
}

/// Compiles an RFC 6088 traffic selector, with source and destination as they are written.
pub(super) fn compile(selector: &TrafficSelector) -> Result<Filter> {
    let mut filter = Filter::default();
    // Narrows `filter` by one range, which may belong to one address family.
    macro_rules! narrow {
        ($member:ident, $field:ident, $family:expr, |$given:ident| $span:expr) => {
            if let Some($given) = &selector.$member {
                let name = stringify!($member).replace('_', "-");
                let mut part = of_family($family);
                part.$field = Some($span.map_err(|error| error.at(&name))?);
                filter = intersect(&filter, &part).ok_or_else(|| contradiction().at(name))?;
            }
        };
    }
    use SelectorFormat::{Ipv4, Ipv6, Unspecified};
    narrow!(ipsec_spi_range, spi, Unspecified, |r| numbers(
        r.start_spi,
        r.end_spi
    ));
    narrow!(source_port_range, source_port, Unspecified, |r| numbers(
        r.start_port,
        r.end_port
    ));
    narrow!(destination_port_range, destination_port, Unspecified, |r| {
        numbers(r.start_port, r.end_port)
    });
    narrow!(source_address_range_v4, source, Ipv4, |r| address_range(
        r, false
    ));
    narrow!(destination_address_range_v4, destination, Ipv4, |r| {
        address_range(r, false)
    });
    narrow!(ds_range, dscp, Ipv4, |r| numbers(r.start_ds, r.end_ds));
    narrow!(protocol_range, protocol, Ipv4, |r| numbers(
        r.start_protocol,
        r.end_protocol
    ));
    narrow!(source_address_range_v6, source, Ipv6, |r| address_range(
        r, true
    ));
    narrow!(destination_address_range_v6, destination, Ipv6, |r| {
        address_range(r, true)
    });
    narrow!(flow_label_range, flow_label, Ipv6, |r| numbers(
        r.start_flow_label,
        r.end_flow_label
    ));
    narrow!(traffic_class_range, dscp, Ipv6, |r| numbers(
        r.start_traffic_class,
        r.end_traffic_class
    ));
    narrow!(next_header_range, protocol, Ipv6, |r| numbers(
        r.start_next_header,
        r.end_next_header
    ));
    intersect(&filter, &of_family(selector.ts_format())).ok_or_else(contradiction)
}

fn of_family(format: SelectorFormat) -> Filter {
    let all = match format {
        SelectorFormat::Unspecified => None,
        SelectorFormat::Ipv4 => Some(IpNet::V4(Default::default())),
        SelectorFormat::Ipv6 => Some(IpNet::V6(Default::default())),
    };
    Filter {
        source: all.map(Span::from),
        ..Filter::default()
    }
}
