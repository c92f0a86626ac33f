//! Packets that arrive under MPLS labels or on an SRv6 path.

use pipeline_spec::DropReason;

use super::Pass;
use super::ingress::Admitted;
use super::session::take_ecn;
use crate::job::{Extent, Flags, Outcome, Outer, PacketMeta, Verdict};
use crate::tables::network::{Hop, Label};
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, by_family};
use crate::wire::ipv6::Ipv6;
use crate::wire::steering::{self, Entry};
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Sends the packet on by the label table, or takes its labels off. Under a label that is not
    /// in the table it may be for the node or a session, but is never passed on.
    pub(super) fn switch_labels(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Admitted {
        let stack = steering::label_stack(meta.ip.of(packet.bytes())?)?;
        meta.ticket.mpls_class = Some(Entry::read(stack[0]).class);
        meta.flags |= Flags::UNWRAPPED;
        // Slice selectors see the IP packet under the labels, even where those are only switched.
        if let Some(under) = meta.ip.of(packet.bytes())?.get(4 * stack.len()..)
            && let Ok(v6) = ip::is_v6(under)
        {
            by_family!(v6, |H| if H::validate(under, true).is_ok() {
                self.select_by_destination(H::view(under)?, meta);
            });
        }
        let mut exit = None;
        for entry in stack.iter().map(|&entry| Entry::read(entry)) {
            meta.ip = Extent::new(meta.ip.start() + 4, meta.ip.length() - 4, false);
            match self.view.network.label(entry.label) {
                Some(Label {
                    hop: Some(hop),
                    push,
                    ..
                }) => {
                    exit = Some((entry, push, hop));
                    break;
                }
                None if !steering::EXPLICIT_NULLS.contains(&entry.label) => {
                    meta.flags |= Flags::UNKNOWN_LABEL
                }
                _ => {}
            }
        }
        let is_unknown = meta.flags.contains(Flags::UNKNOWN_LABEL);
        match exit {
            Some(_) if is_unknown => Err(DropReason::UnknownLabel.into()),
            Some((entry, push, hop)) => Err(Verdict::after(
                self.send_labelled(packet, meta, entry, push, hop),
            )),
            None => {
                let v6 = ip::is_v6(meta.ip.of(packet.bytes())?);
                meta.ip.v6 = v6.map_err(|reason| {
                    if is_unknown {
                        DropReason::UnknownLabel
                    } else {
                        reason
                    }
                })?;
                Ok(())
            }
        }
    }

    /// `meta` points to what lay under `taken`.
    fn send_labelled(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        taken: Entry,
        push: &[u32],
        hop: &'a Hop,
    ) -> Outcome {
        let ttl = taken
            .ttl
            .checked_sub(1)
            .filter(|&ttl| ttl > 0)
            .ok_or(DropReason::TtlExpired)?;
        let rest = meta.ip.of_mut(packet.bytes_mut())?;
        let mut ether_type = ethernet::MPLS;
        meta.ticket.dscp = taken.class << 3;
        if taken.bottom
            && let Ok(v6) = ip::is_v6(rest)
        {
            by_family!(v6, |H| if let Ok(length) = H::validate(rest, true) {
                (meta.ticket.dscp, meta.ip.length) = (H::view(rest)?.class() >> 2, length as u16);
                ether_type = if push.is_empty() {
                    H::ETHER_TYPE
                } else {
                    ether_type
                };
            });
        }
        if push.is_empty() && ether_type == ethernet::MPLS {
            let top = rest
                .first_chunk_mut::<4>()
                .filter(|_| !taken.bottom)
                .ok_or(DropReason::NotIp)?;
            top[3] = top[3].min(ttl);
        }
        self.police_ticket(meta)?;
        let way = self.way_to(hop.neighbor.as_deref().ok_or(DropReason::NoRoute)?);
        if meta.ip.length() + 4 * push.len() > way.interface.mtu.into() {
            return Err(DropReason::TooBig.into());
        }
        let mut out = way.link_header(packet, meta, 4 * push.len(), ether_type)?;
        steering::write_labels(&mut out, push, taken.class, ttl, taken.bottom);
        way.outcome()
    }

    /// The End behaviour of RFC 8986 §4.1.
    pub(super) fn next_segment(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Outcome {
        meta.count_pass()?;
        let bytes = meta.ip.of_mut(packet.bytes_mut())?;
        let at = Ipv6::view(bytes)?
            .upper(bytes)?
            .routing
            .ok_or(DropReason::BadSegmentHeader)?;
        steering::next_segment(bytes, at.into())?;
        meta.flags |= Flags::UNWRAPPED;
        self.screen_again(packet, meta)?;
        Err(Verdict::Ip)
    }

    /// Whether IP in IPv6 is at the end of an SRv6 path. Without a routing header it looks like
    /// a tunnel, so then the address must be a loopback.
    pub(super) fn is_for_segment(&self, packet: &P, meta: &PacketMeta) -> bool {
        let Ok(bytes) = meta.outer.ip.of(packet.bytes()) else {
            return false;
        };
        meta.outer.ip.v6
            && Ipv6::view(bytes).is_ok_and(|header| {
                let has_segments = |at: u16| steering::is_last_segment(bytes, at.into());
                header
                    .upper(bytes)
                    .is_ok_and(|upper| upper.routing.is_some_and(has_segments))
                    || self
                        .view
                        .tables
                        .links
                        .loopbacks
                        .contains(&Ipv6::address(header.destination()))
            })
    }

    /// End.DT46 (RFC 8986 §4.8): the inner packet is received in the outer one's place.
    pub(super) fn end_segments(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Outcome {
        meta.count_pass()?;
        by_family!(meta.ip.v6, |H| take_ecn::<H>(packet, meta))?;
        meta.outer = Outer::default();
        meta.flags |= Flags::UNWRAPPED;
        self.screen_again(packet, meta)?;
        Err(Verdict::Ip)
    }
}
