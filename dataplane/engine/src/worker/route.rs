//! Sending a packet as plain IP.

use pipeline_spec::{DropReason, NextHop};

use super::Pass;
use super::framing::{Carried, Way};
use crate::job::{Flags, Outcome, PacketMeta, Verdict};
use crate::tables::network::{Hop, Route};
use crate::wire::icmp::Problem;
use crate::wire::ip::{Header, by_family};
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Routes a packet that belongs to no session.
    pub(super) fn transit(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Outcome {
        by_family!(meta.ip.v6, |H| self.transit_family::<H>(packet, meta))
    }

    fn transit_family<H: Header>(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Outcome {
        if meta.flags.contains(Flags::UNKNOWN_LABEL) {
            return Err(DropReason::UnknownLabel.into());
        }
        let destination = H::view(meta.ip.of(packet.bytes())?)?.destination();
        let permitted = meta.flags.intersects(Flags::PERMITTED | Flags::GENERATED);
        match self.view.network.route(meta.instance, H::V6, destination) {
            Some(Route::Via { hops, transit }) if *transit || permitted => {
                self.police(packet, meta)?;
                self.send_routed::<H>(packet, meta, hops, true)
            }
            Some(Route::Local | Route::Martian) => Err(DropReason::Martian.into()),
            None if permitted => Err(Verdict::icmp(DropReason::NoRoute, Problem::NoRoute)),
            _ => Err(DropReason::NoContext.into()),
        }
    }

    #[inline]
    pub(super) fn send_routed<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        hops: &'a [Hop],
        is_hop: bool,
    ) -> Outcome {
        let hop = self.pick(hops, packet, meta).ok_or(DropReason::NoRoute)?;
        let destination = H::view(meta.ip.of(packet.bytes())?)?.destination();
        let way = self.way_by(hop, H::address(destination));
        self.send_plain::<H>(packet, meta, &way, is_hop)
    }

    #[inline(never)]
    pub(super) fn send_steered<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        next_hop: &'a NextHop,
    ) -> Outcome {
        let destination = H::address(H::view(meta.ip.of(packet.bytes())?)?.destination());
        let way = self.steer(next_hop, meta.instance, destination, packet, meta);
        let way = way.ok_or_else(|| Verdict::icmp(DropReason::NoRoute, Problem::NoRoute))?;
        self.send_plain::<H>(packet, meta, &way, true)
    }

    #[inline]
    fn send_plain<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        way: &Way<'a>,
        is_hop: bool,
    ) -> Outcome {
        let header = H::view_mut(meta.ip.of_mut(packet.bytes_mut())?)?;
        let is_hop = is_hop && !meta.flags.intersects(Flags::GENERATED | Flags::COPY);
        check_ttl(header, is_hop)?;
        let fits = meta.ip.length() <= way.mtu();
        if !fits && !header.may_fragment() && !meta.flags.contains(Flags::GENERATED) {
            return Err(too_big(way.mtu()));
        }
        if is_hop {
            header.decrement_ttl();
        }
        let carried = Carried {
            v6: H::V6,
            class: header.class(),
            ttl: header.ttl(),
            flow_label: header.flow_label(),
        };
        if !fits {
            return self.send_in_fragments::<H>(packet, meta, *way, way.mtu(), carried);
        }
        way.frame(packet, meta, 0, carried)?;
        way.outcome()
    }
}

#[inline(always)]
pub(super) fn check_ttl(header: &impl Header, is_hop: bool) -> Result<(), Verdict> {
    if header.ttl() <= 1 && is_hop {
        Err(Verdict::icmp(DropReason::TtlExpired, Problem::TimeExceeded))
    } else {
        Ok(())
    }
}

pub(super) fn too_big(mtu: usize) -> Verdict {
    Verdict::icmp(DropReason::TooBig, Problem::TooBig { mtu: mtu as u16 })
}
