//! IPv6 neighbour discovery (RFC 4861), on links and towards UEs.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use pipeline_spec::{Check, DropReason, Generated, Mac};

use super::context::HostContext;
use super::icmp::IcmpMessage;
use super::resolver::Resolver;
use crate::job::{Flags, JobMeta, PacketMeta, Verdict};
use crate::tables::directory::IngressKey;
use crate::tables::links::Interface;
use crate::tables::neighbors::NeighborKey;
use crate::tables::replies::Reply;
use crate::wire::ipv6::{self, Ipv6};
use crate::wire::{array, ethernet, icmp};

const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;

const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

/// In seconds: three times the longest interval of TS 29.061 §11.2.1.3.4.
const ROUTER_LIFETIME: u16 = 64_800;

pub(super) fn receive(
    context: &mut HostContext<'_>,
    resolver: &mut Resolver,
    frame: &[u8],
    meta: &JobMeta,
    received: &IcmpMessage<'_>,
) -> Result<(), DropReason> {
    let (message, kind) = (received.message, received.message[0]);
    if !matches!(
        kind,
        icmp::NEIGHBOR_SOLICITATION | icmp::NEIGHBOR_ADVERTISEMENT
    ) {
        return Err(DropReason::NoListener);
    }
    let target = array::<16>(message, 8)
        .map(Ipv6Addr::from)
        .ok_or(DropReason::BadIcmp)?;
    // It must come straight from the link (§7.1; RFC 6980).
    let is_direct =
        received.ttl == u8::MAX && !meta.flags.intersects(Flags::UNWRAPPED | Flags::FROM_UE);
    if !is_direct || message[1] != 0 || target.is_multicast() || received.source.is_multicast() {
        return Err(DropReason::BadIcmp);
    }
    let interface = context.view.tables.links.interface(meta.interface);
    let key = |address| NeighborKey {
        interface: interface.id,
        address,
    };
    if kind == icmp::NEIGHBOR_ADVERTISEMENT {
        let (flags, key) = (message[4], key(target.into()));
        let known = context
            .view
            .tables
            .neighbors
            .find(context.view.guard, key)
            .and_then(|neighbor| neighbor.mac());
        let offered =
            mac_option(&message[24..], TARGET_MAC)?.or(known.filter(|_| flags & SOLICITED != 0));
        if let Some(mac) = offered {
            context.detect_conflict(interface, target.into(), mac);
        }
        if let Some(mac) =
            offered.filter(|_| known.is_none() || known == offered || flags & OVERRIDE != 0)
        {
            resolver.learn(context, key, mac, false);
        }
        return Ok(());
    }
    let (sender_mac, is_probe) = (
        mac_option(&message[24..], SOURCE_MAC)?,
        received.source.is_unspecified(),
    );
    let is_own = interface.has_address(target.into());
    if !(is_own || interface.proxies(target.into()) && !is_probe) {
        return Ok(());
    }
    context.allow(Reply::Discovery)?;
    let (to, mac, solicited) = match received.source {
        IpAddr::V6(source) if !is_probe => (
            source,
            sender_mac.unwrap_or(ethernet::source(frame)),
            SOLICITED,
        ),
        _ => (ipv6::ALL_NODES, ipv6::multicast_mac(ipv6::ALL_NODES), 0),
    };
    // A proxy's answer gives way to the owner's (§7.2.8).
    let (source, overriding) = if is_own {
        (target, OVERRIDE)
    } else {
        (interface.link_local, 0)
    };
    send(
        context,
        interface,
        mac,
        [source, to, target],
        [
            icmp::NEIGHBOR_ADVERTISEMENT,
            ROUTER | solicited | overriding,
        ],
    );
    if let Some(mac) = sender_mac.filter(|_| !is_probe) {
        resolver.learn(context, key(received.source), mac, true);
    }
    Ok(())
}

fn mac_option(mut options: &[u8], wanted: u8) -> Result<Option<Mac>, DropReason> {
    let mut found = None;
    while let [kind, words, ..] = *options {
        let (option, rest) = options
            .split_at_checked(8 * usize::from(words))
            .filter(|_| words > 0)
            .ok_or(DropReason::BadIcmp)?;
        if kind == wanted {
            found = Some(
                array(option, 2)
                    .map(Mac)
                    .filter(|mac| !mac.is_multicast())
                    .ok_or(DropReason::BadIcmp)?,
            );
        }
        options = rest;
    }
    Ok(found)
}

