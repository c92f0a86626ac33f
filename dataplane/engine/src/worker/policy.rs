//! A session's policy: the steps of the shared table's first rule that matches.

use pipeline_spec::{Check, DropReason, Generated, Rewrite, TraceStep};

use super::Pass;
use super::encapsulate::Encapsulation;
use super::session::Overrides;
use crate::classifier::Fields;
use crate::flow::{Flow, Transport};
use crate::job::{Extent, Flags, Outcome, PacketMeta, Verdict};
use crate::tables::directory::{IngressKey, SessionRef};
use crate::tables::record::{Action, Policy, Rule};
use crate::tables::rule_table::{CopyTarget, Step};
use crate::wire::ip::Header;
use crate::wire::rewrite;
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline(never)]
    pub(super) fn enforce_policy<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
        rule: &'a Rule,
        policy: &'a Policy,
    ) -> Outcome {
        let flow = self.flow_of::<H>(meta.ip.of(packet.bytes())?)?;
        let length = meta.ip.length();
        let table = self
            .view
            .rule_table(policy.table)
            .ok_or(DropReason::Denied)?;
        let matched = table.rule(table.classifier.first(Fields {
            link: None,
            flow: Some(&flow),
        }));
        let mut steps = matched.map_or(&[][..], |matched| &matched.steps);
        if matches!(rule.action, Action::Buffer { .. })
            && !steps.iter().any(|step| matches!(step, Step::Drop))
        {
            // The policy runs when the packet leaves. Only one that it drops must not page.
            steps = &[];
        } else if let Some(matched) = matched {
            matched.counts[self.state.id].add(1, length);
            self.trace(packet, TraceStep::Policy(matched.key));
        }
        let meter = |at: &u8| policy.meters.get(usize::from(*at));
        let mut overrides = Overrides::default();
        let obeyed = steps.iter().try_for_each(|step| {
            match step {
                Step::Drop => return Err(DropReason::Denied),
                Step::Permit => {}
                Step::Forward(next_hop) => overrides.next_hop = Some(next_hop),
                Step::Instance(instance) => meta.instance = *instance,
                Step::Encapsulate(path, format) => {
                    overrides.tunnel = Some(Encapsulation::new(
                        self.view.path(*path).ok_or(DropReason::NoRoute)?,
                        *format,
                    ));
                }
                Step::SetDscp(dscp) => overrides.dscp = Some(*dscp),
                Step::SetSlice(slice) => overrides.slice = Some(*slice),
                Step::Limit(bucket, leases)
                    if leases.conforms(bucket, self.state.id, self.ticks, length) => {}
                Step::SessionLimit(at)
                    if meter(at).is_none_or(|meter| self.conforms(entry, meter)) => {}
                Step::Limit(..) | Step::SessionLimit(_) => return Err(DropReason::OverRate),
                Step::Rewrite(change) => {
                    rewrite::apply::<H>(meta.ip.of_mut(packet.bytes_mut())?, change)?
                }
                Step::Copy(target) => self.copy(packet, meta, target),
            }
            Ok(())
        });
        if let Err(reason) = obeyed {
            self.count(entry, rule, false, length);
            return Err(reason.into());
        }
        let outcome = self.enforce::<H>(packet, meta, entry, rule, &overrides);
        match outcome {
            // The sender must find its own packet in the ICMP error.
            Err(Verdict::Reject(..))
                if steps.iter().any(|step| matches!(step, Step::Rewrite(_))) =>
            {
                rewrite::apply::<H>(meta.ip.of_mut(packet.bytes_mut())?, &restoring::<H>(&flow))?;
            }
            Err(Verdict::Drop(_) | Verdict::Reject(..)) => {}
            _ => steps.iter().for_each(|step| match step {
                Step::Limit(_, leases) => leases.charge(self.state.id, length),
                Step::SessionLimit(at) => meter(at)
                    .into_iter()
                    .for_each(|meter| self.charge(entry, meter, length)),
                _ => {}
            }),
        }
        outcome
    }

    pub(super) fn copy(&mut self, packet: &P, meta: &PacketMeta, target: &CopyTarget) {
        let Some(bytes) = meta
            .ip
            .of(packet.bytes())
            .ok()
            .filter(|_| !meta.flags.contains(Flags::COPY))
        else {
            return;
        };
        let Some(mut copy) = self.make(Generated::Copy, bytes.len()) else {
            return;
        };
        copy.bytes_mut().copy_from_slice(bytes);
        let ip = Extent::new(0, bytes.len(), meta.ip.v6);
        let mut meta = PacketMeta {
            ip,
            flags: Flags::COPY,
            interface: meta.interface,
            ..PacketMeta::default()
        };
        let next = match target.load(self.view.guard) {
            Some(&(instance, prefix)) => {
                meta.ingress = IngressKey::plain(instance, Check::Destination);
                Verdict::Aimed(prefix)
            }
            None => DropReason::NoContext.into(),
        };
        self.dispatch(copy, &mut meta, next);
    }
}

/// The rewrite that gives a packet back the addresses and ports of `flow`.
fn restoring<H: Header>(flow: &Flow) -> Rewrite {
    let (source_port, destination_port) = match flow.transport {
        Transport::Ports {
            source,
            destination,
            ..
        } => (Some(source), Some(destination)),
        _ => (None, None),
    };
    Rewrite {
        source: Some(H::address(flow.source)),
        destination: Some(H::address(flow.destination)),
        source_port,
        destination_port,
    }
}
