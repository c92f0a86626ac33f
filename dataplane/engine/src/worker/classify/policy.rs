//! Sessions' policies: the steps of the first rule that matches in a table which they share.

use pipeline_spec::{DropReason, Rewrite, TraceStep};

use crate::flow::{Flow, Transport};
use crate::job::Verdict;
use crate::tables::rule::Action;
use crate::tables::rule_table::{Rule, Step};
use crate::wire::ip::{self, by_family};
use crate::wire::rewrite;
use crate::worker::mask::Mask;
use crate::worker::matches::{self, Matches};
use crate::worker::pending::Pending;
use crate::worker::vector::{Current, Slot, Vector, parsed};
use crate::worker::{flows, meter};
use crate::{Packet, Pool};

#[inline(never)]
pub fn run<'a, P: Packet>(
    vector: &mut Vector<'a, P>,
    mask: Mask,
    pending: &mut Pending<P>,
    pool: &mut impl Pool<Packet = P>,
) {
    let cx = vector.cx;
    flows::read(vector, mask);
    let mut matches = Matches::new();
    let table_of = |slot: &Slot<'_>| Some(slot.rule.policy.as_ref()?.table);
    let fields_of = |at: usize| {
        (
            None,
            flows::of(cx, vector.packets[at].bytes(), &vector.slots[at].meta).ok(),
        )
    };
    let orphans = matches::find(vector, mask, table_of, fields_of, &mut matches);
    vector.divert_all(orphans, DropReason::Denied.into());
    for &(at, rule) in &matches {
        let (slot, bit) = (&vector.slots[at], 1 << at);
        let drops = || rule.steps.iter().any(|step| matches!(step, Step::Drop));
        if matches!(slot.rule.action, Action::Buffer { .. }) && !drops() {
            // The policy runs when the packet leaves. Only one that it drops must not page.
            continue;
        }
        rule.counts[cx.worker].add(1, slot.meta.ip.length());
        cx.trace(&vector.packets[at], TraceStep::Policy(rule.key));
        if matches!(*rule.steps, [] | [Step::Permit]) {
            continue;
        }
        if let Err(verdict) = obey(vector.current(at), rule, pending, pool) {
            vector.divert(at, verdict);
        }
        let details = vector.details.of(at);
        let has_limits = |step: &Step| matches!(step, Step::Limit(..) | Step::SessionLimit(_));
        vector.metered_in_detail |= if details.steps.iter().any(has_limits) {
            bit
        } else {
            0
        };
        vector.remarked |= if details.dscp.is_some() { bit } else { 0 };
        vector.flows.known &= !details.original.map_or(0, |_| bit);
    }
}

fn obey<'a, P: Packet>(
    current: Current<'_, 'a, P>,
    rule: &'a Rule,
    pending: &mut Pending<P>,
    pool: &mut impl Pool<Packet = P>,
) -> Result<(), Verdict> {
    let Current {
        cx,
        packet,
        slot,
        details,
        ..
    } = current;
    details.steps = &rule.steps;
    for step in &rule.steps {
        match step {
            Step::Drop => return Err(DropReason::Denied.into()),
            Step::Permit => {}
            Step::Forward(next_hop) => details.next_hop = Some(next_hop),
            Step::Instance(instance) => slot.meta.instance = *instance,
            Step::Encapsulate(path, format) => {
                details.tunnel = Some(*format);
                (slot.path_id, slot.tunnel_id) = (*path, format.id().unwrap_or(0));
            }
            Step::SetDscp(dscp) => details.dscp = Some(*dscp),
            Step::SetSlice(slice) => slot.meta.ticket.slice = *slice,
            // The meter stage takes the tokens. This keeps what is over a limit from later steps.
            Step::Limit(..) | Step::SessionLimit(_) => meter::check_limit(cx, slot, step)?,
            Step::Rewrite(change) => {
                let flow = flows::of(cx, packet.bytes(), &slot.meta)?;
                details.original.get_or_insert(restoring(&flow));
                let bytes = slot.meta.ip.of_mut(packet.bytes_mut())?;
                by_family!(flow.v6, |H| rewrite::apply::<H>(bytes, change))?;
            }
            Step::Copy(_) | Step::Mirror(..) => pending.copy(cx, pool, packet, &slot.meta, step),
        }
    }
    if details.next_hop.is_some() || details.tunnel.is_some() {
        *current.parsed |= parsed::IRREGULAR;
    }
    // A packet that leaves without a tunnel carries the mark itself.
    if let (Some(dscp), None, Action::Route(_)) = (details.dscp, details.tunnel, &slot.rule.action)
    {
        rewrite::set_dscp(slot.meta.ip.of_mut(packet.bytes_mut())?, dscp)?;
    }
    Ok(())
}

/// The rewrite that gives a packet back the addresses and ports of `flow`.
fn restoring(flow: &Flow) -> Rewrite {
    let (source_port, destination_port) = match flow.transport {
        Transport::Ports {
            source,
            destination,
            ..
        } => (Some(source), Some(destination)),
        _ => (None, None),
    };
    Rewrite {
        source: Some(ip::address(flow.v6, flow.source)),
        destination: Some(ip::address(flow.v6, flow.destination)),
        source_port,
        destination_port,
    }
}
