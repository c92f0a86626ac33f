//! The meter stage: MBR, GBR, aggregates, a policy's limits and a slice's policers.
//!
//! It follows the resolve stage, so tokens are taken only for a packet that has a way out. A packet
//! that one meter drops takes tokens from none.

use pipeline_spec::{DropReason, TraceStep};

use super::context::Context;
use super::mask::{self, Mask, rarely};
use super::vector::{Slot, Vector, each};
use crate::Packet;
use crate::job::{Flags, PacketMeta};
use crate::meter::{Bucket, Cost, Depth, Ticks};
use crate::scheduler::Gbr;
use crate::tables::View;
use crate::tables::record::Operand;
use crate::tables::rule::{Meter, needs};
use crate::tables::rule_table::Step;
use crate::tables::state::HOME_METER;
use crate::tally::Tally;

/// Meters the packets that a rule has taken. `stopped` have left the burst in the resolve stage.
#[inline]
pub(super) fn run<'a, P: Packet>(vector: &mut Vector<'a, P>, stopped: Mask) {
    let cx = vector.cx;
    let live = vector.in_session & vector.live;
    let policed = if cx.view.slices.policing { live } else { 0 };
    let in_detail =
        stopped & vector.in_session | policed | live & (vector.metered_in_detail | vector.traced);
    let at_home = vector.needs.having(needs::HOME_METER, live & !in_detail);
    let others = vector
        .needs
        .having(needs::METERS, live & !in_detail & !at_home);
    // Packets that may share a meter take its tokens in the order of their arrival.
    let (mut left, mut over) = (at_home | others | in_detail, 0);
    while left != 0 {
        let run = left & mask::before(left & in_detail);
        if run & at_home != 0 {
            over |= home_meters(vector, run & at_home);
        }
        if run & others != 0 {
            over |= any_meters(vector, run & others);
        }
        left &= !run;
        if let run @ 1.. = left & mask::before(left & !in_detail) {
            meter_in_detail(vector, run);
            left &= !run;
        }
    }
    vector.divert_all(over, DropReason::OverRate.into());
}

/// For rules with one meter, whose rate and state lie at fixed places.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn home_meters<P>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let (depth, now) = (vector.cx.view.tables.meter_depth, vector.cx.ticks);
    each!(vector, mask, |_, _, slot| {
        let bucket = depth.bucket(Cost(slot.record.operand(Operand::HOME_RATE)));
        let word = &slot.state.words[HOME_METER];
        word.set(bucket.charge(word.get(), now, slot.meta.ip.length()).ok()?);
        Some(())
    })
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn any_meters<P>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let meters = Meters::new(vector.cx);
    each!(vector, mask, |_, _, slot| meters
        .enforce(slot, |_| Ok(true))
        .ok())
}

/// What it takes to find a meter's state and to charge it, gathered once for a loop.
#[derive(Clone, Copy)]
struct Meters<'a> {
    view: &'a View<'a>,
    depth: Depth,
    now: Ticks,
}

impl<'a> Meters<'a> {
    #[inline(always)]
    fn new(cx: &'a Context<'a>) -> Self {
        Self {
            view: &cx.view,
            depth: cx.view.tables.meter_depth,
            now: cx.ticks,
        }
    }

    #[inline(always)]
    fn open(self, slot: &Slot<'a>, meter: &Meter) -> (Bucket, &'a Tally) {
        let bucket = self.depth.bucket(Cost(slot.record.operand(meter.rate)));
        (bucket, self.view.word(slot.entry(), meter.place))
    }

    /// A meter's state, and what that becomes if the packet goes on. It is an error if the packet
    /// does not conform.
    #[inline(always)]
    fn weigh(self, slot: &Slot<'a>, meter: &Meter) -> (&'a Tally, Result<u64, u64>) {
        let (bucket, word) = self.open(slot, meter);
        (
            word,
            bucket.charge(word.get(), self.now, slot.meta.ip.length()),
        )
    }

    /// Notes where the packet stands with its guarantee, and returns the charge if it is assured.
    #[inline(always)]
    fn assure(self, slot: &mut Slot<'a>) -> Option<(&'a Tally, u64)> {
        let (word, after) = self.weigh(slot, slot.rule.guarantee.as_ref()?);
        slot.meta.ticket.gbr = after.map_or(Gbr::Excess, |_| Gbr::Assured);
        Some((word, after.ok()?))
    }

