//! Traffic flow templates and descriptors as filters.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::proto::{Descriptor, FilterComponent, FilterDirection, PacketFilter};
use kedge_model::{Direction, Error, Result, parsed};
use pipeline_spec::{Filter, Span};

use super::selector;

/// The filter for the packets that match both. `None` if there are none.
pub fn intersect(a: &Filter, b: &Filter) -> Option<Filter> {
    fn both<T: Copy + Ord>(a: Option<Span<T>>, b: Option<Span<T>>) -> Option<Option<Span<T>>> {
        let (Some(a), Some(b)) = (a, b) else {
            return Some(a.or(b));
        };
        let span = Span::new(a.first.max(b.first), a.last.min(b.last));
        (span.first <= span.last).then_some(Some(span))
    }
    let filter = Filter {
        source: both(a.source, b.source)?,
        destination: both(a.destination, b.destination)?,
        protocol: both(a.protocol, b.protocol)?,
        source_port: both(a.source_port, b.source_port)?,
        destination_port: both(a.destination_port, b.destination_port)?,
        dscp: both(a.dscp, b.dscp)?,
        flow_label: both(a.flow_label, b.flow_label)?,
        spi: both(a.spi, b.spi)?,
        icmp: both(a.icmp, b.icmp)?,
    };
    let is_ipv6 = |span: Option<Span<IpAddr>>| span.map(|span| span.first.is_ipv6());
    let labelled = filter.flow_label.map(|_| true);
    let sessions_named = [
        is_ipv6(filter.source),
        is_ipv6(filter.destination),
        labelled,
    ];
    let mixed = sessions_named.contains(&Some(true)) && sessions_named.contains(&Some(false));
    (!mixed).then_some(filter)
}

/// The filters for the packets that match one filter of each list.
pub fn intersect_any(a: &[Filter], b: &[Filter]) -> Vec<Filter> {
    let pairs = a.iter().flat_map(|a| b.iter().map(move |b| (a, b)));
    pairs.filter_map(|(a, b)| intersect(a, b)).collect()
}

/// Takes a filter that is written for the downlink, and reverses it for the uplink.
pub fn oriented(downlink: Filter, dir: Direction) -> Filter {
    match dir {
        Direction::Uplink => downlink.reversed(),
        Direction::Downlink => downlink,
    }
}

pub fn contradiction() -> Error {
    Error::invalid("no packet can match all of its parts")
}

pub fn range<T: Copy + Ord>(first: Option<T>, last: Option<T>) -> Result<Span<T>> {
    let first = first.ok_or_else(|| Error::missing("the range has no start"))?;
    match last.unwrap_or(first) {
        last if last < first => Err(Error::invalid("the range ends before it starts")),
        last => Ok(Span::new(first, last)),
    }
}

/// A range of numbers that are known to fit `T`.
pub fn numbers<T: Copy + Ord + TryFrom<u32>>(
    first: Option<u32>,
    last: Option<u32>,
) -> Result<Span<T>> {
    let narrow = |number: Option<u32>| T::try_from(number?).ok();
    range(narrow(first), narrow(last))
}

/// Whether it is for `dir`. Without a direction it is for `default`, or else for both.
pub(super) fn applies(filter: &PacketFilter, dir: Direction, default: Option<Direction>) -> bool {
    match filter.direction() {
        FilterDirection::Unspecified => default.is_none_or(|default| default == dir),
        FilterDirection::Bidirectional => true,
        FilterDirection::Uplink => dir == Direction::Uplink,
        FilterDirection::Downlink | FilterDirection::PreRel7Tft => dir == Direction::Downlink,
    }
}

pub(super) fn packet_filter(filter: &PacketFilter, dir: Direction) -> Result<Vec<Filter>> {
    let at = |error: Error| {
        let list = "ietf-dmm-threegpp:packet-filters";
        error.at_entry(list, "identifier", filter.identifier())
    };
    let mut filters = vec![Filter::default()];
    for part in &filter.contents {
        let id = part.component_type_identifier();
        let part = component(part)
            .map_err(|error| at(error.at_entry("contents", "component-type-identifier", id)))?;
        filters = intersect_any(&filters, &part);
    }
    if filters.is_empty() {
        return Err(at(contradiction()));
    }
    Ok(filters.into_iter().map(|f| oriented(f, dir)).collect())
}

