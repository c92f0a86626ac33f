//! What sees a frame first: its interface's rule table, and the slice selectors that need more
//! than a destination. ARP and neighbour discovery pass every table, so no rule can cut a link.

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, NextHop, PortId, SliceId, TableId, TraceStep};

use super::Pass;
use super::encapsulate::Encapsulation;
use super::ingress::{Admitted, is_discovery};
use crate::classifier::Fields;
use crate::flow::{Flow, Link};
use crate::job::{Extent, Flags, Outcome, PacketMeta, Verdict};
use crate::tables::links::Port;
use crate::tables::path::PathId;
use crate::tables::rule_table::{Rule, Step};
use crate::tables::slices::Selection;
use crate::wire::ip::{self, Header, by_family};
use crate::wire::{ethernet, rewrite, steering};
use crate::{BURST, Burst, Packet, Ports};

/// One frame's fields, and the table that is to see them.
#[derive(Default)]
struct Sighting<'p> {
    link: Link<'p>,
    flow: Option<Flow>,
    table: Option<TableId>,
}

impl Sighting<'_> {
    fn fields(&self) -> Fields<'_> {
        Fields {
            link: Some(&self.link),
            flow: self.flow.as_ref(),
        }
    }
}

/// The rule that takes a frame, if any does.
type Matched<'a> = Result<Option<&'a Rule>, DropReason>;

