//! Sending a packet into a tunnel.

use pipeline_spec::{DropReason, GTPU_PORT, NextHop, PMIP_UDP_PORT, TunnelFormat};

use super::Pass;
use super::framing::{Carried, Way};
use super::route::check_ttl;
use crate::job::{Flags, Outcome, PacketMeta, Verdict};
use crate::tables::directory::SessionRef;
use crate::tables::path::{Path, PathId};
use crate::tables::record::{Rule, Tunnel};
use crate::tally::Tally;
use crate::wire::checksum::Sum;
use crate::wire::gtpu::{self, Relayed};
use crate::wire::icmp::Problem;
use crate::wire::ip::{self, Header};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::transport::udp_header;
use crate::wire::{Writer, gre, tunnel_header_length};
use crate::{Packet, Ports};

/// Everything about the tunnel that one packet goes into.
#[derive(Clone, Copy)]
pub(super) struct Encapsulation<'a> {
    pub path: &'a Path,
    pub format: TunnelFormat,
    /// The next sequence number.
    pub sequence: Option<&'a Tally>,
    pub mtu: u16,
    pub dscp: Option<u8>,
    /// Replaces the path's.
    pub next_hop: Option<&'a NextHop>,
    /// The GTP-U message type.
    pub message: u8,
    pub relayed: Option<&'a Relayed>,
}

/// What the outer headers take from the payload.
#[derive(Clone, Copy)]
pub(super) struct Payload {
    pub v6: bool,
    pub class: u8,
    pub dont_fragment: bool,
}

impl<'a> Encapsulation<'a> {
    #[inline(always)]
    pub fn new(path: &'a Path, format: TunnelFormat) -> Self {
        Self {
            path,
            format,
            sequence: None,
            mtu: u16::MAX,
            dscp: None,
            next_hop: None,
            message: gtpu::G_PDU,
            relayed: None,
        }
    }

    #[inline(always)]
    fn options(&self, sequence: u64) -> gtpu::Options<'a> {
        let container = match self.format {
            TunnelFormat::Gtpu { container, .. } => container,
            _ => None,
        };
        gtpu::Options {
            sequence: self.sequence.map(|_| sequence as u16),
            container,
            relayed: self.relayed,
        }
    }

    /// The length of the outer headers, from IP on.
    #[inline(always)]
    pub fn overhead(&self) -> usize {
        self.path.header_length() + tunnel_header_length(self.format, self.relayed)
    }

    /// The largest outer packet.
    #[inline(always)]
    pub fn outer_mtu(&self, way: &Way<'_>) -> usize {
        way.mtu().min(self.mtu.min(self.path.mtu()).into())
    }
}

