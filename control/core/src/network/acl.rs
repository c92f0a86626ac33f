//! The entries of access lists (RFC 8519).

use ipnet::IpNet;
use kedge_model::limits::MATCHES;
use kedge_model::proto::{AclForwarding, AclLogging, AclOperator, AclType};
use kedge_model::{Error, Result, proto};
use pipeline_spec::{Filter, Masked, Match, Node, Span};

use super::fields::{Alternatives, ICMP, ICMPV6, TCP, UDP};
use super::scope::Interfaces;
use super::{ACLS, Within, fields, parse_given, required};

const IPV6_HEADER: u32 = 40;

/// An ACL as a slice selector: each match, and whether it accepts. `None` if there is no such ACL.
/// An error's path starts at the root.
pub fn acl_selector(
    node: &Node,
    acls: Option<&proto::Acls>,
    name: &str,
) -> Result<Option<Vec<(Match, bool)>>> {
    let Some(acl) = acls.and_then(|all| all.acl.iter().find(|acl| acl.name() == name)) else {
        return Ok(None);
    };
    let mut matches_left = MATCHES;
    let entries = entries(acl, &Interfaces::of(node), &mut matches_left)?;
    let matches = entries
        .into_iter()
        .flat_map(|entry| (entry.matches.into_iter()).map(move |one| (one, entry.accepts)));
    Ok(Some(matches.collect()))
}

pub struct Entry<'a> {
    pub name: &'a str,
    pub matches: Vec<Match>,
    pub accepts: bool,
}

pub fn entries<'a>(
    acl: &'a proto::Acl,
    interfaces: &Interfaces,
    matches_left: &mut usize,
) -> Result<Vec<Entry<'a>>> {
    let mut entry = |ace: &'a proto::AclEntry| {
        let nothing = proto::AclMatches::default();
        let given = ace.matches.as_ref().unwrap_or(&nothing);
        let matches = matches(given, acl.r#type(), interfaces).within("matches")?;
        *matches_left =
            (matches_left.checked_sub(matches.len())).ok_or_else(fields::too_many_matches)?;
        let accepts = accepts(ace.actions.unwrap_or_default()).within("actions")?;
        Ok(Entry {
            name: ace.name(),
            matches,
            accepts,
        })
    };
    let aces = acl.aces.iter().flat_map(|aces| &aces.ace);
    let all: Result<_> = aces
        .map(|ace| entry(ace).within_named("aces/ace", ace.name()))
        .collect();
    all.within_named("acl", acl.name()).within(ACLS)
}

fn accepts(actions: proto::AclActions) -> Result<bool> {
    if actions.logging() == AclLogging::LogSyslog {
        let cause = "kedge does not log packets; each entry's statistics count them";
        return Err(Error::unsupported(cause).at("logging"));
    }
    match actions.forwarding() {
        AclForwarding::Accept => Ok(true),
        AclForwarding::Drop => Ok(false),
        AclForwarding::Reject => {
            let cause = "kedge cannot enforce reject, which sends an ICMP error; use drop";
            Err(Error::unsupported(cause).at("forwarding"))
        }
        AclForwarding::Unspecified => required(None, "forwarding"),
    }
}