    /// Checks a packet against its rule's meters, and charges them if `goes_on` then says so.
    #[inline(always)]
    fn enforce(
        self,
        slot: &mut Slot<'a>,
        goes_on: impl FnOnce(&mut Slot<'a>) -> Result<bool, DropReason>,
    ) -> Result<(), DropReason> {
        let (assured, meters) = (self.assure(slot), &slot.rule.meters);
        // Nearly every rule has at most two meters, whose new states then stay in registers.
        let first = match meters.first() {
            Some(meter) => Some(self.check(slot, meter, assured.is_some())?),
            None => None,
        };
        let second = match meters.get(1) {
            Some(meter) => Some(self.check(slot, meter, assured.is_some())?),
            None => None,
        };
        let rest = meters.get(2..).unwrap_or_default();
        for meter in rest {
            rarely();
            self.check(slot, meter, assured.is_some())?;
        }
        if goes_on(slot)? {
            for meter in rest {
                rarely();
                let (word, Ok(after) | Err(after)) = self.weigh(slot, meter);
                word.set(after);
            }
            let pay = |charge: Option<(&Tally, u64)>| charge.map(|(word, after)| word.set(after));
            _ = (pay(assured), pay(first), pay(second));
        }
        Ok(())
    }

    /// An assured packet takes tokens from an aggregate meter, but is never dropped by it.
    #[inline(always)]
    fn check(
        self,
        slot: &Slot<'a>,
        meter: &Meter,
        is_assured: bool,
    ) -> Result<(&'a Tally, u64), DropReason> {
        match self.weigh(slot, meter) {
            (_, Err(_)) if !(is_assured && meter.aggregate) => Err(DropReason::OverRate),
            (word, Ok(after) | Err(after)) => Ok((word, after)),
        }
    }
}

#[inline(never)]
fn meter_in_detail<'a, P: Packet>(vector: &mut Vector<'a, P>, mask: Mask) {
    let (cx, live, meters) = (vector.cx, vector.live, Meters::new(vector.cx));
    vector.try_each(mask, |current| {
        let (packet, slot, details) = (current.packet, current.slot, current.details);
        let goes_on = live >> current.at & 1 != 0 || !details.verdict.is_drop();
        let limits = |slot: &Slot<'a>| {
            (details.steps.iter()).try_for_each(|step| check_limit(cx, slot, step))?;
            let steps = details.steps.iter().filter(|_| goes_on);
            steps.for_each(|step| charge_limit(cx, slot, step));
            Ok(goes_on)
        };
        if slot.meta.flags.contains(Flags::RELEASED) {
            // It paid before it was held, but its place in a queue depends on the guarantee.
            meters.assure(slot);
            return Ok(limits(slot).map(drop)?);
        }
        trace_meters(cx, packet, slot);
        let dscp = details.dscp.or(slot.rule.marking.dscp);
        Ok(meters.enforce(slot, |slot| {
            police(cx, packet, &mut slot.meta, dscp).and_then(|()| limits(slot))
        })?)
    });
}

fn trace_meters<'a>(cx: &'a Context<'a>, packet: &impl Packet, slot: &Slot<'a>) {
    if cx.trace_number(packet) == 0 {
        return;
    }
    let read = |meter: &Meter| {
        let (bucket, word) = Meters::new(cx).open(slot, meter);
        (bucket.rate(), bucket.conforms(word.get(), cx.ticks))
    };
    for (rate, conforms) in slot.rule.guarantee.iter().map(read) {
        cx.trace(packet, TraceStep::Guarantee { rate, conforms });
    }
    for (rate, conforms) in slot.rule.meters.iter().map(read) {
        cx.trace(packet, TraceStep::Meter { rate, conforms });
    }
}

/// The session's own bucket for a policy's step.
fn session_limit<'a>(cx: &'a Context<'a>, slot: &Slot<'a>, at: u8) -> Option<(Bucket, &'a Tally)> {
    Some(Meters::new(cx).open(
        slot,
        slot.rule.policy.as_ref()?.meters.get(usize::from(at))?,
    ))
}

/// Checks a packet against a policy's step, if that is a limit.
pub(super) fn check_limit<'a>(
    cx: &'a Context<'a>,
    slot: &Slot<'a>,
    step: &Step,
) -> Result<(), DropReason> {
    let conforms = match step {
        Step::Limit(bucket, leases) => {
            leases.conforms(bucket, cx.worker, cx.ticks, slot.meta.ip.length())
        }
        &Step::SessionLimit(at) => session_limit(cx, slot, at)
            .is_none_or(|(bucket, word)| bucket.conforms(word.get(), cx.ticks)),
        _ => true,
    };
    conforms.then_some(()).ok_or(DropReason::OverRate)
}

fn charge_limit<'a>(cx: &'a Context<'a>, slot: &Slot<'a>, step: &Step) {
    let length = slot.meta.ip.length();
    if let Step::Limit(_, leases) = step {
        leases.charge(cx.worker, length);
    } else if let &Step::SessionLimit(at) = step
        && let Some((bucket, word)) = session_limit(cx, slot, at)
    {
        let (Ok(state) | Err(state)) = bucket.charge(word.get(), cx.ticks, length);
        word.set(state);
    }
}

/// Runs the policer of the packet's class on the port that it arrived on. Classes see `dscp`, or
/// else the packet's own.
pub(super) fn police(
    cx: &Context<'_>,
    packet: &impl Packet,
    meta: &mut PacketMeta,
    dscp: Option<u8>,
) -> Result<(), DropReason> {
    if !cx.view.slices.policing {
        return Ok(());
    }
    meta.ticket.dscp = dscp.unwrap_or(meta.class(packet.bytes())? >> 2);
    police_ticket(cx, packet, meta).inspect_err(|_| {
        let (slice, dscp) = (meta.ticket.slice, meta.ticket.dscp);
        cx.trace(packet, TraceStep::Slice { slice, dscp });
    })
}

/// The same for a packet whose ticket has its DSCP.
pub(super) fn police_ticket(
    cx: &Context<'_>,
    packet: &impl Packet,
    meta: &mut PacketMeta,
) -> Result<(), DropReason> {
    let port = cx.view.tables.links.interface(meta.interface).port;
    if let Some(slices) = cx.view.slices.port(port)
        && !meta
            .flags
            .intersects(Flags::GENERATED | Flags::COPY | Flags::POLICED)
    {
        meta.flags |= Flags::POLICED;
        meta.ticket.length = packet.bytes().len() as u16;
        meta.ticket.yellow = slices.policers.police(cx.worker, cx.now, &meta.ticket)?;
    }
    Ok(())
}
