//! The classify stage: each packet's bearer by QFI and filters, and then its policy.

mod mss;
mod policy;

use std::cell::LazyCell;

use pipeline_spec::{Check, Consumed, DropReason, TraceStep, TunnelFormat};

use super::context::Context;
use super::flows;
use super::mask::Mask;
use super::pending::Pending;
use super::slices;
use super::vector::{Current, Slot, Vector, by_families, each, parsed};
use crate::classifier::FiveTuple;
use crate::flow::Flow;
use crate::job::{ErrorReply, Flags, HostTask, Verdict};
use crate::tables::directory::Kind;
use crate::tables::path::PathId;
use crate::tables::prefetch;
use crate::tables::rule::{Action, Rule, needs};
use crate::wire::icmp;
use crate::wire::ip::{Header, by_family};
use crate::{Packet, Pool};

#[inline]
pub(super) fn run<'a, P: Packet>(
    vector: &mut Vector<'a, P>,
    pending: &mut Pending<P>,
    pool: &mut impl Pool<Packet = P>,
) {
    let cx = vector.cx;
    let irregular = vector.parsed.having(parsed::IRREGULAR, vector.in_session);
    let mut exceptions = irregular | vector.traced & vector.in_session;
    let undecided = vector.in_session & !exceptions;
    if let undecided @ 1.. = vector.needs.having(needs::CHOICE, undecided) {
        each!(vector, undecided, |_, _, slot| {
            slot.record
                .overflow
                .as_deref()
                .into_iter()
                .for_each(prefetch);
            Some(())
        });
        flows::read(vector, undecided);
        exceptions |= by_families!(vector.v6, undecided, |H, own| choose_each::<H, P>(
            vector, own
        ));
    }
    if exceptions != 0 {
        classify_exceptions(vector, exceptions);
    }
    let mask = vector.in_session & vector.live;
    let (needs, lines) = (&vector.needs, &cx.view.tables.directory.lines);
    let at_home = needs.having(needs::HOME_COUNTER, mask) & !needs.having(needs::METERS, mask);
    each!(vector, mask & !at_home, |_, _, slot| {
        for &line in &slot.rule.other_lines {
            prefetch(lines.get(slot.record.operand(line))?);
        }
        Some(())
    });
    slices::mark(vector);
    if let mask @ 1.. = vector.needs.having(needs::POLICY, mask) {
        policy::run(vector, mask, pending, pool);
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn choose_each<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let cx = vector.cx;
    each!(vector, mask, |at, packet, slot| {
        let (frame, tuple) = (packet.bytes(), &vector.flows.tuples()[at]);
        let flow = LazyCell::new(|| flows::of(cx, frame, &slot.meta).unwrap_or_default());
        let rule = choose(
            slot,
            slot.meta.ip.header::<H>(frame)?,
            tuple,
            || &*flow,
            false,
        )
        .ok()?;
        vector.needs.0[at] = adopt(slot, rule);
        Some(())
    })
}

/// The first rule that takes the packet.
#[inline(always)]
fn choose<'a, 'f, H: Header>(
    slot: &Slot<'a>,
    header: &H,
    tuple: &FiveTuple,
    flow: impl Fn() -> &'f Flow,
    is_solicitation: bool,
) -> Result<&'a Rule, DropReason> {
    let (record, mut miss, mut address_fits) = (slot.record, DropReason::NoFilterMatch, false);

    for rule in &record.rule_set.rules {
        match rule.check {
            Check::Source if !record.owns::<H>(header.source()) && !is_solicitation => {
                miss = DropReason::WrongSource
            }
            Check::Destination if !record.owns::<H>(header.destination()) => {
                miss = DropReason::WrongDestination
            }
            check => {
                address_fits |= check != Check::Nothing;
                if rule.qfi.is_some() && rule.qfi != slot.meta.outer.qfi {
                    continue;
                }
                if rule.filters.is_empty() {
                    return Ok(rule);
                }
                for filter in &rule.filters {
                    if filter.matches(tuple, &flow, record) {
                        return Ok(rule);
                    }
                }
            }
        }
    }
    Err(if address_fits {
        DropReason::NoFilterMatch
    } else {
        miss
    })
}

