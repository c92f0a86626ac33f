//! Sending a packet as plain IP.

use pipeline_spec::{DropReason, NextHop};

use super::Pass;
use super::framing::{Carried, Way};
use crate::job::{Flags, Item, Next, Outcome};
use crate::tables::network::{Hop, Route};
use crate::wire::icmp::Problem;
use crate::wire::ip::{Header, by_family};
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Routes a packet that belongs to no session.
    pub(super) fn transit(&mut self, packet: &mut P, item: &mut Item) -> Outcome {
        by_family!(item.ip.v6, |H| self.transit_family::<H>(packet, item))
    }

    fn transit_family<H: Header>(&mut self, packet: &mut P, item: &mut Item) -> Outcome {
        if item.flags.contains(Flags::UNKNOWN_LABEL) {
            return Err(DropReason::UnknownLabel.into());
        }
        let destination = H::view(item.ip.of(packet.bytes())?)?.destination();
        let permitted = item.flags.intersects(Flags::PERMITTED | Flags::GENERATED);
        match self.view.network.route(item.instance, H::V6, destination) {
            Some(Route::Via { hops, transit }) if *transit || permitted => {
                self.police(packet, item)?;
                self.send_routed::<H>(packet, item, hops, true)
            }
            Some(Route::Local | Route::Martian) => Err(DropReason::Martian.into()),
            None if permitted => Err(Next::icmp(DropReason::NoRoute, Problem::NoRoute)),
            _ => Err(DropReason::NoContext.into()),
        }
    }

    #[inline]
    pub(super) fn send_routed<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        hops: &'a [Hop],
        is_hop: bool,
    ) -> Outcome {
        let hop = self.pick(hops, packet, item).ok_or(DropReason::NoRoute)?;
        let destination = H::view(item.ip.of(packet.bytes())?)?.destination();
        let way = self.way_by(hop, H::address(destination));
        self.send_plain::<H>(packet, item, &way, is_hop)
    }

    #[inline(never)]
    pub(super) fn send_steered<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        next_hop: &'a NextHop,
    ) -> Outcome {
        let destination = H::address(H::view(item.ip.of(packet.bytes())?)?.destination());
        let way = self.steer(next_hop, item.instance, destination, packet, item);
        let way = way.ok_or_else(|| Next::icmp(DropReason::NoRoute, Problem::NoRoute))?;
        self.send_plain::<H>(packet, item, &way, true)
    }

    #[inline]
    fn send_plain<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        way: &Way<'a>,
        is_hop: bool,
    ) -> Outcome {
        let header = H::view_mut(item.ip.of_mut(packet.bytes_mut())?)?;
        let is_hop = is_hop && !item.flags.intersects(Flags::GENERATED | Flags::COPY);
        check_ttl(header, is_hop)?;
        let fits = item.ip.length() <= way.mtu();
        if !fits && !header.may_fragment() && !item.flags.contains(Flags::GENERATED) {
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
            return self.send_in_fragments::<H>(packet, item, *way, way.mtu(), carried);
        }
        way.frame(packet, item, 0, carried)?;
        way.outcome()
    }
}

#[inline(always)]
pub(super) fn check_ttl(header: &impl Header, is_hop: bool) -> Result<(), Next> {
    if header.ttl() <= 1 && is_hop {
        Err(Next::icmp(DropReason::TtlExpired, Problem::TimeExceeded))
    } else {
        Ok(())
    }
}

pub(super) fn too_big(mtu: usize) -> Next {
    Next::icmp(DropReason::TooBig, Problem::TooBig { mtu: mtu as u16 })
}
