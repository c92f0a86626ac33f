//! Answering pings, and telling senders why their packets were dropped.

use std::net::{IpAddr, Ipv4Addr};

use pipeline_spec::{Consumed, DropReason, Generated};

use super::context::HostContext;
use super::{Services, discovery};
use crate::job::{Flags, JobMeta};
use crate::tables::replies::Reply;
use crate::wire::icmp::{self, Problem};
use crate::wire::ip::{self, Header, by_family};
use crate::wire::{ethernet, ipv4};

/// The source of an error from a node without an IPv4 address (RFC 7600).
const DUMMY_SOURCE: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
/// The largest IPv4 error (RFC 1812 §4.3.2.3).
const IPV4_ERROR: usize = 576;

/// A whole ICMP message with a good checksum.
pub(super) struct IcmpMessage<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub message: &'a [u8],
}

impl<'a> IcmpMessage<'a> {
    pub fn parse<H: Header>(frame: &'a [u8], meta: &JobMeta) -> Result<Self, DropReason> {
        let packet = meta.ip.of(frame)?;
        let header = H::view(packet)?;
        let upper = header.upper(packet)?;
        let (source, destination) = (
            H::address(header.source()),
            H::address(header.destination()),
        );
        let message = packet.get(upper.offset..).ok_or(DropReason::Truncated)?;
        if upper.fragment.is_some() || !icmp::is_intact(source, destination, message) {
            return Err(DropReason::BadIcmp);
        }
        Ok(Self {
            source,
            destination,
            ttl: header.ttl(),
            message,
        })
    }
}

pub(super) fn receive<H: Header>(
    context: &mut HostContext<'_>,
    services: &mut Services,
    frame: &[u8],
    meta: &JobMeta,
) -> Result<Consumed, DropReason> {
    let received = IcmpMessage::parse::<H>(frame, meta)?;
    match received.message[0] {
        kind if kind == icmp::echo_request(H::V6) => answer_ping(context, frame, meta, &received)?,
        kind if H::V6 && icmp::is_discovery(kind) => {
            return discovery::receive(context, &mut services.resolver, frame, meta, &received)
                .and(Ok(Consumed::Neighbor));
        }
        kind if icmp::is_error(H::V6, kind) => services.path_mtus.learn::<H>(context, &received)?,
        _ => return Err(DropReason::NoListener),
    }
    Ok(Consumed::Icmp)
}

fn answer_ping(
    context: &mut HostContext<'_>,
    frame: &[u8],
    meta: &JobMeta,
    request: &IcmpMessage<'_>,
) -> Result<(), DropReason> {
    context.allow(Reply::Ping)?;
    let mut message = request.message.to_vec();
    message[0] = icmp::echo_reply(meta.ip.v6);
    let mut reply = icmp::packet(request.destination, request.source, ip::HOP_LIMIT, message);
    if !meta.ip.v6 {
        // A large reply may have to be fragmented, like the request.
        let id = ipv4::Ipv4::view(meta.ip.of(frame)?)?.id;
        ipv4::edit(&mut reply, |header| {
            (header.id, header.fragment) = (id, 0.into())
        })?;
    }
    let interface = context.view.tables.links.interface(meta.interface);
    let is_direct = !meta.flags.intersects(Flags::UNWRAPPED | Flags::FROM_UE);
    match request.source {
        IpAddr::V6(source) if source.is_unicast_link_local() && is_direct => {
            context.send_on_link(
                Generated::Icmp,
                interface,
                ethernet::source(frame),
                ethernet::IPV6,
                &reply,
            );
        }
        _ => context.reply(Generated::Icmp, reply, meta),
    }
    Ok(())
}

/// Sends an error about the metadata's IP packet, unless RFC 1812 §4.3.2.7 forbids one.
pub(super) fn send_error(
    context: &mut HostContext<'_>,
    frame: &[u8],
    meta: &JobMeta,
    problem: Problem,
) -> Result<(), DropReason> {
    let packet = meta.ip.of(frame)?;
    by_family!(meta.ip.v6, |H| {
        let header = H::view(packet)?;
        let upper = header.upper(packet)?;
        let (sender, target) = (
            H::address(header.source()),
            H::address(header.destination()),
        );
        let links = &context.view.tables.links;
        let is_own = |address| {
            links
                .endpoints
                .find(address)
                .is_some_and(|own| context.view.network.is_in(own, meta.instance))
        };
        let is_error =
            icmp::kind::<H>(&upper, packet).is_some_and(|kind| icmp::is_error(H::V6, kind));
        let is_later_fragment = !H::V6 && !upper.is_first();
        if is_error
            || is_later_fragment
            || H::is_martian(header.source())
            || target.is_multicast()
            || is_own(sender)
        {
            return Ok(());
        }
        let fallback = if H::V6 {
            links.interface(meta.interface).link_local.into()
        } else {
            DUMMY_SOURCE.into()
        };
        let source = Some(target)
            .filter(|&target| is_own(target))
            .or(links.source_for(meta.interface, sender));
        let room = if H::V6 { ip::IPV6_MIN_MTU } else { IPV4_ERROR } - H::LEN - icmp::LEN;
        let message = [&problem.header(H::V6), &packet[..packet.len().min(room)]].concat();
        context.reply(
            Generated::Icmp,
            icmp::packet(source.unwrap_or(fallback), sender, ip::HOP_LIMIT, message),
            meta,
        );
    });
    Ok(())
}
