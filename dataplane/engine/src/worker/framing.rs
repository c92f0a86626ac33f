//! Choosing the link and the neighbour for a packet, and writing what goes in front of IP.

use std::net::IpAddr;

use pipeline_spec::{DropReason, InstanceId, LabelPosition, Mac, NextHop, Steering};

use super::Pass;
use crate::job::{HostNotice, HostTask, Outcome, PacketMeta, Verdict};
use crate::tables::links::Interface;
use crate::tables::neighbors::{Neighbor, NeighborKey};
use crate::tables::network::Hop;
use crate::wire::ip::{self, Header};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::{Writer, ethernet, steering};
use crate::{Packet, Ports};

#[derive(Clone, Copy)]
pub(super) struct Way<'a> {
    pub interface: &'a Interface,
    /// The neighbour's address while its MAC is not known.
    pub mac: Result<Mac, IpAddr>,
    pub steering: Option<&'a Steering>,
    /// The slice's label.
    pub stamp: Option<&'a (u32, LabelPosition)>,
}

/// What the headers in front of an IP packet take from it.
#[derive(Clone, Copy)]
pub(super) struct Carried {
    pub v6: bool,
    pub class: u8,
    pub ttl: u8,
    pub flow_label: u32,
}

impl<'a> Way<'a> {
    #[inline(always)]
    fn new(interface: &'a Interface, mac: Result<Mac, IpAddr>) -> Self {
        Self {
            interface,
            mac,
            steering: None,
            stamp: None,
        }
    }

    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.steering.is_none() && self.stamp.is_none()
    }

    /// Whether the device can find the IP header, and needs nothing more of the node.
    #[inline(always)]
    pub fn is_direct(&self) -> bool {
        self.is_plain() && self.mac.is_ok()
    }

    /// The largest IP packet.
    #[inline(always)]
    pub fn mtu(&self) -> usize {
        usize::from(self.interface.mtu)
            - if self.is_plain() {
                0
            } else {
                self.steering_length()
            }
    }

    fn labels(&self) -> steering::Labels {
        match self.steering {
            Some(Steering::Labels(labels)) => steering::stamped(labels, self.stamp.copied()),
            _ => steering::stamped(&[], self.stamp.copied()),
        }
    }

    #[inline(never)]
    fn steering_length(self) -> usize {
        match self.steering {
            Some(Steering::ServicePath { .. }) => steering::NSH_LEN,
            Some(Steering::Segments(segments)) => {
                4 * self.labels().len() + steering::segments_length(segments.len())
            }
            _ => 4 * self.labels().len(),
        }
    }

    /// Makes the metadata's packet into a frame, with `front` bytes between the link header and it.
    #[inline]
    pub fn link_header<'p>(
        &self,
        packet: &'p mut impl Packet,
        meta: &mut PacketMeta,
        front: usize,
        ether_type: u16,
    ) -> Result<Writer<'p>, DropReason> {
        let front = self.interface.header_length() + front;
        let frame = packet
            .reframe(meta.ip.start(), meta.ip.length(), front)
            .ok_or(DropReason::Oversized)?;
        meta.ticket.length = frame.len() as u16;
        let mut out = Writer(frame);
        self.interface
            .write_header(&mut out, self.mac.unwrap_or_default(), ether_type);
        Ok(out)
    }

    /// The same for an IP packet whose first `front` bytes are yet to be written.
    #[inline]
    pub fn frame<'p>(
        &self,
        packet: &'p mut impl Packet,
        meta: &mut PacketMeta,
        front: usize,
        carried: Carried,
    ) -> Result<Writer<'p>, DropReason> {
        meta.ticket.dscp = carried.class >> 2;
        meta.ticket.ecn_capable = carried.class & ip::ECN != 0;
        if self.is_plain() {
            self.link_header(packet, meta, front, ether_type(carried.v6))
        } else {
            self.steered_frame(packet, meta, front, carried)
        }
    }

    #[inline(never)]
    fn steered_frame<'p>(
        self,
        packet: &'p mut impl Packet,
        meta: &mut PacketMeta,
        front: usize,
        carried: Carried,
    ) -> Result<Writer<'p>, DropReason> {
        let (labels, length) = (self.labels(), front + meta.ip.length());
        let front = self.steering_length() + front;
        let is_segmented = matches!(self.steering, Some(Steering::Segments(_)));
        // A queue can mark only an IP header that comes first.
        meta.ticket.ecn_capable &= is_segmented && labels.is_empty();
        if let Some(&Steering::ServicePath { path, index }) = self.steering {
            let mut out = self.link_header(packet, meta, front, ethernet::NSH)?;
            steering::write_nsh(&mut out, path, index, carried.v6);
            return Ok(out);
        }
        let first = if labels.is_empty() {
            ether_type(carried.v6 || is_segmented)
        } else {
            ethernet::MPLS
        };
        let mut out = self.link_header(packet, meta, front, first)?;
        steering::write_labels(&mut out, &labels, carried.class >> 5, carried.ttl, true);
        if !labels.is_empty() {
            meta.ticket.mpls_class = Some(carried.class >> 5);
        }
        if let Some(Steering::Segments(segments)) = self.steering {
            let (source, first) = self
                .interface
                .segment_source
                .zip(segments.first())
                .ok_or(DropReason::NoRoute)?;
            let inner = if carried.v6 { Ipv6::IN_IP } else { Ipv4::IN_IP };
            let header = Ipv6::new(source, first.to_bits(), inner, ip::HOP_LIMIT, length);
            steering::write_segments(
                &mut out,
                header.marked(carried.class, carried.flow_label),
                segments,
            );
        }
        Ok(out)
    }

    /// What becomes of a frame that was made for this way.
    #[inline(always)]
    pub fn outcome(&self) -> Outcome {
        match self.mac {
            Ok(_) => Ok(self.interface.port),
            Err(address) => Err(Verdict::Host(HostTask::Resolve(NeighborKey {
                interface: self.interface.id,
                address,
            }))),
        }
    }
}