pub(super) fn solicit(
    context: &mut HostContext<'_>,
    interface: &Interface,
    known: Option<Mac>,
    source: Ipv6Addr,
    target: Ipv6Addr,
) {
    let group = ipv6::solicited_node(target);
    let (mac, to) = known.map_or((ipv6::multicast_mac(group), group), |mac| (mac, target));
    send(
        context,
        interface,
        mac,
        [source, to, target],
        [icmp::NEIGHBOR_SOLICITATION, 0],
    );
}

pub(super) fn announce(context: &mut HostContext<'_>, interface: &Interface, address: Ipv6Addr) {
    let mac = ipv6::multicast_mac(ipv6::ALL_NODES);
    send(
        context,
        interface,
        mac,
        [address, ipv6::ALL_NODES, address],
        [icmp::NEIGHBOR_ADVERTISEMENT, ROUTER | OVERRIDE],
    );
}

fn send(
    context: &mut HostContext<'_>,
    interface: &Interface,
    mac: Mac,
    [source, destination, target]: [Ipv6Addr; 3],
    [kind, flags]: [u8; 2],
) {
    let option = if kind == icmp::NEIGHBOR_SOLICITATION {
        SOURCE_MAC
    } else {
        TARGET_MAC
    };
    let message = [
        &[kind, 0, 0, 0, flags, 0, 0, 0][..],
        &target.octets(),
        &[option, 1],
        &interface.mac.0,
    ]
    .concat();
    let packet = icmp::packet(source.into(), destination.into(), u8::MAX, message);
    context.send_on_link(Generated::Neighbor, interface, mac, ethernet::IPV6, &packet);
}

/// Answers a UE's router solicitation through its tunnel, with the /64s that it may take
/// addresses from.
pub(super) fn advertise_prefixes(
    context: &mut HostContext<'_>,
    frame: &[u8],
    meta: &JobMeta,
    entry: u32,
) -> Result<(), DropReason> {
    let received = IcmpMessage::parse::<Ipv6>(frame, meta)?;
    let record = context
        .view
        .entry(entry)
        .ok_or(DropReason::NoContext)?
        .record;
    let own: Vec<IpNet> = record
        .prefixes()
        .filter(|prefix| prefix.addr().is_ipv6() && prefix.prefix_len() <= 64)
        .collect();
    // A shorter prefix is delegated for the network behind the UE, unless it is all that there is.
    let exact = own.iter().filter(|prefix| prefix.prefix_len() == 64);
    let offered: Vec<&IpNet> = if exact.clone().count() > 0 {
        exact.take(32).collect()
    } else {
        own.iter().take(1).collect()
    };
    let &&prefix = offered.first().ok_or(DropReason::WrongSource)?;
    context.allow(Reply::RouterAdvertisement)?;
    let [high, low] = ROUTER_LIFETIME.to_be_bytes();
    let mut message = vec![
        icmp::ROUTER_ADVERTISEMENT,
        0,
        0,
        0,
        64,
        0,
        high,
        low,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
    ];
    for prefix in offered {
        // Autonomous and not on-link, for ever (TS 29.061 §11.2.1.3.2).
        message.extend([
            3, 4, 64, 0x40, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0,
        ]);
        message.extend(crate::wire::ip::bits(prefix.network()).to_be_bytes());
    }
    let source = context
        .view
        .tables
        .links
        .interface(meta.interface)
        .link_local;
    let to = if received.source.is_unspecified() {
        ipv6::ALL_NODES.into()
    } else {
        received.source
    };
    let ingress = IngressKey::plain(record.rule_set.instance, Check::Destination);
    let meta = JobMeta::new(
        PacketMeta {
            ingress,
            interface: meta.interface,
            ..PacketMeta::default()
        },
        Verdict::ToPrefix(prefix),
    );
    context.send(
        Generated::Icmp,
        icmp::packet(source.into(), to, u8::MAX, message),
        meta,
    );
    Ok(())
}
