//! A burst's way to its sessions. Each stage starts the fetches that the next one needs, for all
//! packets, so that their cache misses overlap.

use pipeline_spec::{Consumed, DropReason, PortId};

use super::Pass;
use super::usual::Served;
use crate::job::{Complaint, Flags, Item, Job, Next, Outcome};
use crate::publish::Guard;
use crate::tables::directory::{Hint, Kind, Lane};
use crate::tables::lane::Line;
use crate::tables::links::Port;
use crate::tables::prefetch;
use crate::wire::ip::{Header, by_family};
use crate::{BURST, Burst, Packet, Ports};

/// Where the index led. Only the session's owner touches its line.
#[derive(Clone, Copy, Default)]
struct Found<'a> {
    hint: Option<Hint>,
    line: Option<&'a Line>,
}

impl<'a> Found<'a> {
    #[inline(always)]
    fn lane(&self, guard: &'a Guard<'_>) -> Option<Lane<'a>> {
        let line = self.line?;
        Some(Lane {
            position: self.hint.unwrap_or_default().line(),
            line,
            program: line.program.load(guard)?,
        })
    }
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline(never)]
    pub(super) fn receive(
        &mut self,
        id: PortId,
        packets: &mut Burst<P>,
        items: &mut [Item; BURST],
    ) {
        let port = self.view.tables.links.port(id);
        let mut blank = Item::default();
        if let Some(interface) = port.untagged {
            (blank.interface, blank.instance) =
                (interface, self.view.network.binding(interface).instance);
        }
        let screened = self.is_screened(id);
        let mut bytes = 0;
        for packet in packets.iter() {
            bytes += packet.bytes().len();
        }
        self.state.counts.received[usize::from(id.0)].add(packets.len(), bytes);
        if screened {
            self.screen_burst(port, packets, items);
        }
        let may_be_usual = self.may_be_usual(id);
        for (packet, item) in packets.iter_mut().zip(items.iter_mut()) {
            if !screened {
                *item = blank;
            }
            if !may_be_usual || self.admit_usual(port, packet, item).is_none() {
                self.admit_unusual(port, packet, item);
            }
            self.prefetch_index(item);
        }
        self.serve_burst(packets, items);
    }

    #[inline(never)]
    fn admit_unusual(&mut self, port: &Port, packet: &mut P, item: &mut Item) {
        (item.id, item.outer) = Default::default();
        if let Err(next) = self.admit(port, packet, item) {
            (item.next, item.hash) = (next, None);
        }
    }

    /// Takes up to a burst from one of the rings of other threads.
    pub(super) fn take_jobs(&mut self, ring: usize, items: &mut [Item; BURST]) {
        let mut packets = Burst::new();
        let ring = &mut self.state.rings.incoming[ring];
        let Ok(jobs) = ring.read_chunk(ring.slots().min(BURST)) else {
            return;
        };
        for (Job { packet, item }, place) in jobs.into_iter().zip(items.iter_mut()) {
            packet
                .bytes()
                .get(item.ip.start())
                .inspect(|first| prefetch(*first));
            packets.push(packet);
            *place = item;
            place.hash = item.hash.filter(|_| matches!(item.next, Next::Session));
        }
        if !packets.is_empty() {
            items[..packets.len()]
                .iter()
                .for_each(|item| self.prefetch_index(item));
            self.serve_burst(&mut packets, items);
        }
    }

    #[inline(always)]
    fn prefetch_index(&self, item: &Item) {
        if let Some(hash) = item.hash {
            self.view.index_of(item.door).prefetch(hash);
        }
    }

    #[inline(never)]
    fn serve_burst(&mut self, packets: &mut Burst<P>, items: &mut [Item; BURST]) {
        let mut found = [Found::default(); BURST];
        self.fetch_lanes(&items[..packets.len()], &mut found);
        let (guard, serves_usual) = (self.view.guard, self.serves_usual());
        for (at, mut packet) in packets.drain(..).enumerate() {
            let (item, found) = (&mut items[at % BURST], &found[at % BURST]);
            let served =
                match found.lane(guard) {
                    Some(lane) if serves_usual => by_family!(item.ip.v6, |H| self
                        .serve_usual::<H>(&mut packet, item, lane)),
                    _ => None,
                };
            match served {
                Some(Served::Sent(port)) => self.emit(packet, item, port),
                Some(Served::OverRate) => self.state.counts.dropped(DropReason::OverRate, 1),
                Some(Served::NoRoom) => self.state.counts.dropped(DropReason::Oversized, 1),
                None => self.serve_unusual(packet, item, found),
            }
        }
    }

    #[inline(never)]
    fn fetch_lanes(&self, items: &[Item], found: &mut [Found<'a>; BURST]) {
        let (view, own) = (self.view, self.state.id);
        for (item, found) in items.iter().zip(found.iter_mut()) {
            let Some(hint) = item
                .hash
                .and_then(|hash| view.index_of(item.door).first(hash))
                .map(Hint)
            else {
                continue;
            };
            found.hint = Some(hint);
            if hint.owner() == own
                && let Some(line) = view.tables.directory.lines.get(hint.line())
            {
                prefetch(line);
                found.line = Some(line);
            }
        }
        for found in &found[..items.len()] {
            if let Some(line) = found.line
                && let Some(program) = line.program.load(view.guard)
            {
                prefetch(program);
            }
        }
    }

    #[inline(never)]
    fn serve_unusual(&mut self, mut packet: P, item: &mut Item, found: &Found<'a>) {
        let next =
            match (found.lane(self.view.guard), found.hint) {
                (Some(lane), _) => Next::after(by_family!(item.ip.v6, |H| self
                    .serve_if_right::<H>(&mut packet, item, lane))),
                (None, Some(hint)) if hint.owner() != self.state.id => {
                    return self.hand_off(packet, item, hint.owner());
                }
                (None, _) => item.next,
            };
        self.dispatch(packet, item, next);
    }

    /// Serves the packet if the index's hint was right.
    #[inline(never)]
    fn serve_if_right<H: Header>(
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
                let address = item.door.ue_address(H::view(item.ip.of(packet.bytes())?)?);
                lane.program.owns::<H>(address)
                    && (item.door.is(Kind::Plain) || shape.from == sender(packet, item)?)
            };
        if is_right {
            self.serve::<H>(packet, item, lane)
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
pub(super) fn sender(packet: &impl Packet, item: &Item) -> Result<u128, DropReason> {
    let outer = item.outer.ip.of(packet.bytes())?;
    by_family!(item.outer.ip.v6, |H| H::view(outer).map(H::source))
}
