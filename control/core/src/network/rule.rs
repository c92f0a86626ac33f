//! What a rule of a filter-based RIB matches.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::proto::{FbMatch, FbRange};
use kedge_model::{Error, Result};
use pipeline_spec::{Filter, Masked, Match, Span};

use super::fields::{Alternatives, ICMP, ICMPV6, TCP, UDP};
use super::scope::Interfaces;
use super::{Within, fields, parse};

const TWENTY_BITS: u32 = 0xfffff;
/// Those two, DCCP, SCTP and UDP-Lite.
const WITH_PORTS: [u8; 5] = [TCP, UDP, 33, 132, 136];
/// ESP and AH.
const WITH_SPI: [u8; 2] = [50, 51];

pub fn matches(given: &FbMatch, interfaces: &Interfaces) -> Result<Vec<Match>> {
    let mut all = Alternatives(vec![single_values(given)?]);
    let found: Result<Vec<_>> = given
        .interface
        .iter()
        .map(|name| interfaces.find(name))
        .collect();
    all.vary(&found.within("interface")?, |one, id| {
        one.interface = Some(id)
    })?;
    all.vary(&given.protocol, |one, value| {
        one.ip.protocol = Some(Span::only(value as u8))
    })?;
    all.vary(&given.dscp, |one, value| {
        one.ip.dscp = Some(Span::only(value as u8))
    })?;
    all.vary_icmp(given.icmp_type, given.icmp_code)?;
    check_transport(given)?;
    all.vary(&address_pairs(given)?, |one, pair| {
        [one.ip.source, one.ip.destination] = pair
    })?;
    Ok(all.0)
}

fn single_values(given: &FbMatch) -> Result<Match> {
    let set = fields::tcp_flags(&given.tcp_flags_set);
    let clear = fields::tcp_flags(&given.tcp_flags_clear);
    if set & clear != 0 {
        return Err(Error::invalid("a flag cannot be both set and clear").at("tcp-flags-clear"));
    }
    let (source, destination) = (&given.source_mac, &given.destination_mac);
    Ok(Match {
        interface: None,
        source_mac: fields::mac(source, &given.source_mac_mask, "source-mac")?,
        destination_mac: fields::mac(destination, &given.destination_mac_mask, "destination-mac")?,
        ether_type: fields::ethertype(&given.ethertype)?,
        vlan: span(given.vlan, 4095, "vlan")?,
        vlan_priority: span(given.vlan_priority, 7, "vlan-priority")?,
        top_label: span(given.mpls_label, TWENTY_BITS, "mpls-label")?,
        ip: Filter {
            source_port: span(given.source_port, u16::MAX, "source-port")?,
            destination_port: span(given.destination_port, u16::MAX, "destination-port")?,
            flow_label: span(given.flow_label, TWENTY_BITS, "flow-label")?,
            spi: span(given.spi, u32::MAX, "spi")?,
            ..Filter::default()
        },
        length: span(given.packet_size, u16::MAX, "packet-size")?,
        ttl: span(given.ttl, u8::MAX, "ttl")?,
        ecn: given.ecn.map(|ecn| ecn as u8),
        fragment: given.fragment,
        tcp_flags: (set | clear != 0).then_some(Masked {
            value: set,
            mask: set | clear,
        }),
    })
}

fn span<T>(given: Option<FbRange>, most: T, leaf: &str) -> Result<Option<Span<T>>>
where
    T: Copy + PartialOrd + Into<u32> + TryFrom<u32>,
{
    let Some(given) = given else { return Ok(None) };
    let refuse = |cause: String| Error::invalid(cause).at(leaf);
    let end = |value: u32| {
        let fitting = T::try_from(value).ok().filter(|&value| value <= most);
        fitting.ok_or_else(|| refuse(format!("{value} is above {}", most.into())))
    };
    let first = given.equal.or(given.min).unwrap_or(0);
    let last = given.equal.or(given.max).unwrap_or(most.into());
    let span = Span::new(end(first)?, end(last)?);
    if first > last {
        return Err(refuse(format!("min {first} is above max {last}")));
    }
    Ok(Some(span))
}

/// Refuses fields that no one protocol has together.
fn check_transport(given: &FbMatch) -> Result<()> {
    let needs: [(&str, bool, &[u8]); 7] = [
        ("source-port", given.source_port.is_some(), &WITH_PORTS),
        (
            "destination-port",
            given.destination_port.is_some(),
            &WITH_PORTS,
        ),
        ("tcp-flags-set", !given.tcp_flags_set.is_empty(), &[TCP]),
        ("tcp-flags-clear", !given.tcp_flags_clear.is_empty(), &[TCP]),
        ("icmp-type", given.icmp_type.is_some(), &[ICMP, ICMPV6]),
        ("icmp-code", given.icmp_code.is_some(), &[ICMP, ICMPV6]),
        ("spi", given.spi.is_some(), &WITH_SPI),
    ];
    let mut possible: Vec<u8> = given.protocol.iter().map(|&value| value as u8).collect();
    for (leaf, _, protocols) in needs.into_iter().filter(|need| need.1) {
        if possible.is_empty() {
            possible = protocols.to_vec();
        }
        possible.retain(|protocol| protocols.contains(protocol));
        if possible.is_empty() {
            return Err(Error::invalid("no protocol that the rule allows has this field").at(leaf));
        }
    }
    Ok(())
}

/// Each source with each destination of its IP version.
fn address_pairs(given: &FbMatch) -> Result<Vec<[Option<Span<IpAddr>>; 2]>> {
    let never =
        |leaf| Error::invalid("the rule's other fields are for the other IP version").at(leaf);
    let v6 = match (given.ip_version, given.flow_label) {
        (None, None) => None,
        (Some(4), None) => Some(false),
        (Some(4), Some(_)) => return Err(never("flow-label")),
        (None | Some(6), _) => Some(true),
        _ => return Err(Error::invalid("this is 4 or 6").at("ip-version")),
    };
    let side = |prefixes: &[String], leaf| {
        let spans = prefixes.iter().map(|text| {
            let span = Span::from(parse::<IpNet>(text, leaf)?);
            let is_other = v6.is_some_and(|v6| v6 != span.first.is_ipv6());
            if is_other {
                Err(never(leaf))
            } else {
                Ok(Some(span))
            }
        });
        let anywhere = prefixes.is_empty().then(|| Ok(v6.map(fields::any_address)));
        spans.chain(anywhere).collect::<Result<Vec<_>>>()
    };
    let sources = side(&given.source_prefix, "source-prefix")?;
    let destinations = side(&given.destination_prefix, "destination-prefix")?;
    if sources.len().saturating_mul(destinations.len()) > kedge_model::limits::MATCHES {
        return Err(fields::too_many_matches());
    }
    let pairs: Vec<_> = (sources.iter())
        .flat_map(|&source| {
            destinations
                .iter()
                .map(move |&destination| [source, destination])
        })
        .filter(|pair| match pair {
            [Some(source), Some(destination)] => {
                source.first.is_ipv6() == destination.first.is_ipv6()
            }
            _ => true,
        })
        .collect();
    if pairs.is_empty() {
        return Err(never("destination-prefix"));
    }
    Ok(pairs)
}
