//! Writing what goes in front of an IP packet: the link header, and any labels, NSH or segments.

use pipeline_spec::{DropReason, Steering};

use crate::Packet;
use crate::job::Extent;
use crate::scheduler::Ticket;
use crate::wire::ip::{self, Header};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::{Writer, ethernet, steering};
use crate::worker::context::Context;
use crate::worker::resolve::Adjacency;

/// What the headers in front of an IP packet take from it.
#[derive(Clone, Copy)]
pub struct Carried {
    pub v6: bool,
    pub class: u8,
    pub ttl: u8,
    pub flow_label: u32,
}

/// Makes `kept` into a frame, with `front` bytes between the link header and it.
#[inline]
pub fn link_header<'p>(
    adjacency: &Adjacency<'_>,
    packet: &'p mut impl Packet,
    kept: Extent,
    ticket: &mut Ticket,
    front: usize,
    ether_type: u16,
) -> Result<Writer<'p>, DropReason> {
    let (link, mac) = (adjacency.link, adjacency.mac.unwrap_or(0));
    let frame = packet.reframe(kept.start(), kept.length(), link.header_length() + front);
    let frame = frame.ok_or(DropReason::Oversized)?;
    ticket.length = frame.len() as u16;
    let (header, rest) = frame.split_at_mut(link.header_length());
    link.write(header, mac, ether_type);
    Ok(Writer(rest))
}

/// Makes the frame for an IP packet that ends with `kept`, and returns that packet. Its first
/// `front` bytes are yet to be written.
pub fn frame<'p>(
    cx: &Context<'_>,
    adjacency: &Adjacency<'_>,
    packet: &'p mut impl Packet,
    (kept, front): (Extent, usize),
    ticket: &mut Ticket,
    carried: Carried,
) -> Result<&'p mut [u8], DropReason> {
    (ticket.dscp, ticket.ecn_capable) = (carried.class >> 2, carried.class & ip::ECN != 0);
    if adjacency.is_plain() {
        return Ok(link_header(
            adjacency,
            packet,
            kept,
            ticket,
            front,
            ethernet::of_family(carried.v6),
        )?
        .0);
    }
    let (labels, length) = (adjacency.labels(), front + kept.length());
    let is_segmented = matches!(adjacency.steering, Some(Steering::Segments(_)));
    // A queue can mark only an IP header that comes first.
    ticket.ecn_capable &= is_segmented && labels.is_empty();
    let ether_type = match adjacency.steering {
        Some(Steering::ServicePath { .. }) => ethernet::NSH,
        _ if labels.is_empty() => ethernet::of_family(carried.v6 || is_segmented),
        _ => ethernet::MPLS,
    };
    let front = adjacency.steering_length() + front;
    let mut out = link_header(adjacency, packet, kept, ticket, front, ether_type)?;
    if let Some(&Steering::ServicePath { path, index }) = adjacency.steering {
        steering::write_nsh(&mut out, path, index, carried.v6);
    } else if !labels.is_empty() {
        steering::write_labels(&mut out, &labels, carried.class >> 5, carried.ttl, true);
        ticket.mpls_class = Some(carried.class >> 5);
    }
    if let Some(Steering::Segments(segments)) = adjacency.steering {
        let source = cx
            .view
            .tables
            .links
            .interface(adjacency.link.interface)
            .segment_source;
        let (source, first) = source.zip(segments.first()).ok_or(DropReason::NoRoute)?;
        let inner = if carried.v6 { Ipv6::IN_IP } else { Ipv4::IN_IP };
        let header = Ipv6::new(source, first.to_bits(), inner, ip::HOP_LIMIT, length);
        steering::write_segments(
            &mut out,
            header.marked(carried.class, carried.flow_label),
            segments,
        );
    }
    Ok(out.0)
}
