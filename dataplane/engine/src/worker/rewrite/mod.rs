//! The rewrite stage: it lowers the TTL, strips a tunnel or adds one, and writes the link header.
//!
//! Most packets get their headers from templates, in one straight loop for each type of tunnel and
//! pair of IP versions. [`fields`] writes the rest.

mod fields;
mod fragments;
mod link;

use pipeline_spec::DropReason;

pub(super) use self::fields::Encapsulation;
pub(super) use self::fragments::{Cut, send_fragments};
pub(super) use self::link::link_header;
use super::flows;
use super::mask::{Mask, require};
use super::vector::{Slot, Vector, by_families, each};
use crate::Packet;
use crate::tables::path::Path;
use crate::tables::rule::needs;
use crate::wire::ip::{self, Header, by_family};
use crate::wire::tunnel::{self, Patch, by_encapsulation};
use crate::wire::{ethernet, rewrite};

/// Numbers the outer IPv4 packets and the IPv6 fragments that a worker makes.
#[derive(Clone, Copy)]
pub(super) struct PacketIds(u32);

impl PacketIds {
    pub fn new(worker: usize) -> Self {
        // Far apart, so that two workers seldom give one peer the same id at the same time.
        Self((worker as u32).wrapping_mul(0x9e37_79b9))
    }

    #[inline(always)]
    fn next(&mut self) -> u32 {
        self.0 = self.0.wrapping_add(1);
        self.0
    }
}

#[inline]
pub(super) fn run<'a, P: Packet>(vector: &mut Vector<'a, P>, ids: &mut PacketIds) {
    let cx = vector.cx;
    let by_fields = vector.needs.having(needs::FIELDS, vector.live);
    let tunnelled = vector.needs.having(needs::TUNNEL, vector.live & !by_fields);
    let plain = vector.live & !by_fields & !tunnelled;
    let settings = &cx.view.tables.settings;
    if settings.flow_source_port && tunnelled != 0 {
        follow_flows(vector, tunnelled);
    }

    let mut oversized = by_families!(vector.v6, plain, |H, own| send_plain::<H, P>(vector, own));
    let mut left = tunnelled;
    while let Some((tag, group)) = vector.formats.take_group(&mut left) {
        oversized |= by_encapsulation!(tag / 2, |T| by_family!(tag % 2 == 1, |O| {
            by_families!(vector.v6, group, |H, own| encapsulate::<O, T, H, P>(
                vector, own, ids
            ))
        }));
    }
    vector.divert_all(oversized, DropReason::Oversized.into());
    vector.try_each(vector.remarked & tunnelled & vector.live, |current| {
        let (slot, dscp) = (current.slot, current.details.dscp.unwrap_or(0));
        slot.class = dscp << 2 | slot.class & ip::ECN;
        let outer = &mut current.packet.bytes_mut()[slot.link.header_length()..];
        Ok(rewrite::set_dscp(outer, dscp)?)
    });
    if by_fields != 0 {
        fields::run(vector, ids, by_fields);
    }
}

/// Takes the outer source port and flow label from the user's flow, so that routers spread flows.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn follow_flows<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) {
    flows::hash_each(vector, mask);
    each!(vector, mask, |at, _, slot| {
        follow_flow(slot, vector.flows.hashes[at]);
        Some(())
    });
}

#[inline(always)]
fn follow_flow(slot: &mut Slot<'_>, hash: u32) {
    (slot.source_port, slot.flow_label) = (0xc000 | hash as u16, hash >> 12);
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn send_plain<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    each!(vector, mask, |_, packet, slot| {
        let (start, length, link) = (slot.meta.ip.start(), slot.meta.ip.length(), slot.link);
        let (link, mac) = (*link, slot.mac);
        require(length >= H::LEN)?;
        let frame = packet.reframe(start, length, link.header_length())?;
        slot.meta.ticket.length = frame.len() as u16;
        let (link_header, user) = frame.split_at_mut_checked(link.header_length())?;
        let header = H::view_mut(user).ok()?;
        slot.class = header.class();
        header.decrement_ttl();
        link.write(link_header, mac, H::ETHER_TYPE)
    })
}