/// Compiles one component of a packet filter (TS 24.008 table 10.5.162) for the downlink, where
/// `local` is the destination.
fn component(part: &FilterComponent) -> Result<Vec<Filter>> {
    let id = part.component_type_identifier();
    let wrong = || Error::invalid(format_args!("it has no value of component type {id}"));
    let addresses = |address: &Option<String>, prefix: &Option<String>, is_ipv6: bool| {
        let address = parsed::<IpAddr>(address).map(IpNet::from);
        let net = address.or(parsed(prefix));
        let net = net.filter(|net| net.addr().is_ipv6() == is_ipv6);
        net.map(Span::from).ok_or_else(wrong)
    };
    fn given<T: Copy + Ord + TryFrom<u32>>(
        first: Option<u32>,
        last: Option<u32>,
    ) -> Option<Result<Span<T>>> {
        first.or(last).map(|_| numbers(first, last))
    }
    let ports = |first, last| given(first, last).ok_or_else(wrong)?;
    let mut filter = Filter::default();
    let remote = &part.ipv4_ipv6_remote;
    match id {
        16 => filter.source = Some(addresses(remote, &part.ipv4_prefix_remote, false)?),
        17 => {
            filter.destination = Some(addresses(&part.ipv4_local, &part.ipv4_prefix_local, false)?)
        }
        32 | 33 => filter.source = Some(addresses(remote, &part.ipv6_prefix_remote, true)?),
        35 => filter.destination = Some(addresses(&None, &part.ipv6_prefix_local, true)?),
        48 => filter.protocol = Some(given(part.next_header, None).ok_or_else(wrong)??),
        64 | 65 => {
            let first = part.local_port.or(part.local_port_lo);
            filter.destination_port = Some(ports(first, part.local_port_hi)?);
        }
        80 | 81 => {
            let first = part.remote_port.or(part.remote_port_lo);
            filter.source_port = Some(ports(first, part.remote_port_hi)?);
        }
        96 => filter.spi = Some(Span::only(part.ipsec_index.ok_or_else(wrong)?)),
        112 => {
            let first = part.traffic_class.or(part.traffic_class_lo);
            filter.dscp = Some(given(first, part.traffic_class_hi).ok_or_else(wrong)??);
        }
        128 if part.flow_label.is_empty() => return Err(wrong()),
        128 => {
            let labelled = |&label| Filter {
                flow_label: Some(Span::only(label)),
                ..Filter::default()
            };
            return Ok(part.flow_label.iter().map(labelled).collect());
        }
        _ => {
            return Err(Error::unsupported(format_args!(
                "{id} is not a component type"
            )));
        }
    }
    Ok(vec![filter])
}

/// A packet in this direction matches the descriptor if it matches one of these filters.
pub fn descriptor_filters(descriptor: &Descriptor, dir: Direction) -> Result<Vec<Filter>> {
    if let Some(selector) = &descriptor.selector {
        return Ok(vec![selector::compile(selector)?]);
    }
    if !descriptor.packet_filters.is_empty() {
        let filters = descriptor
            .packet_filters
            .iter()
            .filter(|f| applies(f, dir, None));
        let lists: Vec<_> = filters
            .map(|f| packet_filter(f, dir))
            .collect::<Result<_>>()?;
        return Ok(lists.concat());
    }
    let filter = Filter {
        source: parsed::<IpNet>(&descriptor.source_ip).map(Span::from),
        destination: parsed::<IpNet>(&descriptor.destination_ip).map(Span::from),
        ..Filter::default()
    };
    let filter = intersect(&filter, &Filter::default());
    Ok(vec![filter.ok_or_else(contradiction)?])
}

/// The YANG identity that names a descriptor's type, which follows from the value that it has.
pub fn descriptor_kind(descriptor: &Descriptor) -> Option<&'static str> {
    Some(if descriptor.all_traffic() {
        "kedge:all-traffic"
    } else if descriptor.source_ip.is_some() || descriptor.destination_ip.is_some() {
        "kedge:prefix"
    } else if !descriptor.packet_filters.is_empty() {
        "kedge:tft"
    } else {
        descriptor.selector.as_ref()?;
        "ietf-dmm-fpc-pmip:traffic-selector-mip6"
    })
}
