//! A burst's way to its sessions. Each stage starts the fetches that the next one needs, for all
//! packets, so that their cache misses overlap.

use pipeline_spec::{DropReason, InterfaceId, PortId};

use super::Pass;
use super::usual::{self, Arrival, Family, Fate, Glance, Parser};
use crate::job::{Extent, Flags, Item, Job, Next};
use crate::scheduler::Ticket;
use crate::tables::directory::Lane;
use crate::tables::lane::Line;
use crate::tables::prefetch;
use crate::wire::ip;
use crate::{BURST, Burst, Packet, Ports};

/// What is known of each packet of a burst.
pub(super) struct Scratch {
    glances: [Glance; BURST],
    /// For those that are not usual, and for all that were screened or handed over.
    items: [Item; BURST],
    has_all_items: bool,
}

impl Scratch {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            glances: [Glance::default(); BURST],
            items: [Item::default(); BURST],
            has_all_items: false,
        })
    }
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Whether any packet can take the short way under the present settings and slices.
    #[inline]
    fn takes_short_way(&self) -> bool {
        let slices = self.view.slices;
        !(slices.policing
            || slices.stamping
            || slices.needs_all_fields()
            || self.view.tables.settings.flow_source_port
            || self.state.forgoes_short_way
            || self.is_followed)
    }

    #[inline(never)]
    pub(super) fn receive(&mut self, id: PortId, packets: &mut Burst<P>, scratch: &mut Scratch) {
        let port = self.view.tables.links.port(id);
        let bytes = packets.iter().map(|packet| packet.bytes().len()).sum();
        self.state.counts.received[usize::from(id.0)].add(packets.len(), bytes);
        let tables = self.view.tables;
        self.is_followed =
            tables.tracer.is_on() && tables.tracer.choose(self.view.guard, id, packets);
        if tables.is_passive() {
            return self.refuse(packets);
        }
        let Scratch {
            glances,
            items,
            has_all_items,
        } = scratch;
        *has_all_items = self.is_screened(id);
        if *has_all_items {
            self.screen_burst(port, packets, items);
            for ((packet, glance), item) in packets.iter_mut().zip(glances).zip(items) {
                self.parse(id, packet, glance, item);
            }
        } else {
            let is_short = self.takes_short_way();
            if !is_short || !Parser::new(&self.view).parse_fresh(port, packets, glances) {
                let blank = port
                    .untagged
                    .map_or_else(Item::default, |on| self.blank(on));
                for ((packet, glance), item) in packets.iter_mut().zip(glances).zip(items) {
                    if !is_short || !glance.is_usual() {
                        *item = blank;
                        self.parse_in_full(id, packet, item);
                        self.note_key(item, glance);
                    }
                }
            }
        }
        self.serve_burst(packets, scratch);
    }

    #[cold]
    fn refuse(&mut self, packets: &mut Burst<P>) {
        for packet in packets.drain(..) {
            self.count_drop(self.traced(&packet), DropReason::Standby);
        }
    }

    /// Takes up to a burst from one of the rings of other threads.
    pub(super) fn take_jobs(&mut self, ring: usize, scratch: &mut Scratch) {
        let mut packets = Burst::new();
        let ring = &mut self.state.rings.incoming[ring];
        let Ok(jobs) = ring.read_chunk(ring.slots().min(BURST)) else {
            return;
        };
        for (Job { packet, item }, place) in jobs.into_iter().zip(&mut scratch.items) {
            packet
                .bytes()
                .get(item.ip.start())
                .inspect(|first| prefetch(*first));
            packets.push(packet);
            *place = item;
        }
        if packets.is_empty() {
            return;
        }
        self.is_followed = self.view.tables.tracer.is_on()
            && packets.iter().any(|packet| self.traced(packet) != 0);
        let (glances, items) = (&mut scratch.glances, &mut scratch.items);
        for ((packet, glance), item) in packets.iter_mut().zip(glances).zip(items) {
            if item.flags.contains(Flags::UNPARSED) {
                item.flags -= Flags::UNPARSED;
                self.parse(self.port_of(item.interface), packet, glance, item);
            } else {
                item.hash = item.hash.filter(|_| matches!(item.next, Next::Session));
                self.note_key(item, glance);
            }
        }
        scratch.has_all_items = true;
        self.serve_burst(&mut packets, scratch);
    }

    #[inline]
    fn blank(&self, interface: InterfaceId) -> Item {
        Item {
            interface,
            instance: self.view.network.binding(interface).instance,
            ..Item::default()
        }
    }

    #[inline]
    fn port_of(&self, interface: InterfaceId) -> PortId {
        self.view.tables.links.interface(interface).port
    }

    /// Parses a frame whose item names its interface.
    #[inline]
    fn parse(&mut self, port: PortId, packet: &mut P, glance: &mut Glance, item: &mut Item) {
        let arrival = Arrival {
            interface: item.interface,
            instance: item.instance,
            slice: item.ticket.slice,
        };
        let is_usual = self.takes_short_way()
            && Parser::new(&self.view)
                .parse(packet, arrival, glance)
                .is_some();
        if !is_usual {
            self.parse_in_full(port, packet, item);
            self.note_key(item, glance);
        }
    }

    #[inline(never)]
    fn parse_in_full(&mut self, port: PortId, packet: &mut P, item: &mut Item) {
        (item.id, item.outer) = Default::default();
        if let Err(next) = self.admit(self.view.tables.links.port(port), packet, item) {
            (item.next, item.hash) = (next, None);
        }
    }

    #[inline]
    fn note_key(&self, item: &Item, glance: &mut Glance) {
        (glance.family, glance.fate) = (None, Fate::Open);
        (glance.door, glance.hash) = (item.door, item.hash);
        if let Some(hash) = item.hash {
            self.view.index_of(item.door).prefetch(hash);
        }
    }

    #[inline(never)]
    fn serve_burst(&mut self, packets: &mut Burst<P>, scratch: &mut Scratch) {
        let count = packets.len();
        let (glances, mut lines) = (&mut scratch.glances[..count], [None; BURST]);
        usual::fetch_lanes(&self.view, self.state.id, glances, &mut lines);
        let all = usual::serve(self, packets, glances, &lines);
        if let Some(port) = all.only_port().filter(|_| all.count == count)
            && self.state.output.take_burst(port, packets, all.bytes)
        {
            return;
        }
        let mut served = all.count;
        let (mut rest, mut at) = (packets.take().into_iter(), 0);
        loop {
            for packet in rest.by_ref().take(served) {
                self.follow_fate(packet, scratch, at);
                at += 1;
            }
            let Some(packet) = rest.next() else { return };
            self.serve_in_full(packet, scratch, at, lines[at]);
            at += 1;
            let glances = &mut scratch.glances[at..count];
            served = match glances.first() {
                Some(next) if next.is_usual() => {
                    usual::serve(self, rest.as_mut_slice(), glances, &lines[at..]).count
                }
                _ => 0,
            };
        }
    }

    /// For a packet that took the short way.
    #[inline(always)]
    fn follow_fate(&mut self, packet: P, scratch: &mut Scratch, at: usize) {
        let glance = &scratch.glances[at];
        match glance.fate {
            Fate::Sent(port) => {
                let ticket = Ticket {
                    slice: glance.slice,
                    dscp: glance.class >> 2,
                    qci: glance.qci,
                    length: glance.length,
                    ecn_capable: glance.class & ip::ECN != 0,
                    ..Ticket::default()
                };
                self.emit_usual(packet, ticket, port);
            }
            Fate::Dropped(reason) => self.state.counts.dropped(reason, 1),
            Fate::Away(owner) => {
                // To parse it again costs the owner less than to fetch what was found here.
                let mut item = self.unparsed(scratch, at);
                item.flags |= Flags::UNPARSED;
                let v6 = glance.family == Some(Family::V6);
                item.ip = Extent::new(glance.start.into(), glance.length.into(), v6);
                self.hand_off(packet, &item, owner.into());
            }
            Fate::Open => unreachable!("the short way gives each packet that it counts a fate"),
        }
    }

    #[inline]
    fn unparsed(&self, scratch: &Scratch, at: usize) -> Item {
        if scratch.has_all_items {
            scratch.items[at]
        } else {
            self.blank(scratch.glances[at].interface)
        }
    }

    #[inline(never)]
    fn serve_in_full(
        &mut self,
        mut packet: P,
        scratch: &mut Scratch,
        at: usize,
        line: Option<&'a Line>,
    ) {
        let glance = scratch.glances[at];
        if glance.is_usual() {
            scratch.items[at] = self.unparsed(scratch, at);
            self.parse_in_full(
                self.port_of(glance.interface),
                &mut packet,
                &mut scratch.items[at],
            );
        }
        let item = &mut scratch.items[at];
        let lane = line.filter(|_| item.hash.is_some()).and_then(|line| {
            Some(Lane {
                position: glance.position,
                line,
                program: line.program.load(self.view.guard)?,
            })
        });
        let next = match (lane, glance.fate) {
            (Some(lane), _) => Next::after(self.serve_if_right(&mut packet, item, lane)),
            (None, Fate::Away(owner)) => Next::Worker(owner),
            (None, _) => item.next,
        };
        self.dispatch(packet, item, next);
    }
}
