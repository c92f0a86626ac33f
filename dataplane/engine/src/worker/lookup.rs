//! Finding the session of a packet that takes the general way.

use pipeline_spec::{Consumed, DropReason};

use super::Pass;
use crate::job::{ErrorReply, Flags, Outcome, PacketMeta, Verdict};
use crate::tables::directory::{Kind, SessionRef};
use crate::wire::ip::{Header, by_family};
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Serves the packet if the index's hint, which led to `entry`, was right.
    #[inline]
    pub(super) fn serve_if_right(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
    ) -> Outcome {
        let rule_set = &*entry.record.rule_set;
        let is_right = rule_set.ingress == meta.ingress
            && usize::from(rule_set.owner) == self.state.id
            && if meta.ingress.has_id() {
                entry.record.id == meta.id
            } else {
                by_family!(meta.ip.v6, |H| {
                    let header = H::view(meta.ip.of(packet.bytes())?)?;
                    entry.record.owns::<H>(meta.ingress.ue_address(header))
                }) && (meta.ingress.is(Kind::Plain) || rule_set.from == sender(packet, meta)?)
            };
        if is_right {
            self.serve_at_owner(packet, meta, entry)
        } else {
            Err(Verdict::Session)
        }
    }

    /// The whole search, for one packet and without prefetching.
    pub(super) fn find_and_serve(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Outcome {
        let entry = if meta.ingress.has_id() {
            self.view.find_by_id(meta.ingress, meta.id)
        } else {
            by_family!(meta.ip.v6, |H| self.find_by_address::<H>(packet, meta))?
        };
        match entry {
            Some(entry) => self.serve_at_owner(packet, meta, entry),
            None if meta.ingress.is(Kind::Plain) => self.transit(packet, meta),
            None => Err(self.no_tunnel(packet, meta)),
        }
    }

    #[inline(never)]
    pub(super) fn serve_at_owner(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
    ) -> Outcome {
        let owner = entry.record.rule_set.owner;
        if usize::from(owner) != self.state.id {
            // Without a hash the owner searches in full, and cannot be sent back by a hint.
            meta.hash = None;
            meta.count_pass()?;
            return Err(Verdict::Worker(owner));
        }
        by_family!(meta.ip.v6, |H| self.serve::<H>(packet, meta, entry))
    }

    fn find_by_address<H: Header>(
        &self,
        packet: &P,
        meta: &PacketMeta,
    ) -> Result<Option<SessionRef<'a>>, DropReason> {
        let header = H::view(meta.ip.of(packet.bytes())?)?;
        let from = if meta.ingress.is(Kind::Plain) {
            0
        } else {
            sender(packet, meta)?
        };
        // What the node makes, or a UE sent through its tunnel, is from no UE on a link.
        let sides = if meta.flags.intersects(Flags::GENERATED | Flags::FROM_UE) {
            1
        } else {
            2
        };
        let mut keys = [meta.ingress, meta.ingress.opposite()]
            .into_iter()
            .take(sides);
        Ok(keys.find_map(|ingress| {
            self.view
                .find_by_address::<H>(ingress, from, ingress.ue_address(header))
        }))
    }

    #[cold]
    fn no_tunnel(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Verdict {
        if meta.flags.contains(Flags::SIGNALLING) {
            // An End Marker without a context draws no Error Indication (TS 29.281 §7.3.2).
            Verdict::Consumed(Consumed::GtpSignalling)
        } else if meta.ingress.is(Kind::Gtpu) && meta.id != 0 {
            Verdict::Reject(DropReason::UnknownTunnel, ErrorReply::UnknownTeid)
        } else if meta.ingress.is(Kind::IpInIp) && self.is_for_segment(packet, meta) {
            Verdict::after(self.end_segments(packet, meta))
        } else {
            DropReason::UnknownTunnel.into()
        }
    }
}

/// The outer source address.
#[inline(always)]
fn sender(packet: &impl Packet, meta: &PacketMeta) -> Result<u128, DropReason> {
    let outer = meta.outer.ip.of(packet.bytes())?;
    by_family!(meta.outer.ip.v6, |H| H::view(outer).map(H::source))
}
