//! Passing a payload from tunnel to tunnel untouched, and GTP-U messages that follow a path.

use pipeline_spec::{Check, Consumed, DropReason, Generated, Teid, TunnelFormat};

use super::Pass;
use super::encapsulate::{Encapsulation, Payload};
use super::session::Overrides;
use crate::job::{ErrorReply, Extent, Flags, Outcome, PacketMeta, Verdict};
use crate::tables::directory::{Kind, SessionRef};
use crate::tables::path::PathId;
use crate::tables::record::{Action, Rule};
use crate::tables::state::QueuedIn;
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
        meta: &mut PacketMeta,
        entry: SessionRef<'a>,
        fault: DropReason,
    ) -> Outcome {
        meta.outer.fault = Some(fault);
        let is_signalling = meta.flags.contains(Flags::SIGNALLING);
        let relays = |rule: &&Rule| {
            let is_for_it = rule.qfi.is_none()
                || rule.qfi == meta.outer.qfi
                || is_signalling && meta.outer.qfi.is_none();
            let reads_no_header =
                rule.filters.is_empty() && rule.check == Check::Nothing && rule.policy.is_none();
            let passes_on = match &rule.action {
                Action::Tunnel(tunnel) => matches!(tunnel.format, TunnelFormat::Gtpu { .. }),
                action => matches!(action, Action::Buffer { .. }) && !is_signalling,
            };
            rule.relay
                && meta.ingress.is(Kind::Gtpu)
                && is_for_it
                && passes_on
                && (reads_no_header || is_signalling)
        };
        match entry.record.rule_set.rules.iter().find(relays) {
            Some(
                rule @ Rule {
                    action: Action::Tunnel(tunnel),
                    ..
                },
            ) if is_signalling => {
                let mut tunnel = self.encapsulation(entry, rule, tunnel)?;
                (tunnel.dscp, tunnel.sequence) = (rule.marking.dscp, None);
                if let TunnelFormat::Gtpu { sequenced, .. } = &mut tunnel.format {
                    *sequenced = false;
                }
                follow(meta, entry.state.status().queued_in());
                self.relay(packet, meta, tunnel, rule)
            }
            // The family does not matter to a rule that reads no header.
            Some(rule) => self.enforce::<Ipv4>(packet, meta, entry, rule, &Overrides::default()),
            None if is_signalling => Err(Verdict::Consumed(Consumed::GtpSignalling)),
            None if fault == DropReason::UnknownGtpExtension => {
                Err(Verdict::Reject(fault, ErrorReply::UnknownExtension))
            }
            None => Err(fault.into()),
        }
    }

    #[inline(never)]
    pub(super) fn relay(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        tunnel: Encapsulation<'a>,
        rule: &Rule,
    ) -> Outcome {
        let way = self
            .tunnel_way(&tunnel, packet, meta)
            .ok_or(DropReason::NoRoute)?;
        let mut class = meta.outer.class;
        if meta.outer.fault.is_none() {
            let inner = by_family!(meta.ip.v6, |H| H::view(meta.ip.of(packet.bytes())?)?
                .class());
            // Congestion that was marked on the way here stays on the outside.
            let ecn = if class & ip::ECN != 0 { class } else { inner };
            class = inner & !ip::ECN | ecn & ip::ECN;
        }
        let (relayed, mut tunnel) = (&mut None, tunnel);
        if let (true, TunnelFormat::Gtpu { container, .. }) =
            (meta.ingress.is(Kind::Gtpu), tunnel.format)
        {
            let message = &packet.bytes()[meta.outer.gtpu.into()..];
            *relayed = Relayed::of(message, container.is_some() || rule.removes_container)?;
            (tunnel.message, tunnel.relayed) = (message[1], relayed.as_ref());
            let end = usize::from(meta.outer.gtpu)
                + gtpu::LEN
                + usize::from(be16(message, 2).unwrap_or(0));
            meta.ip.length = (end - meta.ip.start()) as u16;
        }
        let payload = Payload {
            v6: meta.ip.v6,
            class,
            dont_fragment: false,
        };
        if meta.ip.length() + tunnel.overhead() > tunnel.outer_mtu(&way) {
            return self.wrap_in_fragments(packet, meta, &tunnel, way, payload);
        }
        self.wrap(packet, meta, &tunnel, &way, payload)
    }

    pub(super) fn send_end_marker(&mut self, path: PathId, teid: u32, queued_in: QueuedIn) {
        let Some(mut packet) = self.make(Generated::GtpSignalling, 0) else {
            return;
        };
        let mut meta = PacketMeta {
            flags: Flags::GENERATED,
            ..PacketMeta::default()
        };
        follow(&mut meta, queued_in);
        let outcome = self.send_message(&mut packet, &mut meta, path, gtpu::END_MARKER, teid, None);
        self.dispatch(packet, &mut meta, Verdict::after(outcome));
    }

    pub(super) fn send_echo(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
        path: PathId,
    ) -> Outcome {
        let sequence = Tally::default();
        sequence.set(meta.id.into());
        self.send_message(packet, meta, path, gtpu::ECHO_REQUEST, 0, Some(&sequence))
    }

    fn send_message(
        &mut self,
        packet: &mut P,
        meta: &mut PacketMeta,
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
        (meta.ip, meta.outer.fault) = (Extent::default(), Some(DropReason::NotIp));
        let way = self
            .tunnel_way(&tunnel, packet, meta)
            .ok_or(DropReason::NoRoute)?;
        let payload = Payload {
            v6: false,
            class: 0,
            dont_fragment: false,
        };
        self.wrap(
            packet,
            meta,
            &Encapsulation { sequence, ..tunnel },
            &way,
            payload,
        )
    }
}

/// Has the packet leave after what an entry has put in the queues.
fn follow(meta: &mut PacketMeta, queued_in: QueuedIn) {
    meta.flags |= match queued_in {
        QueuedIn::None => Flags::URGENT,
        QueuedIn::One(slice) => {
            meta.ticket.slice = slice;
            Flags::AFTER_SLICE
        }
        QueuedIn::Many => Flags::AFTER_ALL,
    };
}
