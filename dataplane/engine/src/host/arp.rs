//! ARP (RFC 826), with proxying and announcements (RFC 5227).

use std::net::{IpAddr, Ipv4Addr};

use pipeline_spec::{DropReason, Generated, Mac};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::context::HostContext;
use super::resolver::Resolver;
use crate::job::JobMeta;
use crate::tables::links::Interface;
use crate::tables::neighbors::NeighborKey;
use crate::tables::replies::Reply;
use crate::wire::ethernet;

/// Ethernet, IPv4, and their address lengths.
const KINDS: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: [u8; 2] = [0, 1];
const REPLY: [u8; 2] = [0, 2];

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Arp {
    kinds: [u8; 6],
    operation: [u8; 2],
    sender_mac: [u8; 6],
    sender: [u8; 4],
    target_mac: [u8; 6],
    target: [u8; 4],
}

pub(super) fn receive(
    context: &mut HostContext<'_>,
    resolver: &mut Resolver,
    frame: &[u8],
    meta: &JobMeta,
) -> Result<(), DropReason> {
    let (arp, _) = Arp::ref_from_prefix(meta.ip.of(frame)?).map_err(|_| DropReason::Truncated)?;
    let mac = Mac(arp.sender_mac);
    if arp.kinds != KINDS
        || ![REQUEST, REPLY].contains(&arp.operation)
        || mac.is_multicast()
        || mac == Mac::default()
    {
        return Err(DropReason::BadArp);
    }
    let interface = context.view.tables.links.interface(meta.interface);
    let (sender, target) = (IpAddr::from(arp.sender), IpAddr::from(arp.target));
    context.detect_conflict(interface, sender, mac);
    // A proxy must not answer a host that probes or announces its own address.
    let is_proxied = interface.proxies(target) && sender != target && !sender.is_unspecified();
    let is_asked = arp.operation == REQUEST
        && (interface.has_address(target) || is_proxied)
        && mac != interface.mac;
    let key = NeighborKey {
        interface: interface.id,
        address: sender,
    };
    let allowed = if is_asked {
        context.allow(Reply::Discovery)
    } else {
        Ok(())
    };
    if is_asked && allowed.is_ok() {
        send(
            context,
            interface,
            mac,
            REPLY,
            arp.target.into(),
            arp.sender.into(),
        );
    }
    resolver.learn(context, key, mac, is_asked && allowed.is_ok());
    allowed
}

/// Asks for `target`. With `source` equal to it, this is an announcement.
pub(super) fn request(
    context: &mut HostContext<'_>,
    interface: &Interface,
    to: Option<Mac>,
    source: Ipv4Addr,
    target: Ipv4Addr,
) {
    send(
        context,
        interface,
        to.unwrap_or(Mac::BROADCAST),
        REQUEST,
        source,
        target,
    );
}

fn send(
    context: &mut HostContext<'_>,
    interface: &Interface,
    to: Mac,
    operation: [u8; 2],
    sender: Ipv4Addr,
    target: Ipv4Addr,
) {
    let arp = Arp {
        kinds: KINDS,
        operation,
        sender_mac: interface.mac.0,
        sender: sender.octets(),
        target_mac: if operation == REPLY { to.0 } else { [0; 6] },
        target: target.octets(),
    };
    context.send_on_link(
        Generated::Neighbor,
        interface,
        to,
        ethernet::ARP,
        arp.as_bytes(),
    );
}
