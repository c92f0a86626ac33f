//! Passing a payload from tunnel to tunnel untouched, and GTP-U messages that follow a path.

use pipeline_spec::{Check, Consumed, DropReason, Generated, Teid, TunnelFormat};

use super::Pass;
use super::encapsulate::{Encapsulation, Payload};
use super::session::Overrides;
use crate::job::{Complaint, Extent, Flags, Item, Next, Outcome};
use crate::tables::directory::{Kind, Lane};
use crate::tables::lane::Fed;
use crate::tables::path::PathId;
use crate::tables::program::{Action, Rule};
use crate::tally::Tally;
use crate::wire::be16;
use crate::wire::gtpu::{self, Relayed};
use crate::wire::ip::{self, Header, by_family};
use crate::wire::ipv4::Ipv4;
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Serves a payload that only a relay can pass on, as `fault` says.
    #[cold]
    pub(super) fn serve_opaque(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
        fault: DropReason,
    ) -> Outcome {
        item.outer.fault = Some(fault);
        let is_signalling = item.flags.contains(Flags::SIGNALLING);
        let relays = |rule: &&Rule| {
            let is_for_it = rule.qfi.is_none()
                || rule.qfi == item.outer.qfi
                || is_signalling && item.outer.qfi.is_none();
            let reads_no_header =
                rule.filters.is_empty() && rule.check == Check::Nothing && rule.policy.is_none();
            let passes_on = match &rule.action {
                Action::Tunnel(tunnel) => matches!(tunnel.format, TunnelFormat::Gtpu { .. }),
                action => matches!(action, Action::Buffer { .. }) && !is_signalling,
            };
            rule.relay
                && item.door.is(Kind::Gtpu)
                && is_for_it
                && passes_on
                && (reads_no_header || is_signalling)
        };
        match lane.program.shape.rules.iter().find(relays) {
            Some(
                rule @ Rule {
                    action: Action::Tunnel(tunnel),
                    ..
                },
            ) if is_signalling => {
                let mut tunnel = self.encapsulation(lane, rule, tunnel)?;
                (tunnel.dscp, tunnel.sequence) = (rule.marking.dscp, None);
                if let TunnelFormat::Gtpu { sequenced, .. } = &mut tunnel.format {
                    *sequenced = false;
                }
                follow(item, lane.line.status().fed());
                self.relay(packet, item, tunnel, rule)
            }
            // The family does not matter to a rule that reads no header.
            Some(rule) => self.enforce::<Ipv4>(packet, item, lane, rule, &Overrides::default()),
            None if is_signalling => Err(Next::Consumed(Consumed::GtpSignalling)),
            None if fault == DropReason::UnknownGtpExtension => {
                Err(Next::Complain(fault, Complaint::UnknownExtension))
            }
            None => Err(fault.into()),
        }
    }

    #[inline(never)]
    pub(super) fn relay(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        tunnel: Encapsulation<'a>,
        rule: &Rule,
    ) -> Outcome {
        let way = self
            .tunnel_way(&tunnel, packet, item)
            .ok_or(DropReason::NoRoute)?;
        let mut class = item.outer.class;
        if item.outer.fault.is_none() {
            let inner = by_family!(item.ip.v6, |H| H::view(item.ip.of(packet.bytes())?)?
                .class());
            // Congestion that was marked on the way here stays on the outside.
            let ecn = if class & ip::ECN != 0 { class } else { inner };
            class = inner & !ip::ECN | ecn & ip::ECN;
        }
        let (relayed, mut tunnel) = (&mut None, tunnel);
        if let (true, TunnelFormat::Gtpu { container, .. }) =
            (item.door.is(Kind::Gtpu), tunnel.format)
        {
            let message = &packet.bytes()[item.outer.gtpu.into()..];
            *relayed = Relayed::of(message, container.is_some() || rule.removes_container)?;
            (tunnel.message, tunnel.relayed) = (message[1], relayed.as_ref());
            let end = usize::from(item.outer.gtpu)
                + gtpu::LEN
                + usize::from(be16(message, 2).unwrap_or(0));
            item.ip.length = (end - item.ip.start()) as u16;
        }
        let payload = Payload {
            v6: item.ip.v6,
            class,
            dont_fragment: false,
        };
        if item.ip.length() + tunnel.overhead() > tunnel.outer_mtu(&way) {
            return self.wrap_in_fragments(packet, item, &tunnel, way, payload);
        }
        self.wrap(packet, item, &tunnel, &way, payload)
    }

    pub(super) fn send_end_marker(&mut self, path: PathId, teid: u32, fed: Fed) {
        let Some(mut packet) = self.make(Generated::GtpSignalling, 0) else {
            return;
        };
        let mut item = Item {
            flags: Flags::GENERATED,
            ..Item::default()
        };
        follow(&mut item, fed);
        let outcome = self.send_message(&mut packet, &mut item, path, gtpu::END_MARKER, teid, None);
        self.dispatch(packet, &mut item, Next::after(outcome));
    }

    pub(super) fn send_echo(&mut self, packet: &mut P, item: &mut Item, path: PathId) -> Outcome {
        let sequence = Tally::default();
        sequence.set(item.id.into());
        self.send_message(packet, item, path, gtpu::ECHO_REQUEST, 0, Some(&sequence))
    }

    fn send_message(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        path: PathId,
        message: u8,
        teid: u32,
        sequence: Option<&Tally>,
    ) -> Outcome {
        let path = self.view.path(path).ok_or(DropReason::NoRoute)?;
        let port = path.key.gtpu_port.ok_or(DropReason::NoRoute)?;
        let format = TunnelFormat::Gtpu {
            teid: Teid(teid),
            port,
            sequenced: sequence.is_some(),
            container: None,
        };
        let tunnel = Encapsulation {
            message,
            ..Encapsulation::new(path, format)
        };
        (item.ip, item.outer.fault) = (Extent::default(), Some(DropReason::NotIp));
        let way = self
            .tunnel_way(&tunnel, packet, item)
            .ok_or(DropReason::NoRoute)?;
        let payload = Payload {
            v6: false,
            class: 0,
            dont_fragment: false,
        };
        self.wrap(
            packet,
            item,
            &Encapsulation { sequence, ..tunnel },
            &way,
            payload,
        )
    }
}

/// Has the packet leave after what a lane has put in the queues.
fn follow(item: &mut Item, fed: Fed) {
    item.flags |= match fed {
        Fed::None => Flags::URGENT,
        Fed::One(slice) => {
            item.ticket.slice = slice;
            Flags::AFTER_SLICE
        }
        Fed::Many => Flags::AFTER_ALL,
    };
}