fn matches(
    given: &proto::AclMatches,
    kind: AclType,
    interfaces: &Interfaces,
) -> Result<Vec<Match>> {
    refuse_unmatchable(given)?;
    let v6 = version(given, kind)?;
    let mut one = match (&given.ipv4, &given.ipv6) {
        (Some(ip), _) => ipv4(ip).within("ipv4")?,
        (_, Some(ip)) => ipv6(ip).within("ipv6")?,
        _ => Match::default(),
    };
    one.ip.source = one.ip.source.or(v6.map(fields::any_address));
    if let Some(name) = &given.ingress_interface {
        one.interface = Some(interfaces.find(name).within("ingress-interface")?);
    }
    if let Some(eth) = &given.eth {
        add_ethernet(&mut one, eth).within("eth")?;
    }
    let flags = given.tcp.as_ref().map(|tcp| fields::tcp_flags(&tcp.flags));
    one.tcp_flags = flags
        .filter(|&bits| bits != 0)
        .map(|mask| Masked { value: mask, mask });
    let (layer, protocols, ports): (_, &[u8], _) = match (&given.tcp, &given.udp, &given.icmp) {
        (Some(tcp), ..) => ("tcp", &[TCP], [tcp.source_port, tcp.destination_port]),
        (_, Some(udp), _) => ("udp", &[UDP], [udp.source_port, udp.destination_port]),
        (.., Some(_)) => ("icmp", &[ICMP, ICMPV6], [None; 2]),
        _ => return Ok(vec![one]),
    };
    let stated = one.ip.protocol;
    let mut all = Alternatives(vec![one]);
    match stated {
        None => all.vary(protocols, |one, protocol| {
            one.ip.protocol = Some(Span::only(protocol))
        })?,
        Some(stated) if protocols.contains(&stated.first) => {}
        Some(Span { first, .. }) => {
            let cause = format!("no packet of protocol {first} has this header");
            return Err(Error::invalid(cause).at(layer));
        }
    }
    let sources = port_spans(ports[0]).within("source-port").within(layer)?;
    all.vary(&sources, |one, span| one.ip.source_port = Some(span))?;
    let destinations = port_spans(ports[1])
        .within("destination-port")
        .within(layer)?;
    all.vary(&destinations, |one, span| {
        one.ip.destination_port = Some(span)
    })?;
    if let Some(icmp) = &given.icmp {
        all.vary_icmp(icmp.r#type, icmp.code)?;
    }
    Ok(all.0)
}

/// Whether the entry is for IPv6, or `None` if it is not for one IP version.
fn version(given: &proto::AclMatches, kind: AclType) -> Result<Option<bool>> {
    let refuse = |leaf| Err(Error::invalid("the ACL's type has no such matches").at(leaf));
    match (kind, given.ipv4.is_some(), given.ipv6.is_some()) {
        (AclType::Ipv6 | AclType::MixedEthIpv6 | AclType::Eth, true, _) => refuse("ipv4"),
        (AclType::Ipv4 | AclType::MixedEthIpv4 | AclType::Eth, _, true) => refuse("ipv6"),
        (AclType::Ipv4, ..) | (_, true, _) => Ok(Some(false)),
        (AclType::Ipv6, ..) | (.., true) => Ok(Some(true)),
        _ => Ok(None),
    }
}

fn refuse_unmatchable(given: &proto::AclMatches) -> Result<()> {
    let mut leaves = vec![("egress-interface", given.egress_interface.is_some())];
    if let Some(ip) = &given.ipv4 {
        leaves.extend([
            ("ipv4/ihl", ip.ihl.is_some()),
            ("ipv4/flags", ip.flags.is_some()),
            ("ipv4/offset", ip.offset.is_some()),
            ("ipv4/identification", ip.identification.is_some()),
        ]);
    }
    if let Some(tcp) = &given.tcp {
        leaves.extend([
            ("tcp/sequence-number", tcp.sequence_number.is_some()),
            (
                "tcp/acknowledgement-number",
                tcp.acknowledgement_number.is_some(),
            ),
            ("tcp/data-offset", tcp.data_offset.is_some()),
            ("tcp/reserved", tcp.reserved.is_some()),
            ("tcp/window-size", tcp.window_size.is_some()),
            ("tcp/urgent-pointer", tcp.urgent_pointer.is_some()),
            ("tcp/options", tcp.options.is_some()),
        ]);
    }
    leaves.extend(given.udp.map(|udp| ("udp/length", udp.length.is_some())));
    let icmp = given.icmp.as_ref();
    leaves.extend(icmp.map(|icmp| ("icmp/rest-of-header", icmp.rest_of_header.is_some())));
    match leaves.into_iter().find(|leaf| leaf.1) {
        Some((leaf, _)) => Err(Error::unsupported("kedge cannot match on this").at(leaf)),
        None => Ok(()),
    }
}

fn add_ethernet(one: &mut Match, eth: &proto::AclEthernet) -> Result<()> {
    let (value, mask) = (&eth.source_mac_address, &eth.source_mac_address_mask);
    one.source_mac = fields::mac(value, mask, "source-mac-address")?;
    let (value, mask) = (
        &eth.destination_mac_address,
        &eth.destination_mac_address_mask,
    );
    one.destination_mac = fields::mac(value, mask, "destination-mac-address")?;
    one.ether_type = fields::ethertype(&eth.ethertype)?;
    Ok(())
}

fn ipv4(ip: &proto::AclIpv4) -> Result<Match> {
    let mut one = ip_header([ip.dscp, ip.ecn, ip.ttl, ip.protocol], ip.length);
    one.ip.source = network(&ip.source_ipv4_network, "source-ipv4-network")?;
    one.ip.destination = network(&ip.destination_ipv4_network, "destination-ipv4-network")?;
    Ok(one)
}

fn ipv6(ip: &proto::AclIpv6) -> Result<Match> {
    let length = ip.length.map(|payload| payload + IPV6_HEADER);
    let mut one = ip_header([ip.dscp, ip.ecn, ip.ttl, ip.protocol], length);
    one.ip.source = network(&ip.source_ipv6_network, "source-ipv6-network")?;
    one.ip.destination = network(&ip.destination_ipv6_network, "destination-ipv6-network")?;
    one.ip.flow_label = ip.flow_label.map(Span::only);
    Ok(one)
}

fn ip_header(bytes: [Option<u32>; 4], length: Option<u32>) -> Match {
    let [dscp, ecn, ttl, protocol] = bytes.map(|leaf| leaf.map(|value| Span::only(value as u8)));
    Match {
        ip: Filter {
            dscp,
            protocol,
            ..Filter::default()
        },
        length: length.map(|length| Span::only(length as u16)),
        ttl,
        ecn: ecn.map(|ecn| ecn.first),
        ..Match::default()
    }
}

fn network(text: &Option<String>, leaf: &str) -> Result<Option<Span<std::net::IpAddr>>> {
    Ok(parse_given::<IpNet>(text, leaf)?.map(Span::from))
}

/// Empty if it allows any port.
fn port_spans(given: Option<proto::AclPort>) -> Result<Vec<Span<u16>>> {
    let Some(given) = given.filter(|given| *given != proto::AclPort::default()) else {
        return Ok(Vec::new());
    };
    if given.lower_port.is_some() || given.upper_port.is_some() {
        let lower = required(given.lower_port, "lower-port")? as u16;
        let upper = required(given.upper_port, "upper-port")? as u16;
        if lower > upper {
            return Err(
                Error::invalid(format_args!("{lower} is above upper-port")).at("lower-port")
            );
        }
        return Ok(vec![Span::new(lower, upper)]);
    }
    let port = required(given.port, "port")? as u16;
    Ok(match given.operator() {
        AclOperator::Unspecified | AclOperator::Eq => vec![Span::only(port)],
        AclOperator::Lte => vec![Span::new(0, port)],
        AclOperator::Gte => vec![Span::new(port, u16::MAX)],
        AclOperator::Neq => {
            let below = port.checked_sub(1).map(|last| Span::new(0, last));
            let above = port.checked_add(1).map(|first| Span::new(first, u16::MAX));
            below.into_iter().chain(above).collect()
        }
    })
}
