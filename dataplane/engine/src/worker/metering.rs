//! A rule's meters and counters. Tokens are taken only once the packet is known to go on.

use pipeline_spec::{DropReason, SliceId, TraceStep};

use super::Pass;
use super::session::Overrides;
use crate::job::{Flags, Outcome, PacketMeta, Verdict};
use crate::scheduler::Gbr;
use crate::tables::directory::SessionRef;
use crate::tables::record::{Meter, Place, Rule};
use crate::tables::state::WORDS;
use crate::tally::Tally;
use crate::wire::ip::{Header, by_family};
use crate::{Packet, Ports};

/// Which of a rule's meters a packet owes tokens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Charge {
    Meters,
    GuaranteeToo,
    /// It paid before it was held.
    Nothing,
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline(always)]
    fn words(&self, entry: SessionRef<'a>, place: Place) -> &'a [Tally; WORDS] {
        let lines = &self.view.tables.directory.lines;
        match place.line {
            Some(line) => {
                &lines
                    .get(entry.record.operand(line))
                    .unwrap_or(entry.state)
                    .words
            }
            None => &entry.state.words,
        }
    }

    #[inline(always)]
    pub(super) fn word(&self, entry: SessionRef<'a>, place: Place) -> &'a Tally {
        &self.words(entry, place)[usize::from(place.word)]
    }

    #[inline(always)]
    pub(super) fn conforms(&self, entry: SessionRef<'a>, meter: &Meter) -> bool {
        meter
            .bucket
            .conforms(self.word(entry, meter.place).get(), self.ticks)
    }

    #[inline(always)]
    pub(super) fn charge(&self, entry: SessionRef<'a>, meter: &Meter, length: usize) {
        let state = self.word(entry, meter.place);
        state.set(meter.bucket.charge(state.get(), self.ticks, length));
    }

    /// Checks the packet against the rule's meters and its slice's policer, and marks its ticket.
    #[inline]
    pub(super) fn meter(
        &mut self,
        packet: &P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
        rule: &Rule,
        overrides: &Overrides<'_>,
    ) -> Result<Charge, DropReason> {
        meta.ticket.qci = rule.marking.qci.unwrap_or(0);
        if let Some(slice) = overrides.slice.or(rule.marking.slice) {
            meta.ticket.slice = slice;
        }
        meta.ticket.gbr = match &rule.guarantee {
            None => Gbr::No,
            Some(guarantee) if self.conforms(entry, guarantee) => Gbr::Assured,
            Some(_) => Gbr::Excess,
        };
        if meta.flags.contains(Flags::RELEASED) {
            meta.flags -= Flags::RELEASED;
            return Ok(Charge::Nothing);
        }
        if self.traced(packet) != 0 {
            self.trace_meters(packet, entry, rule);
        }
        let assured = meta.ticket.gbr == Gbr::Assured;
        if !rule
            .meters
            .iter()
            .all(|meter| self.conforms(entry, meter) || assured && meter.aggregate)
        {
            return Err(DropReason::OverRate);
        }
        if self.view.slices.policing {
            self.police_marked(packet, meta, overrides.dscp.or(rule.marking.dscp))?;
        }
        Ok(if assured {
            Charge::GuaranteeToo
        } else {
            Charge::Meters
        })
    }

    #[cold]
    fn trace_meters(&self, packet: &P, entry: SessionRef<'a>, rule: &Rule) {
        let read = |meter: &Meter| (meter.bucket.rate(), self.conforms(entry, meter));
        for (rate, conforms) in rule.guarantee.iter().map(read) {
            self.trace(packet, TraceStep::Guarantee { rate, conforms });
        }
        for (rate, conforms) in rule.meters.iter().map(read) {
            self.trace(packet, TraceStep::Meter { rate, conforms });
        }
    }

    /// `charge` is `None` if a meter dropped the packet.
    #[inline]
    pub(super) fn account(
        &self,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
        rule: &Rule,
        charge: Option<Charge>,
        length: usize,
        outcome: &Outcome,
    ) {
        let passed = !matches!(outcome, Err(Verdict::Drop(_) | Verdict::Reject(..)));
        let is_new = charge != Some(Charge::Nothing);
        if passed && is_new {
            rule.meters
                .iter()
                .for_each(|meter| self.charge(entry, meter, length));
            if let (Some(Charge::GuaranteeToo), Some(guarantee)) = (charge, &rule.guarantee) {
                self.charge(entry, guarantee, length);
            }
        }
        match outcome {
            // It is counted when it leaves.
            Err(Verdict::Hold { .. }) => {
                return meta.held_since = if is_new { self.now } else { meta.held_since };
            }
            // The other UE's session is not in this one's slice.
            Err(Verdict::Session) if rule.marking.slice.is_some() => {
                meta.ticket.slice = SliceId::NONE
            }
            _ if self.view.slices.queued_ports != 0 => entry
                .state
                .set_status(entry.state.status().also_queued_in(meta.ticket.slice)),
            _ => {}
        }
        self.count(entry, rule, passed, length);
    }

    #[inline(always)]
    pub(super) fn count(&self, entry: SessionRef<'a>, rule: &Rule, passed: bool, length: usize) {
        for &place in &rule.counters {
            let at = usize::from(place.word) + if passed { 0 } else { 2 };
            if let Some([packets, bytes]) = self.words(entry, place).get(at..at + 2) {
                packets.add(1);
                bytes.add(length as u64);
            }
        }
    }

    /// Runs the policer of the slice's class on the port that an IP packet arrived on.
    #[inline(always)]
    pub(super) fn police(&mut self, packet: &P, meta: &mut PacketMeta) -> Result<(), DropReason> {
        if self.view.slices.policing {
            self.police_marked(packet, meta, None)
        } else {
            Ok(())
        }
    }

    #[inline(never)]
    fn police_marked(
        &mut self,
        packet: &P,
        meta: &mut PacketMeta,
        dscp: Option<u8>,
    ) -> Result<(), DropReason> {
        let own = match meta.outer.fault {
            None => by_family!(meta.ip.v6, |H| H::view(meta.ip.of(packet.bytes())?)?
                .class()),
            Some(_) => meta.outer.class,
        };
        meta.ticket.dscp = dscp.unwrap_or(own >> 2);
        self.police_ticket(meta).inspect_err(|_| {
            let (slice, dscp) = (meta.ticket.slice, meta.ticket.dscp);
            self.trace(packet, TraceStep::Slice { slice, dscp });
        })
    }

    pub(super) fn police_ticket(&mut self, meta: &mut PacketMeta) -> Result<(), DropReason> {
        // A packet between two UEs is received once.
        if meta
            .flags
            .intersects(Flags::GENERATED | Flags::COPY | Flags::FROM_UE)
        {
            return Ok(());
        }
        let port = self.view.tables.links.interface(meta.interface).port;
        if let Some(slices) = self.view.slices.port(port) {
            meta.ticket.yellow = slices
                .policers
                .police(self.state.id, self.now, &meta.ticket)?;
        }
        Ok(())
    }
}