/// Puts packets of the family `H` into tunnels of the type `T` over the family `O`.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn encapsulate<O: Header, T: tunnel::Encapsulation, H: Header, P: Packet>(
    vector: &mut Vector<'_, P>,
    mask: Mask,
    ids: &mut PacketIds,
) -> Mask {
    let (copies_df, mut own_ids) = (!vector.cx.view.tables.settings.fragment_outer, *ids);
    let oversized = each!(vector, mask, |_, packet, slot| {
        let (start, length, tunnel) = (
            slot.meta.ip.start(),
            slot.meta.ip.length(),
            &slot.rule.tunnel,
        );
        let front = O::LEN + T::SHORTEST + usize::from(tunnel.template.options);
        let (link, link_length) = (slot.link, slot.link.header_length());
        require(length >= H::LEN)?;
        let frame = packet.reframe(start, length, link_length + front)?;
        slot.meta.ticket.length = frame.len() as u16;
        let (link_header, outer) = frame.split_at_mut_checked(link_length)?;
        let (headers, user) = outer.split_at_mut_checked(front)?;
        // The user's header is read before anything near it is written, which would stall the read.
        let user = H::view_mut(user).ok()?;
        let (class, must_stay_whole) = (tunnel.class_of(user.class()), user.must_stay_whole());
        user.decrement_ttl();
        slot.class = class;
        link.write(link_header, slot.mac, O::ETHER_TYPE)?;

        T::patch(
            &tunnel.template,
            &mut headers[O::LEN..],
            patch(slot, H::V6, length),
        )?;

        let header = OuterHeader {
            protocol: T::PROTOCOL.unwrap_or(H::IN_IP),
            class,
            flow_label: slot.flow_label,
            id: own_ids.next() as u16,
            // The outer packet may be fragmented on its way if the inner one may (RFC 2003 §3.1).
            dont_fragment: must_stay_whole & copies_df,
        };
        if header.write::<O>(slot.path, outer, link.udp6_offload)? {
            packet.offload_udp6_checksum(link_length);
        }
        Some(())
    });
    *ids = own_ids;
    oversized
}

#[inline(always)]
fn patch(slot: &Slot<'_>, v6: bool, payload: usize) -> Patch {
    Patch {
        id: slot.tunnel_id,
        source_port: slot.source_port,
        ether_type: ethernet::of_family(v6),
        payload,
    }
}

/// The fields of an outer IP header that its path does not give.
#[derive(Clone, Copy)]
struct OuterHeader {
    protocol: u8,
    class: u8,
    flow_label: u32,
    id: u16,
    dont_fragment: bool,
}

impl OuterHeader {
    /// Writes it at the start of `packet`, whose rest is finished, and sums UDP over IPv6. Says
    /// whether it has left that sum for the device to finish, which it does if `may_offload`.
    #[inline(always)]
    fn write<O: Header>(self, path: &Path, packet: &mut [u8], may_offload: bool) -> Option<bool> {
        if !O::V6 {
            path.write_v4(
                packet,
                self.protocol,
                self.class,
                self.id,
                self.dont_fragment,
            )?;
            return Some(false);
        }
        let datagram = path.write_v6(packet, self.protocol, self.class, self.flow_label)?;
        if self.protocol != ip::UDP {
            return Some(false);
        }
        let pseudo = path.address_sum.word(ip::UDP.into());
        let pseudo = pseudo.word(datagram.len() as u16);
        let checksum = match may_offload {
            true => pseudo.folded(),
            false => pseudo.long(datagram).udp_checksum(),
        };
        datagram.get_mut(6..8)?.copy_from_slice(&checksum);
        Some(may_offload)
    }
}
