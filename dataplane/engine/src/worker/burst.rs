//! A burst's way to its sessions. Each stage starts the fetches that the next one needs, for all
//! packets, so that their cache misses overlap.

use pipeline_spec::{DropReason, InterfaceId, PortId};

use super::Pass;
use super::usual::{self, Arrival, Family, Fate, Glance, Parser};
use crate::job::{Extent, Flags, Job, PacketMeta, Verdict};
use crate::scheduler::Ticket;
use crate::tables::directory::SessionRef;
use crate::tables::prefetch;
use crate::tables::state::SessionState;
use crate::wire::ip;
use crate::{BURST, Burst, Packet, Ports};

/// What is known of each packet of a burst.
pub(super) struct Scratch {
    glances: [Glance; BURST],
    /// For those that are not usual, and for all that were screened or handed over.
    items: [PacketMeta; BURST],
    has_all_items: bool,
}

impl Scratch {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            glances: [Glance::default(); BURST],
            items: [PacketMeta::default(); BURST],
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
            for ((packet, glance), meta) in packets.iter_mut().zip(glances).zip(items) {
                self.parse(id, packet, glance, meta);
            }
        } else {
            let is_short = self.takes_short_way();
            if !is_short || !Parser::new(&self.view).parse_fresh(port, packets, glances) {
                let blank = port
                    .untagged
                    .map_or_else(PacketMeta::default, |on| self.blank(on));
                for ((packet, glance), meta) in packets.iter_mut().zip(glances).zip(items) {
                    if !is_short || !glance.is_usual() {
                        *meta = blank;
                        self.parse_in_full(id, packet, meta);
                        self.note_key(meta, glance);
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
        for (Job { packet, meta }, place) in jobs.into_iter().zip(&mut scratch.items) {
            packet
                .bytes()
                .get(meta.ip.start())
                .inspect(|first| prefetch(*first));
            packets.push(packet);
            *place = meta;
        }
        if packets.is_empty() {
            return;
        }
        self.is_followed = self.view.tables.tracer.is_on()
            && packets.iter().any(|packet| self.traced(packet) != 0);
        let (glances, items) = (&mut scratch.glances, &mut scratch.items);
        for ((packet, glance), meta) in packets.iter_mut().zip(glances).zip(items) {
            if meta.flags.contains(Flags::UNPARSED) {
                meta.flags -= Flags::UNPARSED;
                self.parse(self.port_of(meta.interface), packet, glance, meta);
            } else {
                meta.hash = meta.hash.filter(|_| matches!(meta.next, Verdict::Session));
                self.note_key(meta, glance);
            }
        }
        scratch.has_all_items = true;
        self.serve_burst(&mut packets, scratch);
    }

    #[inline]
    fn blank(&self, interface: InterfaceId) -> PacketMeta {
        PacketMeta {
            interface,
            instance: self.view.network.binding(interface).instance,
            ..PacketMeta::default()
        }
    }

    #[inline]
    fn port_of(&self, interface: InterfaceId) -> PortId {
        self.view.tables.links.interface(interface).port
    }

    /// Parses a frame whose metadata names its interface.
    #[inline]
    fn parse(&mut self, port: PortId, packet: &mut P, glance: &mut Glance, meta: &mut PacketMeta) {
        let arrival = Arrival {
            interface: meta.interface,
            instance: meta.instance,
            slice: meta.ticket.slice,
        };
        let is_usual = self.takes_short_way()
            && Parser::new(&self.view)
                .parse(packet, arrival, glance)
                .is_some();
        if !is_usual {
            self.parse_in_full(port, packet, meta);
            self.note_key(meta, glance);
        }
    }

    #[inline(never)]
    fn parse_in_full(&mut self, port: PortId, packet: &mut P, meta: &mut PacketMeta) {
        (meta.id, meta.outer) = Default::default();
        if let Err(next) = self.admit(self.view.tables.links.port(port), packet, meta) {
            (meta.next, meta.hash) = (next, None);
        }
    }

    #[inline]
    fn note_key(&self, meta: &PacketMeta, glance: &mut Glance) {
        (glance.family, glance.fate) = (None, Fate::Open);
        (glance.ingress, glance.hash) = (meta.ingress, meta.hash);
        if let Some(hash) = meta.hash {
            self.view.index_of(meta.ingress).prefetch(hash);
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
                let mut meta = self.unparsed(scratch, at);
                meta.flags |= Flags::UNPARSED;
                let v6 = glance.family == Some(Family::V6);
                meta.ip = Extent::new(glance.start.into(), glance.length.into(), v6);
                self.hand_off(packet, &meta, owner.into());
            }
            Fate::Open => unreachable!("the short way gives each packet that it counts a fate"),
        }
    }

    #[inline]
    fn unparsed(&self, scratch: &Scratch, at: usize) -> PacketMeta {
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
        line: Option<&'a SessionState>,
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
        let meta = &mut scratch.items[at];
        let entry = line.filter(|_| meta.hash.is_some()).and_then(|line| {
            Some(SessionRef {
                position: glance.position,
                state: line,
                record: line.record.load(self.view.guard)?,
            })
        });
        let next = match (entry, glance.fate) {
            (Some(entry), _) => Verdict::after(self.serve_if_right(&mut packet, meta, entry)),
            (None, Fate::Away(owner)) => Verdict::Worker(owner),
            (None, _) => meta.next,
        };
        self.dispatch(packet, meta, next);
    }
}