#[inline(always)]
fn ether_type(v6: bool) -> u16 {
    if v6 { ethernet::IPV6 } else { ethernet::IPV4 }
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// The hop for the packet's flow, among those whose link is up.
    #[inline(always)]
    pub(super) fn pick(
        &mut self,
        hops: &'a [Hop],
        packet: &P,
        meta: &PacketMeta,
    ) -> Option<&'a Hop> {
        match hops {
            [] | [_] => hops.first(),
            _ => self.spread(hops.iter(), packet, meta),
        }
    }

    #[inline(never)]
    fn spread(
        &mut self,
        hops: impl Iterator<Item = &'a Hop> + Clone,
        packet: &P,
        meta: &PacketMeta,
    ) -> Option<&'a Hop> {
        let links = &self.view.tables.links;
        let is_up = |hop: &&Hop| links.port(links.interface(hop.interface).port).is_up();
        let hash = self.flow_hash(packet, meta);
        let nth = |count: usize, hash: u32| ((u64::from(hash) * count as u64) >> 32) as usize;
        let usual = hops.clone().nth(nth(hops.clone().count(), hash))?;
        // Only the flows of a link that is down move.
        let mut up = hops.filter(is_up);
        Some(usual)
            .filter(is_up)
            .or_else(|| up.nth(nth(up.clone().count(), hash << 16)))
            .or(Some(usual))
    }

    #[inline(always)]
    pub(super) fn way_to(&mut self, neighbor: &Neighbor) -> Way<'a> {
        let mac = neighbor
            .trusted_mac()
            .map_or_else(|| self.doubted_mac(neighbor), Ok);
        Way::new(
            self.view.tables.links.interface(neighbor.key.interface),
            mac,
        )
    }

    #[cold]
    fn doubted_mac(&mut self, neighbor: &Neighbor) -> Result<Mac, IpAddr> {
        let mac = neighbor.mac().ok_or(neighbor.key.address)?;
        if self.tell_host(HostNotice::Stale(neighbor.key)) {
            neighbor.set_trusted(true);
        }
        Ok(mac)
    }

    #[inline(always)]
    pub(super) fn way_by(&mut self, hop: &Hop, destination: IpAddr) -> Way<'a> {
        match &hop.neighbor {
            Some(neighbor) => self.way_to(neighbor),
            None => self.way_on_link(NeighborKey {
                interface: hop.interface,
                address: destination,
            }),
        }
    }

    #[inline(never)]
    fn way_on_link(&mut self, key: NeighborKey) -> Way<'a> {
        match self.view.tables.neighbors.find(self.view.guard, key) {
            Some(neighbor) => self.way_to(neighbor),
            None => Way::new(
                self.view.tables.links.interface(key.interface),
                Err(key.address),
            ),
        }
    }

    /// Resolves a next hop that says more than "follow the routes".
    #[inline(never)]
    pub(super) fn steer(
        &mut self,
        next_hop: &'a NextHop,
        instance: InstanceId,
        destination: IpAddr,
        packet: &P,
        meta: &PacketMeta,
    ) -> Option<Way<'a>> {
        let target = next_hop.target(destination);
        let hops = self.view.network.hops(instance, target).iter();
        let hop = self.spread(
            hops.filter(|hop| next_hop.interface.is_none_or(|id| id == hop.interface)),
            packet,
            meta,
        );
        let interface = next_hop.interface.or(hop.map(|hop| hop.interface))?;
        let way = match (next_hop.mac, hop) {
            (Some(mac), _) => Way::new(self.view.tables.links.interface(interface), Ok(mac)),
            (None, Some(hop)) => self.way_by(hop, target),
            (None, None) => self.way_on_link(NeighborKey {
                interface,
                address: target,
            }),
        };
        Some(Way {
            steering: next_hop.steering.as_ref(),
            ..way
        })
    }
}
