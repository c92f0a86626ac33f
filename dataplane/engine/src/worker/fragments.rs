//! Packets that do not fit, and keeping TCP from sending them.

use pipeline_spec::{Check, DropReason, Generated};

use super::Pass;
use super::encapsulate::{Encapsulation, Payload, write_outer};
use super::framing::{Carried, Way};
use super::route::too_big;
use crate::job::{Extent, Item, Next, Outcome};
use crate::tables::directory::{Door, Kind, Lane};
use crate::tables::program::{Action, Rule};
use crate::wire::fragment::Cutter;
use crate::wire::ip::{self, Header, by_family};
use crate::wire::transport;
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Deals with a user's packet that does not fit its tunnel.
    #[cold]
    pub(super) fn send_oversized<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        tunnel: Encapsulation<'a>,
        way: Way<'a>,
        payload: Payload,
        is_hop: bool,
    ) -> Outcome {
        let room = tunnel.outer_mtu(&way).saturating_sub(tunnel.overhead());
        let header = H::view_mut(item.ip.of_mut(packet.bytes_mut())?)?;
        if is_hop {
            if payload.dont_fragment {
                return Err(too_big(if H::V6 {
                    room.max(ip::IPV6_MIN_MTU)
                } else {
                    room
                }));
            }
            header.decrement_ttl();
        }
        if !header.may_fragment() || self.view.tables.settings.fragment_outer {
            return self.wrap_in_fragments(packet, item, &tunnel, way, payload);
        }
        self.cut::<H>(packet, item, room, |pass, piece, item| {
            pass.wrap(piece, item, &tunnel, &way, payload)
        })
    }

    /// Encapsulates the payload whole, and fragments the outer packet.
    #[cold]
    pub(super) fn wrap_in_fragments(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        tunnel: &Encapsulation<'_>,
        way: Way<'a>,
        payload: Payload,
    ) -> Outcome {
        let stamped = self.stamp(packet, item, tunnel, &way, payload);
        let (length, total) = (item.ip.length(), item.ip.length() + tunnel.overhead());
        if total > u16::MAX.into() {
            return Err(DropReason::TooBig.into());
        }
        let outer = packet
            .reframe(item.ip.start(), length, total - length)
            .ok_or(DropReason::Oversized)?;
        write_outer(
            outer,
            tunnel,
            Payload {
                dont_fragment: false,
                ..payload
            },
            stamped,
            length,
            false,
        );
        item.ip = Extent::new(0, total, tunnel.path.v6);
        by_family!(item.ip.v6, |H| self.send_in_fragments::<H>(
            packet,
            item,
            way,
            tunnel.outer_mtu(&way),
            stamped.carried
        ))
    }

    #[cold]
    pub(super) fn send_in_fragments<H: Header>(
        &mut self,
        packet: &P,
        item: &Item,
        way: Way<'a>,
        mtu: usize,
        carried: Carried,
    ) -> Outcome {
        self.cut::<H>(packet, item, mtu, |_, piece, item| {
            way.frame(piece, item, 0, carried)?;
            way.outcome()
        })
    }

    fn cut<H: Header>(
        &mut self,
        packet: &P,
        item: &Item,
        mtu: usize,
        send: impl Fn(&mut Self, &mut P, &mut Item) -> Outcome,
    ) -> Outcome {
        let cutter = Cutter::new::<H>(item.ip.of(packet.bytes())?, mtu, self.next_packet_id())?;
        for number in 0..cutter.count() {
            // The first fragment stands for the packet. After a loss the rest are of no use.
            let mut piece = match number {
                0 => self
                    .io
                    .allocate(cutter.length(0))
                    .ok_or(DropReason::NoBuffer)?,
                _ => self
                    .make(Generated::Fragment, cutter.length(number))
                    .ok_or(Next::Done)?,
            };
            let mut item = Item {
                ip: Extent::new(0, cutter.length(number), H::V6),
                ..*item
            };
            let written = cutter.write(number, piece.bytes_mut());
            let outcome = written
                .map_err(Next::from)
                .and_then(|()| send(self, &mut piece, &mut item));
            self.dispatch(piece, &mut item, Next::after(outcome));
        }
        Err(Next::Done)
    }

    /// Lowers a SYN's MSS to what the session's tunnels carry, whichever way the SYN goes.
    #[cold]
    pub(super) fn clamp_mss<H: Header>(
        &mut self,
        packet: &mut P,
        item: &Item,
        lane: Lane<'a>,
        rule: &Rule,
        offset: usize,
    ) -> Result<(), DropReason> {
        if !self.view.tables.settings.clamp_mss || matches!(rule.action, Action::Buffer { .. }) {
            return Ok(());
        }
        let mut mtus = [self.inner_mtu(packet, item, lane), None, None];
        if !item.door.is(Kind::Plain) {
            let link = self
                .view
                .tables
                .links
                .interface(item.interface)
                .mtu
                .min(rule.mtu);
            mtus[1] =
                Some(usize::from(link).saturating_sub(item.ip.start() - item.outer.ip.start()));
            // The tunnel that carries the answers is in the lane for the UE's plain packets.
            let header = H::view(item.ip.of(packet.bytes())?)?;
            let (side, address) = match rule.check {
                Check::Destination => (Check::Source, header.destination()),
                Check::Source | Check::Nothing => (Check::Destination, header.source()),
            };
            let answers =
                self.view
                    .find_by_address::<H>(Door::plain(item.instance, side), 0, address);
            mtus[2] = answers.and_then(|lane| self.inner_mtu(packet, item, lane));
        }
        if let Some(mtu) = mtus.into_iter().flatten().min() {
            let limit = mtu.saturating_sub(H::LEN + transport::TCP_LEN).max(1) as u16;
            transport::clamp_mss(&mut item.ip.of_mut(packet.bytes_mut())?[offset..], limit);
        }
        Ok(())
    }

    /// The largest packet that all of the tunnels that a lane sends into can carry.
    fn inner_mtu(&mut self, packet: &P, item: &Item, lane: Lane<'a>) -> Option<usize> {
        let tunnels = lane.program.tunnels().filter(|(rule, ..)| !rule.relay);
        let mtus = tunnels.filter_map(|(rule, tunnel, _)| {
            let tunnel = self.encapsulation(lane, rule, tunnel).ok()?;
            let mut item = *item;
            item.ticket.slice = rule.marking.slice.unwrap_or(item.ticket.slice);
            let way = self.tunnel_way(&tunnel, packet, &item)?;
            Some(tunnel.outer_mtu(&way).saturating_sub(tunnel.overhead()))
        });
        mtus.min()
    }
}
