//! Finding the session of a packet that takes the general way.

use pipeline_spec::{Consumed, DropReason};

use super::Pass;
use crate::job::{Complaint, Flags, Item, Next, Outcome};
use crate::tables::directory::{Kind, Lane};
use crate::wire::ip::{Header, by_family};
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Serves the packet if the index's hint, which led to `lane`, was right.
    #[inline]
    pub(super) fn serve_if_right(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
    ) -> Outcome {
        let shape = &*lane.program.shape;
        let is_right = shape.door == item.door
            && usize::from(shape.owner) == self.state.id
            && if item.door.has_id() {
                lane.program.id == item.id
            } else {
                by_family!(item.ip.v6, |H| {
                    let header = H::view(item.ip.of(packet.bytes())?)?;
                    lane.program.owns::<H>(item.door.ue_address(header))
                }) && (item.door.is(Kind::Plain) || shape.from == sender(packet, item)?)
            };
        if is_right {
            self.serve_at_owner(packet, item, lane)
        } else {
            Err(Next::Session)
        }
    }

    /// The whole search, for one packet and without prefetching.
    pub(super) fn find_and_serve(&mut self, packet: &mut P, item: &mut Item) -> Outcome {
        let lane = if item.door.has_id() {
            self.view.find_by_id(item.door, item.id)
        } else {
            by_family!(item.ip.v6, |H| self.find_by_address::<H>(packet, item))?
        };
        match lane {
            Some(lane) => self.serve_at_owner(packet, item, lane),
            None if item.door.is(Kind::Plain) => self.transit(packet, item),
            None => Err(self.no_tunnel(packet, item)),
        }
    }

    #[inline(never)]
    pub(super) fn serve_at_owner(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
    ) -> Outcome {
        let owner = lane.program.shape.owner;
        if usize::from(owner) != self.state.id {
            // Without a hash the owner searches in full, and cannot be sent back by a hint.
            item.hash = None;
            item.count_pass()?;
            return Err(Next::Worker(owner));
        }
        by_family!(item.ip.v6, |H| self.serve::<H>(packet, item, lane))
    }

    fn find_by_address<H: Header>(
        &self,
        packet: &P,
        item: &Item,
    ) -> Result<Option<Lane<'a>>, DropReason> {
        let header = H::view(item.ip.of(packet.bytes())?)?;
        let from = if item.door.is(Kind::Plain) {
            0
        } else {
            sender(packet, item)?
        };
        // What the node makes, or a UE sent through its tunnel, is from no UE on a link.
        let sides = if item.flags.intersects(Flags::GENERATED | Flags::FROM_UE) {
            1
        } else {
            2
        };
        let mut doors = [item.door, item.door.opposite()].into_iter().take(sides);
        Ok(doors.find_map(|door| {
            self.view
                .find_by_address::<H>(door, from, door.ue_address(header))
        }))
    }

    #[cold]
    fn no_tunnel(&mut self, packet: &mut P, item: &mut Item) -> Next {
        if item.flags.contains(Flags::SIGNALLING) {
            // An End Marker without a context draws no Error Indication (TS 29.281 §7.3.2).
            Next::Consumed(Consumed::GtpSignalling)
        } else if item.door.is(Kind::Gtpu) && item.id != 0 {
            Next::Complain(DropReason::UnknownTunnel, Complaint::UnknownTeid)
        } else if item.door.is(Kind::IpInIp) && self.is_for_segment(packet, item) {
            Next::after(self.end_segments(packet, item))
        } else {
            DropReason::UnknownTunnel.into()
        }
    }
}

/// The outer source address.
#[inline(always)]
fn sender(packet: &impl Packet, item: &Item) -> Result<u128, DropReason> {
    let outer = item.outer.ip.of(packet.bytes())?;
    by_family!(item.outer.ip.v6, |H| H::view(outer).map(H::source))
}
