//! A rule's meters and counters. Tokens are taken only once the packet is known to go on.

use pipeline_spec::{DropReason, SliceId, TraceStep};

use super::Pass;
use super::session::Overrides;
use crate::job::{Flags, Item, Next, Outcome};
use crate::scheduler::Gbr;
use crate::tables::directory::Lane;
use crate::tables::lane::WORDS;
use crate::tables::program::{Meter, Place, Rule};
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
    fn words(&self, lane: Lane<'a>, place: Place) -> &'a [Tally; WORDS] {
        let lines = &self.view.tables.directory.lines;
        match place.line {
            Some(line) => {
                &lines
                    .get(lane.program.operand(line))
                    .unwrap_or(lane.line)
                    .words
            }
            None => &lane.line.words,
        }
    }

    #[inline(always)]
    pub(super) fn word(&self, lane: Lane<'a>, place: Place) -> &'a Tally {
        &self.words(lane, place)[usize::from(place.word)]
    }

    #[inline(always)]
    pub(super) fn conforms(&self, lane: Lane<'a>, meter: &Meter) -> bool {
        meter
            .bucket
            .conforms(self.word(lane, meter.place).get(), self.ticks)
    }

    #[inline(always)]
    pub(super) fn charge(&self, lane: Lane<'a>, meter: &Meter, length: usize) {
        let state = self.word(lane, meter.place);
        state.set(meter.bucket.charge(state.get(), self.ticks, length));
    }

    /// Checks the packet against the rule's meters and its slice's policer, and marks its ticket.
    #[inline]
    pub(super) fn meter(
        &mut self,
        packet: &P,
        item: &mut Item,
        lane: Lane<'a>,
        rule: &Rule,
        overrides: &Overrides<'_>,
    ) -> Result<Charge, DropReason> {
        item.ticket.qci = rule.marking.qci.unwrap_or(0);
        if let Some(slice) = overrides.slice.or(rule.marking.slice) {
            item.ticket.slice = slice;
        }
        item.ticket.gbr = match &rule.guarantee {
            None => Gbr::No,
            Some(guarantee) if self.conforms(lane, guarantee) => Gbr::Assured,
            Some(_) => Gbr::Excess,
        };
        if item.flags.contains(Flags::RELEASED) {
            item.flags -= Flags::RELEASED;
            return Ok(Charge::Nothing);
        }
        if self.traced(packet) != 0 {
            self.trace_meters(packet, lane, rule);
        }
        let assured = item.ticket.gbr == Gbr::Assured;
        if !rule
            .meters
            .iter()
            .all(|meter| self.conforms(lane, meter) || assured && meter.aggregate)
        {
            return Err(DropReason::OverRate);
        }
        if self.view.slices.policing {
            self.police_marked(packet, item, overrides.dscp.or(rule.marking.dscp))?;
        }
        Ok(if assured {
            Charge::GuaranteeToo
        } else {
            Charge::Meters
        })
    }

    #[cold]
    fn trace_meters(&self, packet: &P, lane: Lane<'a>, rule: &Rule) {
        let read = |meter: &Meter| (meter.bucket.rate(), self.conforms(lane, meter));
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
        item: &mut Item,
        lane: Lane<'a>,
        rule: &Rule,
        charge: Option<Charge>,
        length: usize,
        outcome: &Outcome,
    ) {
        let passed = !matches!(outcome, Err(Next::Drop(_) | Next::Complain(..)));
        let is_new = charge != Some(Charge::Nothing);
        if passed && is_new {
            rule.meters
                .iter()
                .for_each(|meter| self.charge(lane, meter, length));
            if let (Some(Charge::GuaranteeToo), Some(guarantee)) = (charge, &rule.guarantee) {
                self.charge(lane, guarantee, length);
            }
        }
        match outcome {
            // It is counted when it leaves.
            Err(Next::Hold { .. }) => {
                return item.held_since = if is_new { self.now } else { item.held_since };
            }
            // The other UE's session is not in this one's slice.
            Err(Next::Session) if rule.marking.slice.is_some() => item.ticket.slice = SliceId::NONE,
            _ if self.view.slices.queued_ports != 0 => lane
                .line
                .set_status(lane.line.status().feeding(item.ticket.slice)),
            _ => {}
        }
        self.count(lane, rule, passed, length);
    }

    #[inline(always)]
    pub(super) fn count(&self, lane: Lane<'a>, rule: &Rule, passed: bool, length: usize) {
        for &place in &rule.counters {
            let at = usize::from(place.word) + if passed { 0 } else { 2 };
            if let Some([packets, bytes]) = self.words(lane, place).get(at..at + 2) {
                packets.add(1);
                bytes.add(length as u64);
            }
        }
    }

    /// Runs the policer of the slice's class on the port that an IP packet arrived on.
    #[inline(always)]
    pub(super) fn police(&mut self, packet: &P, item: &mut Item) -> Result<(), DropReason> {
        if self.view.slices.policing {
            self.police_marked(packet, item, None)
        } else {
            Ok(())
        }
    }

    #[inline(never)]
    fn police_marked(
        &mut self,
        packet: &P,
        item: &mut Item,
        dscp: Option<u8>,
    ) -> Result<(), DropReason> {
        let own = match item.outer.fault {
            None => by_family!(item.ip.v6, |H| H::view(item.ip.of(packet.bytes())?)?
                .class()),
            Some(_) => item.outer.class,
        };
        item.ticket.dscp = dscp.unwrap_or(own >> 2);
        self.police_ticket(item).inspect_err(|_| {
            let (slice, dscp) = (item.ticket.slice, item.ticket.dscp);
            self.trace(packet, TraceStep::Slice { slice, dscp });
        })
    }

    pub(super) fn police_ticket(&mut self, item: &mut Item) -> Result<(), DropReason> {
        // A packet between two UEs is received once.
        if item
            .flags
            .intersects(Flags::GENERATED | Flags::COPY | Flags::FROM_UE)
        {
            return Ok(());
        }
        let port = self.view.tables.links.interface(item.interface).port;
        if let Some(slices) = self.view.slices.port(port) {
            item.ticket.yellow = slices
                .policers
                .police(self.state.id, self.now, &item.ticket)?;
        }
        Ok(())
    }
}