enum Exit<'a> {
    NextHop(&'a NextHop),
    Tunnel(PathId, pipeline_spec::TunnelFormat),
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline(always)]
    pub(super) fn is_screened(&self, port: PortId) -> bool {
        self.view.network.filtered_ports >> port.0 & 1 != 0 || self.view.slices.needs_all_fields()
    }

    /// Leaves in `packets` those that go on as usual, with their items at the start of `items`.
    #[inline(never)]
    pub(super) fn screen_burst(
        &mut self,
        port: &Port,
        packets: &mut Burst<P>,
        items: &mut [PacketMeta; BURST],
    ) {
        let mut verdicts: ArrayVec<Matched<'a>, BURST> = ArrayVec::new();
        let mut sightings: ArrayVec<Sighting<'_>, BURST> = ArrayVec::new();
        for (packet, meta) in packets.iter().zip(items.iter_mut()) {
            *meta = PacketMeta::default();
            let sighting = self.sight(port, packet.bytes(), meta);
            verdicts.push(sighting.as_ref().map(|_| None).map_err(|&reason| reason));
            sightings.push(sighting.unwrap_or_default());
        }
        let mut first = 0;
        for run in sightings.chunk_by(|a, b| a.table == b.table) {
            self.classify(run, &mut verdicts[first..first + run.len()]);
            first += run.len();
        }
        drop(sightings);
        for (at, (mut packet, verdict)) in packets.take().into_iter().zip(verdicts).enumerate() {
            match self.obey(&mut packet, &mut items[at], verdict) {
                Ok(()) => {
                    items[packets.len()] = items[at];
                    packets.push(packet);
                }
                Err(next) => self.dispatch(packet, &mut items[at], next),
            }
        }
    }

    /// Screens a packet that came out of an SRv6 path, of which the table saw only the outside.
    pub(super) fn screen_again(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Admitted {
        let Some(table) = self.view.network.binding(meta.interface).filter else {
            return Ok(());
        };
        let flow = by_family!(meta.ip.v6, |H| self
            .flow_of::<H>(meta.ip.of(packet.bytes())?))?;
        let ether_type = by_family!(meta.ip.v6, |H| H::ETHER_TYPE);
        let link = Link {
            interface: meta.interface,
            ether_type,
            ..Link::default()
        };
        let mut verdict = [Ok(None)];
        self.classify(
            &[Sighting {
                link,
                flow: Some(flow),
                table: Some(table),
            }],
            &mut verdict,
        );
        self.obey(packet, meta, verdict[0])
    }

    fn sight<'p>(
        &mut self,
        port: &Port,
        bytes: &'p [u8],
        meta: &mut PacketMeta,
    ) -> Result<Sighting<'p>, DropReason> {
        let frame = ethernet::parse(bytes)?;
        self.check_mac(port, bytes)?;
        let vlans = ethernet::vlan_key(frame.tags.iter().copied());
        meta.interface = port.interface(vlans).ok_or(DropReason::UnknownVlan)?;
        let binding = self.view.network.binding(meta.interface);
        (meta.instance, meta.ticket.length) = (binding.instance, bytes.len() as u16);
        let link = Link {
            interface: meta.interface,
            source: ethernet::source(bytes),
            destination: ethernet::destination(bytes),
            ether_type: frame.ether_type,
            tag: frame.tags.first().copied(),
            labels: &[],
        };
        let mut sighting = Sighting {
            link,
            flow: None,
            table: binding.filter.filter(|_| frame.ether_type != ethernet::ARP),
        };
        let payload = &bytes[frame.payload..];
        let carried = match frame.ether_type {
            ethernet::IPV4 | ethernet::IPV6 => Some((0, frame.ether_type == ethernet::IPV6)),
            ethernet::NSH => Some(steering::parse_nsh(payload)?),
            ethernet::MPLS => {
                sighting.link.labels = steering::label_stack(payload)?;
                let skip = 4 * sighting.link.labels.len();
                let is_valid =
                    |&v6: &bool| by_family!(v6, |H| H::validate(&payload[skip..], true)).is_ok();
                ip::is_v6(&payload[skip..])
                    .ok()
                    .filter(is_valid)
                    .map(|v6| (skip, v6))
            }
            _ => None,
        };
        meta.outer.fault = carried.is_none().then_some(DropReason::NotIp);
        if let Some((skip, v6)) = carried {
            by_family!(v6, |H| {
                let length = H::validate(&payload[skip..], true)?;
                let (header, bytes) = (H::view(&payload[skip..])?, &payload[skip..skip + length]);
                meta.ip = Extent::new(frame.payload + skip, length, v6);
                sighting.flow = Some(self.flow_of::<H>(bytes)?);
                if v6 && skip == 0 && header.ttl() == u8::MAX && is_discovery(header, bytes) {
                    sighting.table = None;
                }
            });
        }
        if self.view.slices.selection != Selection::Nothing {
            let slice = self
                .view
                .slices
                .selectors
                .select(meta.interface, sighting.fields());
            meta.ticket.slice = slice.unwrap_or(SliceId::NONE);
        }
        Ok(sighting)
    }

    /// All of `sightings` are for one table.
    fn classify(&self, sightings: &[Sighting<'_>], verdicts: &mut [Matched<'a>]) {
        let Some(id) = sightings[0].table else { return };
        let Some(table) = self.view.rule_table(id) else {
            return verdicts.fill(Err(DropReason::Denied));
        };
        let fields: ArrayVec<Fields<'_>, BURST> = sightings.iter().map(Sighting::fields).collect();
        let mut found = [None; BURST];
        table
            .classifier
            .first_of_each(&fields, &mut found[..fields.len()]);
        for (verdict, found) in verdicts.iter_mut().zip(found) {
            *verdict = Ok(table.rule(found));
        }
    }

    fn obey(&mut self, packet: &mut P, meta: &mut PacketMeta, verdict: Matched<'a>) -> Admitted {
        let Some(rule) = verdict? else { return Ok(()) };
        let is_ip = meta.outer.fault.is_none();
        let length = if is_ip {
            meta.ip.length()
        } else {
            packet.bytes().len()
        };
        rule.counts[self.state.id].add(1, length);
        if let Some(table) = self.view.network.binding(meta.interface).filter {
            self.trace(packet, TraceStep::Screened(table, rule.key));
        }
        let mut exit = None;
        for step in &rule.steps {
            match step {
                Step::Drop => return Err(DropReason::Denied.into()),
                Step::Permit => meta.flags |= Flags::PERMITTED,
                Step::Instance(instance) => {
                    (meta.instance, meta.flags) = (*instance, meta.flags | Flags::PERMITTED)
                }
                Step::SetSlice(slice) => meta.ticket.slice = *slice,
                Step::Limit(bucket, leases)
                    if leases.conforms(bucket, self.state.id, self.ticks, length) =>
                {
                    leases.charge(self.state.id, length);
                }
                Step::Limit(..) => return Err(DropReason::OverRate.into()),
                Step::Forward(next_hop) => exit = Some(Exit::NextHop(next_hop)),
                Step::Encapsulate(path, format) => exit = Some(Exit::Tunnel(*path, *format)),
                Step::SetDscp(dscp) if is_ip => set_dscp(packet, meta, *dscp)?,
                Step::Rewrite(change) if is_ip => {
                    let bytes = meta.ip.of_mut(packet.bytes_mut())?;
                    by_family!(meta.ip.v6, |H| rewrite::apply::<H>(bytes, change))?;
                }
                Step::Copy(target) if is_ip => self.copy(packet, meta, target),
                // These need an IP packet, or a session.
                Step::SetDscp(_) | Step::Rewrite(_) | Step::Copy(_) | Step::SessionLimit(_) => {}
            }
        }
        match exit {
            None => Ok(()),
            Some(_) if !is_ip => Err(DropReason::NotIp.into()),
            Some(exit) => Err(Verdict::after(
                by_family!(meta.ip.v6, |H| self.leave_by::<H>(packet, meta, exit))
            )),
        }
    }

    fn leave_by<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        exit: Exit<'a>,
    ) -> Outcome {
        let header = H::view(meta.ip.of(packet.bytes())?)?;
        if H::is_martian(header.source()) || H::is_martian(header.destination()) {
            return Err(DropReason::Martian.into());
        }
        self.police(packet, meta)?;
        match exit {
            Exit::Tunnel(path, format) => {
                let path = self.view.path(path).ok_or(DropReason::NoRoute)?;
                self.send_tunnelled::<H>(packet, meta, &Encapsulation::new(path, format))
            }
            Exit::NextHop(next_hop) => self.send_steered::<H>(packet, meta, next_hop),
        }
    }

    #[inline(never)]
    pub(super) fn select_by_inner_fields<H: Header>(
        &mut self,
        bytes: &[u8],
        meta: &mut PacketMeta,
    ) {
        if let Ok(flow) = self.flow_of::<H>(bytes) {
            let fields = Fields {
                link: None,
                flow: Some(&flow),
            };
            meta.ticket.slice = self
                .view
                .slices
                .selectors
                .select(meta.interface, fields)
                .unwrap_or(SliceId::NONE);
        }
    }
}

pub(super) fn set_dscp(
    packet: &mut impl Packet,
    meta: &PacketMeta,
    dscp: u8,
) -> Result<(), DropReason> {
    by_family!(meta.ip.v6, |H| {
        let header = H::view_mut(meta.ip.of_mut(packet.bytes_mut())?)?;
        header.set_class(dscp << 2 | header.class() & ip::ECN);
    });
    Ok(())
}
