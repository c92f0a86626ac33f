//! Packets that do not fit, and keeping TCP from sending them.

use pipeline_spec::{Check, DropReason, Generated};

use super::Pass;
use super::encapsulate::{Encapsulation, Payload, write_outer};
use super::framing::{Carried, Way};
use super::route::too_big;
use crate::job::{Extent, Outcome, PacketMeta, Verdict};
use crate::tables::directory::{IngressKey, Kind, SessionRef};
use crate::tables::record::{Action, Rule};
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
        meta: &mut PacketMeta,
        tunnel: Encapsulation<'a>,
        way: Way<'a>,
        payload: Payload,
        is_hop: bool,
    ) -> Outcome {
        let room = tunnel.outer_mtu(&way).saturating_sub(tunnel.overhead());
        let header = H::view_mut(meta.ip.of_mut(packet.bytes_mut())?)?;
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
            return self.wrap_in_fragments(packet, meta, &tunnel, way, payload);
        }
        self.cut::<H>(packet, meta, room, |pass, piece, meta| {
            pass.wrap(piece, meta, &tunnel, &way, payload)
        })
    }

    /// Encapsulates the payload whole, and fragments the outer packet.
    #[cold]
    pub(super) fn wrap_in_fragments(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        tunnel: &Encapsulation<'_>,
        way: Way<'a>,
        payload: Payload,
    ) -> Outcome {
        let stamped = self.stamp(packet, meta, tunnel, &way, payload);
        let (length, total) = (meta.ip.length(), meta.ip.length() + tunnel.overhead());
        if total > u16::MAX.into() {
            return Err(DropReason::TooBig.into());
        }
        let outer = packet
            .reframe(meta.ip.start(), length, total - length)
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
        meta.ip = Extent::new(0, total, tunnel.path.v6);
        by_family!(meta.ip.v6, |H| self.send_in_fragments::<H>(
            packet,
            meta,
            way,
            tunnel.outer_mtu(&way),
            stamped.carried
        ))
    }

    #[cold]
    pub(super) fn send_in_fragments<H: Header>(
        &mut self,
        packet: &P,
        meta: &PacketMeta,
        way: Way<'a>,
        mtu: usize,
        carried: Carried,
    ) -> Outcome {
        self.cut::<H>(packet, meta, mtu, |_, piece, meta| {
            way.frame(piece, meta, 0, carried)?;
            way.outcome()
        })
    }

    fn cut<H: Header>(
        &mut self,
        packet: &P,
        meta: &PacketMeta,
        mtu: usize,
        send: impl Fn(&mut Self, &mut P, &mut PacketMeta) -> Outcome,
    ) -> Outcome {
        let cutter = Cutter::new::<H>(meta.ip.of(packet.bytes())?, mtu, self.next_packet_id())?;
        for number in 0..cutter.count() {
            // The first fragment stands for the packet. After a loss the rest are of no use.
            let mut piece = match number {
                0 => self
                    .io
                    .allocate(cutter.length(0))
                    .ok_or(DropReason::NoBuffer)?,
                _ => self
                    .make(Generated::Fragment, cutter.length(number))
                    .ok_or(Verdict::Done)?,
            };
            let mut meta = PacketMeta {
                ip: Extent::new(0, cutter.length(number), H::V6),
                ..*meta
            };
            let written = cutter.write(number, piece.bytes_mut());
            let outcome = written
                .map_err(Verdict::from)
                .and_then(|()| send(self, &mut piece, &mut meta));
            self.dispatch(piece, &mut meta, Verdict::after(outcome));
        }
        Err(Verdict::Done)
    }

    /// Lowers a SYN's MSS to what the session's tunnels carry, whichever way the SYN goes.
    #[cold]
    pub(super) fn clamp_mss<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &PacketMeta,
        entry: SessionRef<'a>,
        rule: &Rule,
        offset: usize,
    ) -> Result<(), DropReason> {
        if !self.view.tables.settings.clamp_mss || matches!(rule.action, Action::Buffer { .. }) {
            return Ok(());
        }
        let mut mtus = [self.inner_mtu(packet, meta, entry), None, None];
        if !meta.ingress.is(Kind::Plain) {
            let link = self
                .view
                .tables
                .links
                .interface(meta.interface)
                .mtu
                .min(rule.mtu);
            mtus[1] =
                Some(usize::from(link).saturating_sub(meta.ip.start() - meta.outer.ip.start()));
            // The tunnel that carries the answers is in the entry for the UE's plain packets.
            let header = H::view(meta.ip.of(packet.bytes())?)?;
            let (side, address) = match rule.check {
                Check::Destination => (Check::Source, header.destination()),
                Check::Source | Check::Nothing => (Check::Destination, header.source()),
            };
            let answers =
                self.view
                    .find_by_address::<H>(IngressKey::plain(meta.instance, side), 0, address);
            mtus[2] = answers.and_then(|entry| self.inner_mtu(packet, meta, entry));
        }
        if let Some(mtu) = mtus.into_iter().flatten().min() {
            let limit = mtu.saturating_sub(H::LEN + transport::TCP_LEN).max(1) as u16;
            transport::clamp_mss(&mut meta.ip.of_mut(packet.bytes_mut())?[offset..], limit);
        }
        Ok(())
    }

    /// The largest packet that all of the tunnels that an entry sends into can carry.
    fn inner_mtu(&mut self, packet: &P, meta: &PacketMeta, entry: SessionRef<'a>) -> Option<usize> {
        let tunnels = entry.record.tunnels().filter(|(rule, ..)| !rule.relay);
        let mtus = tunnels.filter_map(|(rule, tunnel, _)| {
            let tunnel = self.encapsulation(entry, rule, tunnel).ok()?;
            let mut meta = *meta;
            meta.ticket.slice = rule.marking.slice.unwrap_or(meta.ticket.slice);
            let way = self.tunnel_way(&tunnel, packet, &meta)?;
            Some(tunnel.outer_mtu(&way).saturating_sub(tunnel.overhead()))
        });
        mtus.min()
    }
}
