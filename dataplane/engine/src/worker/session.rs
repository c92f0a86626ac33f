//! A packet in its session: the first rule that matches, and that rule's action.

use pipeline_spec::{Check, DropReason, NextHop, SliceId, TraceStep, UeToUe};

use super::Pass;
use super::encapsulate::Encapsulation;
use super::screen::set_dscp;
use crate::flow::Flow;
use crate::job::{Flags, HostTask, Outcome, Outer, PacketMeta, Verdict};
use crate::tables::directory::{IngressKey, Kind, SessionRef};
use crate::tables::network::Route;
use crate::tables::record::{Action, Rule, SessionRecord};
use crate::wire::icmp::{self, Problem};
use crate::wire::ip::{self, Header, Upper};
use crate::wire::transport;
use crate::{Packet, Ports};

/// What a policy changes of a rule's action.
#[derive(Default)]
pub(super) struct Overrides<'a> {
    pub dscp: Option<u8>,
    pub slice: Option<SliceId>,
    pub next_hop: Option<&'a NextHop>,
    pub tunnel: Option<Encapsulation<'a>>,
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline]
    pub(super) fn serve<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
    ) -> Outcome {
        if let Some(list) = entry.state.status().list() {
            self.let_held_go_first(entry, list)?;
        }
        let rule_set = &*entry.record.rule_set;
        meta.instance = rule_set.instance;
        if let Some(fault) = meta.outer.fault {
            return self.serve_opaque(packet, meta, entry, fault);
        }
        let bytes = meta.ip.of(packet.bytes())?;
        let header = H::view(bytes)?;
        let upper = match header.upper(bytes) {
            Ok(upper) => upper,
            Err(fault) => return self.serve_opaque(packet, meta, entry, fault),
        };
        let is_solicitation = H::V6 && is_router_solicitation(header, &upper, bytes);
        if is_solicitation
            && !rule_set.forward_solicitations
            && rule_set.rules.iter().any(answers_solicitations)
        {
            meta.flags |= Flags::FROM_UE;
            return Err(Verdict::Host(HostTask::Solicitation(entry.position)));
        }
        let rule = if rule_set.filters {
            let flow = self.flow(header, &upper, bytes);
            choose(
                entry.record,
                header,
                Some(&flow),
                meta.outer.qfi,
                is_solicitation,
            )?
        } else {
            choose(entry.record, header, None, meta.outer.qfi, is_solicitation)?
        };
        self.trace(packet, TraceStep::Rule(entry.record.session, rule.id));
        if transport::is_syn(&upper, bytes) && !rule.relay {
            self.clamp_mss::<H>(packet, meta, entry, rule, upper.offset)?;
        }
        match &rule.policy {
            None => self.enforce::<H>(packet, meta, entry, rule, &Overrides::default()),
            Some(policy) => self.enforce_policy::<H>(packet, meta, entry, rule, policy),
        }
    }

    #[inline]
    pub(super) fn enforce<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
        rule: &'a Rule,
        overrides: &Overrides<'a>,
    ) -> Outcome {
        let length = meta.ip.length();
        let charge = self.meter(packet, meta, entry, rule, overrides);
        let outcome = match charge {
            Ok(_) => self.act::<H>(packet, meta, entry, rule, overrides),
            Err(reason) => Err(reason.into()),
        };
        self.account(meta, entry, rule, charge.ok(), length, &outcome);
        outcome
    }

    #[inline]
    fn act<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
        rule: &'a Rule,
        overrides: &Overrides<'a>,
    ) -> Outcome {
        let mut encapsulation = match (&overrides.tunnel, &rule.action) {
            (_, Action::Drop) => return Err(DropReason::Denied.into()),
            (_, Action::Buffer { notify }) => {
                return Err(Verdict::Hold {
                    entry: entry.position,
                    page: notify.then_some(rule.id),
                });
            }
            (_, Action::Punt) => {
                return Err(Verdict::Host(HostTask::Punt(entry.record.session, rule.id)));
            }
            (Some(tunnel), _) => *tunnel,
            (None, Action::Tunnel(tunnel)) => self.encapsulation(entry, rule, tunnel)?,
            (None, Action::Route(next_hop)) => {
                if let Some(dscp) = overrides.dscp {
                    set_dscp(packet, meta, dscp)?;
                }
                return self.deliver::<H>(
                    packet,
                    meta,
                    rule,
                    overrides.next_hop.or(next_hop.as_deref()),
                );
            }
        };
        (encapsulation.dscp, encapsulation.next_hop) =
            (overrides.dscp.or(rule.marking.dscp), overrides.next_hop);
        if rule.relay {
            return self.relay(packet, meta, encapsulation, rule);
        }
        take_ecn::<H>(packet, meta)?;
        self.send_tunnelled::<H>(packet, meta, &encapsulation)
    }

    /// Sends the user's packet as plain IP, or on to another UE's session.
    #[inline]
    fn deliver<H: Header>(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        rule: &Rule,
        next_hop: Option<&'a NextHop>,
    ) -> Outcome {
        take_ecn::<H>(packet, meta)?;
        let bytes = meta.ip.of(packet.bytes())?;
        let destination = H::view(bytes)?.destination();
        let route = self.view.network.route(meta.instance, H::V6, destination);
        if !meta.ingress.is(Kind::Plain) && rule.check != Check::Destination {
            meta.flags |= Flags::FROM_UE;
            let to_ue = IngressKey::plain(meta.instance, Check::Destination);
            let lengths = self
                .view
                .tables
                .directory
                .lengths(to_ue.group(H::V6, destination));
            // A prefix may cover the node's own addresses, which stay the node's.
            if lengths.longest().is_some() && !matches!(route, Some(Route::Local | Route::Martian))
            {
                self.turn_to_other_ue::<H>(meta, to_ue, destination, next_hop.is_some())?;
            }
        }
        match (route, next_hop) {
            (Some(Route::Via { hops, .. }), None) => {
                self.send_routed::<H>(packet, meta, hops, !rule.relay)
            }
            (Some(Route::Local), _) => Err(for_node::<H>(bytes, meta)),
            (Some(Route::Martian), _) => Err(DropReason::Martian.into()),
            (_, Some(next_hop)) => self.send_steered::<H>(packet, meta, next_hop),
            (None, None) => Err(Verdict::icmp(DropReason::NoRoute, Problem::NoRoute)),
        }
    }

    #[inline(never)]
    fn turn_to_other_ue<H: Header>(
        &self,
        meta: &mut PacketMeta,
        to_ue: IngressKey,
        destination: u128,
        steered: bool,
    ) -> Result<(), Verdict> {
        let setting = self.view.tables.settings.ue_to_ue;
        let goes_to_core = setting == UeToUe::Core || setting == UeToUe::Tunnel && steered;
        if goes_to_core
            || self
                .view
                .find_by_address::<H>(to_ue, 0, destination)
                .is_none()
        {
            return Ok(());
        }
        if setting == UeToUe::Drop {
            return Err(DropReason::UeToUe.into());
        }
        meta.count_pass()?;
        (meta.ingress, meta.hash, meta.outer) = (to_ue, None, Outer::default());
        Err(Verdict::Session)
    }
}