/// Makes `rule` the packet's, and returns what it needs.
#[inline(always)]
fn adopt<'a>(slot: &mut Slot<'a>, rule: &'a Rule) -> u8 {
    slot.rule = rule;
    slot.path_id = PathId(slot.record.operand(rule.tunnel.path));
    slot.tunnel_id = slot.record.operand(rule.tunnel.id);
    rule.needs
}

/// For packets that are irregular or traced, and for those that no rule takes.
#[inline(never)]
fn classify_exceptions<'a, P: Packet>(vector: &mut Vector<'a, P>, mask: Mask) {
    let cx = vector.cx;
    let mut uncounted = mask;
    vector.try_each(mask, |mut current| {
        by_family!(current.slot.meta.ip.v6, |H| classify::<H, P>(
            cx,
            &mut current
        ))?;
        if !current.slot.meta.flags.contains(Flags::SIGNALLING) {
            uncounted &= !(1 << current.at);
        }
        Ok(())
    });
    vector.in_session &= !uncounted;
}

fn classify<'a, H: Header, P: Packet>(
    cx: &Context<'a>,
    current: &mut Current<'_, 'a, P>,
) -> Result<(), Verdict> {
    let (slot, packet) = (&mut *current.slot, &mut *current.packet);
    let bytes = slot.meta.ip.of(packet.bytes())?;
    let flow = match flows::of(cx, packet.bytes(), &slot.meta) {
        Ok(flow) => flow,
        Err(fault) => {
            slot.meta.outer.fault = Some(fault);
            *current.needs = adopt(slot, relaying_rule(slot, fault)?) & !needs::POLICY;
            return Ok(());
        }
    };
    let header = H::view(bytes)?;
    let upper = header.upper(bytes)?;
    // Its destination is never routed, so exempting it from the source check opens no way to spoof.
    let is_solicitation = H::V6
        && icmp::kind::<H>(&upper, bytes) == Some(icmp::ROUTER_SOLICITATION)
        && H::is_martian(flow.destination);
    let rule_set = &slot.record.rule_set;
    let answers = |rule: &Rule| rule.check == Check::Source && rule.action != Action::Drop;
    if is_solicitation && !rule_set.forward_solicitations && rule_set.rules.iter().any(answers) {
        slot.meta.flags |= Flags::FROM_UE;
        return Err(Verdict::Host(HostTask::Solicitation(slot.position)));
    }
    let rule = choose(
        slot,
        header,
        &FiveTuple::of(&flow),
        || &flow,
        is_solicitation,
    )?;
    cx.trace(packet, TraceStep::Rule(slot.record.session, rule.id));
    *current.needs = adopt(slot, rule);
    Ok(mss::clamp::<H>(cx, packet, slot, &upper)?)
}

/// The rule for a payload that only a relay can pass on, as `fault` says.
fn relaying_rule<'a>(slot: &Slot<'a>, fault: DropReason) -> Result<&'a Rule, Verdict> {
    let meta = &slot.meta;
    let is_signalling = meta.flags.contains(Flags::SIGNALLING);
    let relays = |rule: &&Rule| {
        let is_for_it = rule.qfi.is_none()
            || rule.qfi == meta.outer.qfi
            || is_signalling && meta.outer.qfi.is_none();
        let reads_no_header =
            rule.filters.is_empty() && rule.check == Check::Nothing && rule.policy.is_none();
        let passes_on = match rule.action {
            Action::Tunnel(format) => matches!(format, TunnelFormat::Gtpu { .. }),
            Action::Buffer { .. } => !is_signalling,
            _ => false,
        };
        rule.relay
            && meta.ingress.is(Kind::Gtpu)
            && is_for_it
            && passes_on
            && (reads_no_header || is_signalling)
    };
    (slot.record.rule_set.rules.iter().find(relays)).ok_or(match fault {
        _ if is_signalling => Verdict::Consumed(Consumed::GtpSignalling),
        DropReason::UnknownGtpExtension => Verdict::Reject(fault, ErrorReply::UnknownExtension),
        _ => fault.into(),
    })
}
