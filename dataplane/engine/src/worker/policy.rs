//! A session's policy: the steps of the shared table's first rule that matches.

use pipeline_spec::{Check, DropReason, Generated, Rewrite, TraceStep};

use super::Pass;
use super::encapsulate::Encapsulation;
use super::session::Overrides;
use crate::classifier::Fields;
use crate::flow::{Flow, Transport};
use crate::job::{Extent, Flags, Item, Next, Outcome};
use crate::tables::directory::{Door, Lane};
use crate::tables::program::{Action, Policy, Rule};
use crate::tables::rule_table::{Step, Whereabouts};
use crate::wire::ip::Header;
use crate::wire::rewrite;
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline(never)]
    pub(super) fn enforce_policy<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
        rule: &'a Rule,
        policy: &'a Policy,
    ) -> Outcome {
        let flow = self.flow_of::<H>(item.ip.of(packet.bytes())?)?;
        let length = item.ip.length();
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
                Step::Instance(instance) => item.instance = *instance,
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
                    if meter(at).is_none_or(|meter| self.conforms(lane, meter)) => {}
                Step::Limit(..) | Step::SessionLimit(_) => return Err(DropReason::OverRate),
                Step::Rewrite(change) => {
                    rewrite::apply::<H>(item.ip.of_mut(packet.bytes_mut())?, change)?
                }
                Step::Copy(target) => self.copy(packet, item, target),
            }
            Ok(())
        });
        if let Err(reason) = obeyed {
            self.count(lane, rule, false, length);
            return Err(reason.into());
        }
        let outcome = self.enforce::<H>(packet, item, lane, rule, &overrides);
        match outcome {
            // The sender must find its own packet in the ICMP error.
            Err(Next::Complain(..))
                if steps.iter().any(|step| matches!(step, Step::Rewrite(_))) =>
            {
                rewrite::apply::<H>(item.ip.of_mut(packet.bytes_mut())?, &restoring::<H>(&flow))?;
            }
            Err(Next::Drop(_) | Next::Complain(..)) => {}
            _ => steps.iter().for_each(|step| match step {
                Step::Limit(_, leases) => leases.charge(self.state.id, length),
                Step::SessionLimit(at) => meter(at)
                    .into_iter()
                    .for_each(|meter| self.charge(lane, meter, length)),
                _ => {}
            }),
        }
        outcome
    }

    pub(super) fn copy(&mut self, packet: &P, item: &Item, target: &Whereabouts) {
        let Some(bytes) = item
            .ip
            .of(packet.bytes())
            .ok()
            .filter(|_| !item.flags.contains(Flags::COPY))
        else {
            return;
        };
        let Some(mut copy) = self.make(Generated::Copy, bytes.len()) else {
            return;
        };
        copy.bytes_mut().copy_from_slice(bytes);
        let ip = Extent::new(0, bytes.len(), item.ip.v6);
        let mut item = Item {
            ip,
            flags: Flags::COPY,
            interface: item.interface,
            ..Item::default()
        };
        let next = match target.load(self.view.guard) {
            Some(&(instance, prefix)) => {
                item.door = Door::plain(instance, Check::Destination);
                Next::Aimed(prefix)
            }
            None => DropReason::NoContext.into(),
        };
        self.dispatch(copy, &mut item, next);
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