/// The fields that are chosen for each outer packet.
#[derive(Clone, Copy)]
pub(super) struct Stamped {
    pub carried: Carried,
    id: u16,
    source_port: u16,
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline(always)]
    pub(super) fn encapsulation(
        &self,
        entry: SessionRef<'a>,
        rule: &Rule,
        tunnel: &Tunnel,
    ) -> Result<Encapsulation<'a>, DropReason> {
        let path = self
            .view
            .path(PathId(entry.record.operand(tunnel.path)))
            .ok_or(DropReason::NoRoute)?;
        let format = tunnel.format.with_id(entry.record.operand(tunnel.id));
        let sequence = tunnel.sequence.map(|place| self.word(entry, place));
        Ok(Encapsulation {
            sequence,
            mtu: rule.mtu,
            ..Encapsulation::new(path, format)
        })
    }

    #[inline]
    pub(super) fn tunnel_way(
        &mut self,
        tunnel: &Encapsulation<'a>,
        packet: &P,
        meta: &PacketMeta,
    ) -> Option<Way<'a>> {
        let (path, key) = (tunnel.path, &tunnel.path.key);
        let mut way = if path.steered || tunnel.next_hop.is_some() {
            path.source?;
            self.steer(
                tunnel.next_hop.unwrap_or(&key.next_hop),
                key.instance,
                key.destination,
                packet,
                meta,
            )?
        } else {
            let hop = self.pick(&path.hops, packet, meta)?;
            self.way_to(hop.neighbor.as_deref()?)
        };
        way.stamp = self
            .view
            .slices
            .stamp(way.interface.port, meta.ticket.slice)
            .and_then(|stamp| stamp.label.as_ref());
        Some(way)
    }

    #[inline]
    pub(super) fn send_tunnelled<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        tunnel: &Encapsulation<'a>,
    ) -> Outcome {
        let way = self.tunnel_way(tunnel, packet, meta);
        let way = way.ok_or_else(|| Verdict::icmp(DropReason::NoRoute, Problem::NoRoute))?;
        let header = H::view_mut(meta.ip.of_mut(packet.bytes_mut())?)?;
        let is_hop = !meta.flags.intersects(Flags::GENERATED | Flags::COPY);
        check_ttl(header, is_hop)?;
        // The outer packet may be fragmented on its way if the inner one may (RFC 2003 §3.1).
        let dont_fragment = header.must_stay_whole() && !self.view.tables.settings.fragment_outer;
        let payload = Payload {
            v6: H::V6,
            class: header.class(),
            dont_fragment,
        };
        if meta.ip.length() + tunnel.overhead() > tunnel.outer_mtu(&way) {
            return self.send_oversized::<H>(packet, meta, *tunnel, way, payload, is_hop);
        }
        if is_hop {
            header.decrement_ttl();
        }
        self.wrap(packet, meta, tunnel, &way, payload)
    }

    /// Makes the frame for a payload that fits.
    #[inline]
    pub(super) fn wrap(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        tunnel: &Encapsulation<'_>,
        way: &Way<'_>,
        payload: Payload,
    ) -> Outcome {
        let stamped = self.stamp(packet, meta, tunnel, way, payload);
        let length = meta.ip.length();
        let Writer(outer) = way.frame(packet, meta, tunnel.overhead(), stamped.carried)?;
        let offload = tunnel.path.v6 && way.is_direct() && way.interface.udp6_offload;
        if write_outer(outer, tunnel, payload, stamped, length, offload) {
            packet.offload_udp6_checksum(way.interface.header_length());
        }
        way.outcome()
    }

    #[inline]
    pub(super) fn stamp(
        &mut self,
        packet: &P,
        meta: &PacketMeta,
        tunnel: &Encapsulation<'_>,
        way: &Way<'_>,
        payload: Payload,
    ) -> Stamped {
        let (mut source_port, mut flow_label) = (GTPU_PORT, 0);
        if self.view.tables.settings.flow_source_port && tunnel.message == gtpu::G_PDU {
            let hash = self.flow_hash(packet, meta);
            (source_port, flow_label) = (0xc000 | hash as u16, hash >> 12);
        }
        let stamp = self
            .view
            .slices
            .stamp(way.interface.port, meta.ticket.slice);
        if let Some(slice) = stamp.and_then(|stamp| stamp.flow_label) {
            flow_label = flow_label & !slice.mask | slice.value & slice.mask;
        }
        // ECN is copied to the outer header (RFC 6040 §4.1).
        let class = tunnel
            .dscp
            .map_or(payload.class, |dscp| dscp << 2 | payload.class & ip::ECN);
        let carried = Carried {
            v6: tunnel.path.v6,
            class,
            ttl: ip::HOP_LIMIT,
            flow_label,
        };
        Stamped {
            carried,
            id: self.next_packet_id() as u16,
            source_port,
        }
    }

    #[inline(always)]
    pub(super) fn next_packet_id(&mut self) -> u32 {
        self.state.packet_id = self.state.packet_id.wrapping_add(1);
        self.state.packet_id
    }
}

/// Writes the outer headers at the start of `outer`, which ends with `length` bytes of payload.
/// Says whether it has left the UDP checksum for the device to finish.
#[inline]
pub(super) fn write_outer(
    outer: &mut [u8],
    tunnel: &Encapsulation<'_>,
    payload: Payload,
    stamped: Stamped,
    length: usize,
    offload: bool,
) -> bool {
    let path = tunnel.path;
    let protocol = match tunnel.format {
        TunnelFormat::Gtpu { .. } | TunnelFormat::Udp { .. } => ip::UDP,
        TunnelFormat::Gre { .. } => ip::GRE,
        TunnelFormat::IpInIp if payload.v6 => Ipv6::IN_IP,
        TunnelFormat::IpInIp => Ipv4::IN_IP,
    };
    let Carried {
        class, flow_label, ..
    } = stamped.carried;
    let rest = if path.v6 {
        path.write_v6(outer, protocol, class, flow_label)
    } else {
        path.write_v4(outer, protocol, class, stamped.id, payload.dont_fragment)
    };
    let mut out = Writer(rest.unwrap_or_default());
    let sequence = tunnel.sequence.map_or(0, |next| {
        next.add(1);
        next.get().wrapping_sub(1)
    });
    match tunnel.format {
        TunnelFormat::Gtpu { teid, port, .. } => {
            let options = tunnel.options(sequence);
            out.put(udp_header(
                stamped.source_port,
                port,
                options.header_length() + length,
            ));
            options.write(&mut out, tunnel.message, teid.0, length);
        }
        TunnelFormat::Udp { port } => out.put(udp_header(PMIP_UDP_PORT, port, length)),
        TunnelFormat::Gre { key, .. } => {
            let ether_type = if payload.v6 {
                Ipv6::ETHER_TYPE
            } else {
                Ipv4::ETHER_TYPE
            };
            gre::write(
                &mut out,
                ether_type,
                key,
                tunnel.sequence.map(|_| sequence as u32),
            );
        }
        TunnelFormat::IpInIp => {}
    }
    if !path.v6 || protocol != ip::UDP {
        return false;
    }
    write_udp6_checksum(&mut outer[Ipv6::LEN..], path.address_sum, offload);
    offload
}

#[inline(never)]
fn write_udp6_checksum(datagram: &mut [u8], addresses: Sum, offload: bool) {
    let pseudo = addresses.word(ip::UDP.into()).word(datagram.len() as u16);
    let checksum = if offload {
        pseudo.folded()
    } else {
        pseudo.long(datagram).udp_checksum()
    };
    datagram[6..8].copy_from_slice(&checksum);
}
