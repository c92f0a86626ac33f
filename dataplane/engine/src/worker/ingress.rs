//! Parsing a received frame as far as the key of its session.

use pipeline_spec::{Check, DropReason, GTPU_PORT, PMIP_UDP_PORT, SliceId};

use super::Pass;
use crate::job::{ErrorReply, Extent, Flags, HostTask, Outer, PacketMeta, Verdict};
use crate::tables::directory::{IngressKey, Kind};
use crate::tables::endpoints::Endpoint;
use crate::tables::links::Port;
use crate::tables::slices::Selection;
use crate::wire::gtpu::{self, Unknown};
use crate::wire::icmp::{self, Problem};
use crate::wire::ip::{self, Header, Upper, by_family};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::{ethernet, gre, steering, transport};
use crate::{ChecksumStatus, Checksums, Packet, Ports};

/// `Ok` means that the metadata is ready for the look-up of its session.
pub(super) type Admitted = Result<(), Verdict>;

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    #[inline(never)]
    pub(super) fn admit(&mut self, port: &Port, packet: &mut P, meta: &mut PacketMeta) -> Admitted {
        let frame = packet.bytes();
        let [.., high, low] = *frame
            .first_chunk::<{ ethernet::LEN }>()
            .ok_or(DropReason::Truncated)?;
        self.check_mac(port, frame)?;
        meta.ticket.length = frame.len() as u16;
        match u16::from_be_bytes([high, low]) {
            ethernet::IPV4 if port.untagged.is_some() => {
                self.admit_ip::<Ipv4>(frame, ethernet::LEN, packet.checksums(), meta)
            }
            ethernet::IPV6 if port.untagged.is_some() => {
                self.admit_ip::<Ipv6>(frame, ethernet::LEN, packet.checksums(), meta)
            }
            _ => self.admit_other(port, packet, meta),
        }
    }

    #[inline(always)]
    pub(super) fn check_mac(&self, port: &Port, frame: &[u8]) -> Result<(), DropReason> {
        let to = ethernet::destination(frame);
        let is_ours = to == port.mac || to.is_multicast() || self.view.tables.promiscuous;
        if is_ours {
            Ok(())
        } else {
            Err(DropReason::OtherMac)
        }
    }

    #[inline(never)]
    fn admit_other(&mut self, port: &Port, packet: &mut P, meta: &mut PacketMeta) -> Admitted {
        let frame = ethernet::parse(packet.bytes())?;
        let vlans = ethernet::vlan_key(frame.tags.iter().copied());
        meta.interface = port.interface(vlans).ok_or(DropReason::UnknownVlan)?;
        if !self.is_screened(self.view.tables.links.interface(meta.interface).port) {
            meta.instance = self.view.network.binding(meta.interface).instance;
        }
        meta.ip = Extent::new(
            frame.payload,
            packet.bytes().len() - frame.payload,
            frame.ether_type == ethernet::IPV6,
        );
        match frame.ether_type {
            ethernet::IPV4 | ethernet::IPV6 => {}
            ethernet::ARP => return Err(Verdict::Host(HostTask::Arp)),
            ethernet::MPLS => self.switch_labels(packet, meta)?,
            ethernet::NSH => {
                let (length, v6) = steering::parse_nsh(meta.ip.of(packet.bytes())?)?;
                meta.ip = Extent::new(meta.ip.start() + length, meta.ip.length() - length, v6);
                meta.flags |= Flags::UNWRAPPED;
            }
            _ => return Err(DropReason::UnknownEtherType.into()),
        }
        self.readmit(packet, meta)
    }

    /// Admits the IP packet that the metadata points to.
    #[inline(never)]
    pub(super) fn readmit(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Admitted {
        let verdicts = if meta.flags.contains(Flags::UNWRAPPED) {
            Checksums::default()
        } else {
            packet.checksums()
        };
        let frame = packet
            .bytes()
            .get(..meta.ip.start() + meta.ip.length())
            .ok_or(DropReason::Truncated)?;
        by_family!(meta.ip.v6, |H| self.admit_ip::<H>(
            frame,
            meta.ip.start(),
            verdicts,
            meta
        ))
    }

    #[inline]
    fn admit_ip<H: Header>(
        &mut self,
        frame: &[u8],
        start: usize,
        verdicts: Checksums,
        meta: &mut PacketMeta,
    ) -> Admitted {
        let bytes = frame.get(start..).ok_or(DropReason::Truncated)?;
        let length = H::validate(bytes, verdicts.ip != ChecksumStatus::Good)?;
        let (header, bytes) = (H::view(bytes)?, &bytes[..length]);
        meta.ip = Extent::new(start, length, H::V6);
        self.select_by_destination(header, meta);
        let destination = header.destination();
        if H::V6 && header.ttl() == u8::MAX && is_discovery(header, bytes) {
            return Err(Verdict::Host(HostTask::Icmp));
        }
        if let Some(endpoint) = self.view.tables.links.endpoints.get(H::V6, destination)
            && self.view.network.is_in(endpoint, meta.instance)
        {
            return self.admit_local(frame, header, bytes, endpoint, verdicts.transport, meta);
        }
        if H::is_martian(destination) || H::is_martian(header.source()) {
            return Err(DropReason::Martian.into());
        }
        meta.ingress =
            IngressKey::plain(meta.instance, Check::Nothing).usual(self.view.tables.role);
        meta.hash = self
            .view
            .tables
            .directory
            .hash_longest(meta.ingress, 0, header);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn select_by_destination<H: Header>(&self, header: &H, meta: &mut PacketMeta) {
        let slices = self.view.slices;
        if slices.selection == Selection::Destination && meta.ticket.slice == SliceId::NONE {
            let slice = slices.selectors.select_destination(
                meta.interface,
                H::V6,
                header.destination(),
                header.flow_label(),
            );
            meta.ticket.slice = slice.unwrap_or_default();
        }
    }

    #[inline]
    fn admit_local<H: Header>(
        &mut self,
        frame: &[u8],
        header: &H,
        bytes: &[u8],
        endpoint: Endpoint,
        verdict: ChecksumStatus,
        meta: &mut PacketMeta,
    ) -> Admitted {
        let upper = header.upper(bytes)?;
        if upper.fragment.is_some() || upper.routing.is_some() {
            admit_unusual(bytes, upper)?;
        }
        let payload = bytes.get(upper.offset..).ok_or(DropReason::Truncated)?;
        let start = meta.ip.start() + upper.offset;
        meta.outer = Outer {
            ip: meta.ip,
            class: header.class(),
            ..Outer::default()
        };
        let (kind, start, length, v6) = match upper.protocol {
            ip::UDP => {
                let datagram = transport::parse_udp(payload)?;
                if datagram.has_checksum {
                    self.check_udp(header, datagram.bytes, verdict)?;
                }
                let (start, payload) = (
                    start + transport::UDP_LEN,
                    &datagram.bytes[transport::UDP_LEN..],
                );
                match datagram.destination_port {
                    GTPU_PORT => {
                        let message = gtpu::parse(payload)?;
                        (meta.id, meta.outer.gtpu, meta.outer.qfi) =
                            (message.teid, start as u16, message.qfi);
                        if message.kind != gtpu::G_PDU || message.unknown != Unknown::Nobody {
                            admit_unusual_gtpu(message.kind, message.unknown, meta)?;
                        }
                        (
                            Kind::Gtpu,
                            start + message.payload,
                            message.end - message.payload,
                            None,
                        )
                    }
                    PMIP_UDP_PORT => (Kind::Udp, start, payload.len(), None),
                    _ => return Err(Verdict::icmp(DropReason::NoListener, Problem::NoPort)),
                }
            }
            ip::GRE => {
                let gre = gre::parse(payload)?;
                if !matches!(gre.ether_type, ethernet::IPV4 | ethernet::IPV6) {
                    return Err(DropReason::NotIp.into());
                }
                meta.id = gre.key.unwrap_or(0);
                let kind = if gre.key.is_some() {
                    Kind::Gre
                } else {
                    Kind::KeylessGre
                };
                (
                    kind,
                    start + gre.length,
                    payload.len() - gre.length,
                    Some(gre.ether_type == ethernet::IPV6),
                )
            }
            protocol if protocol == H::ICMP => return Err(Verdict::Host(HostTask::Icmp)),
            protocol => {
                let v6 = steering::carried_family(protocol).ok_or(DropReason::NoListener)?;
                (Kind::IpInIp, start, payload.len(), Some(v6))
            }
        };
        meta.ingress = IngressKey::tunnel(kind, endpoint);
        meta.ip = Extent::new(start, length, false);
        let inner = meta.ip.of(frame)?;
        let checked = match v6.map_or_else(|| ip::is_v6(inner), Ok) {
            Ok(v6) => by_family!(v6, |I| self.admit_inner::<I>(inner, header.source(), meta)),
            Err(fault) => Err(fault),
        };
        if !meta.ingress.has_id() {
            return Ok(checked?);
        }
        meta.hash = Some(meta.ingress.hash_id(meta.id));
        if let Err(fault) = checked {
            meta.outer.fault = meta.outer.fault.or(Some(fault));
        }
        Ok(())
    }

    #[inline]
    fn admit_inner<H: Header>(
        &mut self,
        bytes: &[u8],
        from: u128,
        meta: &mut PacketMeta,
    ) -> Result<(), DropReason> {
        let length = H::validate(bytes, true)?;
        let header = H::view(bytes)?;
        (meta.ip.length, meta.ip.v6) = (length as u16, H::V6);
        self.select_by_destination(header, meta);
        if self.view.slices.needs_all_fields() && meta.ticket.slice == SliceId::NONE {
            self.select_by_inner_fields::<H>(&bytes[..length], meta);
        }
        if !meta.ingress.has_id() {
            meta.ingress = meta.ingress.usual(self.view.tables.role);
            meta.hash = self
                .view
                .tables
                .directory
                .hash_longest(meta.ingress, from, header);
        }
        Ok(())
    }

    #[inline(always)]
    fn check_udp<H: Header>(
        &self,
        header: &H,
        datagram: &[u8],
        verdict: ChecksumStatus,
    ) -> Result<(), DropReason> {
        let is_intact = match verdict {
            ChecksumStatus::Unchecked if self.view.tables.settings.verify_udp_checksum => {
                is_intact(header, datagram)
            }
            verdict => verdict != ChecksumStatus::Bad,
        };
        if is_intact {
            Ok(())
        } else {
            Err(DropReason::BadUdpChecksum)
        }
    }
}

#[inline(never)]
fn is_intact<H: Header>(header: &H, datagram: &[u8]) -> bool {
    let pseudo = ip::pseudo_header(
        header.source(),
        header.destination(),
        ip::UDP,
        datagram.len(),
    );
    pseudo.long(datagram).is_valid()
}

#[inline(never)]
pub(super) fn is_discovery<H: Header>(header: &H, bytes: &[u8]) -> bool {
    header
        .upper(bytes)
        .is_ok_and(|upper| icmp::kind::<H>(&upper, bytes).is_some_and(icmp::is_discovery))
}

#[cold]
fn admit_unusual(bytes: &[u8], upper: Upper) -> Admitted {
    // Segments are visited before the fragments of the packet that they carry are joined.
    if upper
        .routing
        .is_some_and(|at| bytes.get(usize::from(at) + 3) != Some(&0))
    {
        return Err(Verdict::Segment);
    }
    upper
        .fragment
        .map_or(Ok(()), |_| Err(Verdict::Host(HostTask::Reassemble)))
}

#[cold]
fn admit_unusual_gtpu(kind: u8, unknown: Unknown, meta: &mut PacketMeta) -> Admitted {
    let is_for_tunnel = matches!(kind, gtpu::G_PDU | gtpu::END_MARKER | gtpu::TUNNEL_STATUS);
    match kind {
        _ if unknown == Unknown::Everyone || unknown == Unknown::Endpoint && !is_for_tunnel => {
            return Err(Verdict::Reject(
                DropReason::UnknownGtpExtension,
                ErrorReply::UnknownExtension,
            ));
        }
        gtpu::G_PDU => meta.outer.fault = Some(DropReason::UnknownGtpExtension),
        gtpu::END_MARKER | gtpu::TUNNEL_STATUS => {
            meta.flags |= Flags::SIGNALLING;
            meta.outer.fault = Some(DropReason::NotIp);
        }
        gtpu::ECHO_REQUEST
        | gtpu::ECHO_RESPONSE
        | gtpu::ERROR_INDICATION
        | gtpu::SUPPORTED_EXTENSIONS => {
            return Err(Verdict::Host(HostTask::Gtpu));
        }
        _ => return Err(DropReason::UnknownGtpMessage.into()),
    }
    Ok(())
}