#[inline(always)]
fn choose<'a, H: Header>(
    record: &'a SessionRecord,
    header: &H,
    flow: Option<&Flow>,
    qfi: Option<u8>,
    is_solicitation: bool,
) -> Result<&'a Rule, DropReason> {
    let (mut miss, mut address_fits) = (DropReason::NoFilterMatch, false);
    for rule in &record.rule_set.rules {
        match rule.check {
            Check::Source if !record.owns::<H>(header.source()) && !is_solicitation => {
                miss = DropReason::WrongSource
            }
            Check::Destination if !record.owns::<H>(header.destination()) => {
                miss = DropReason::WrongDestination
            }
            _ => {
                let passes = |flow| {
                    rule.filters.is_empty()
                        || rule.filters.iter().any(|filter| filter.matches(flow))
                };
                if (rule.qfi.is_none() || rule.qfi == qfi) && flow.is_none_or(passes) {
                    return Ok(rule);
                }
                address_fits |= rule.check != Check::Nothing;
            }
        }
    }
    Err(if address_fits {
        DropReason::NoFilterMatch
    } else {
        miss
    })
}

fn answers_solicitations(rule: &Rule) -> bool {
    rule.check == Check::Source && rule.action != Action::Drop
}

/// Its destination is never routed, so exempting it from the source check opens no way to spoof.
#[inline(always)]
fn is_router_solicitation<H: Header>(header: &H, upper: &Upper, bytes: &[u8]) -> bool {
    icmp::kind::<H>(upper, bytes) == Some(icmp::ROUTER_SOLICITATION)
        && H::is_martian(header.destination())
}

/// Through a tunnel, the node answers pings and nothing else.
#[cold]
fn for_node<H: Header>(bytes: &[u8], meta: &mut PacketMeta) -> Verdict {
    let upper = H::view(bytes).and_then(|header| header.upper(bytes));
    let kind = upper
        .ok()
        .filter(|upper| upper.fragment.is_none())
        .and_then(|upper| icmp::kind::<H>(&upper, bytes));
    meta.flags |= Flags::FROM_UE;
    if kind == Some(icmp::echo_request(H::V6)) {
        Verdict::Host(HostTask::Icmp)
    } else {
        DropReason::NodeFromUe.into()
    }
}

/// Carries congestion marks from the outer header of a tunnel that ends here (RFC 6040).
#[inline(always)]
pub(super) fn take_ecn<H: Header>(
    packet: &mut impl Packet,
    meta: &PacketMeta,
) -> Result<(), DropReason> {
    let outer = meta.outer.class & ip::ECN;
    if outer & 1 != 0 {
        let header = H::view_mut(meta.ip.of_mut(packet.bytes_mut())?)?;
        let class = header.class();
        header.set_class(class & !ip::ECN | ip::decapsulated_ecn(outer, class & ip::ECN)?);
    }
    Ok(())
}
