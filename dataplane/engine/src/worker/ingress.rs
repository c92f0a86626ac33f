//! Parsing a received frame as far as the key of its session.

use pipeline_spec::{Check, DropReason, GTPU_PORT, PMIP_UDP_PORT, SliceId};

use super::Pass;
use crate::job::{Complaint, Errand, Extent, Flags, Item, Next, Outer};
use crate::tables::directory::{Door, Kind};
use crate::tables::endpoints::Endpoint;
use crate::tables::links::Port;
use crate::tables::slices::Selection;
use crate::wire::gtpu::{self, Unknown};
use crate::wire::icmp::{self, Problem};
use crate::wire::ip::{self, Header, Upper, by_family};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::{ethernet, gre, steering, transport};
use crate::{Checksums, Packet, Ports, Verdict};

/// `Ok` means that the item is ready for the look-up of its session.
pub(super) type Admitted = Result<(), Next>;

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    #[inline(never)]
    pub(super) fn admit(&mut self, port: &Port, packet: &mut P, item: &mut Item) -> Admitted {
        let frame = packet.bytes();
        let [.., high, low] = *frame
            .first_chunk::<{ ethernet::LEN }>()
            .ok_or(DropReason::Truncated)?;
        self.check_mac(port, frame)?;
        item.ticket.length = frame.len() as u16;
        match u16::from_be_bytes([high, low]) {
            ethernet::IPV4 if port.untagged.is_some() => {
                self.admit_ip::<Ipv4>(frame, ethernet::LEN, packet.checksums(), item)
            }
            ethernet::IPV6 if port.untagged.is_some() => {
                self.admit_ip::<Ipv6>(frame, ethernet::LEN, packet.checksums(), item)
            }
            _ => self.admit_other(port, packet, item),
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
    fn admit_other(&mut self, port: &Port, packet: &mut P, item: &mut Item) -> Admitted {
        let frame = ethernet::parse(packet.bytes())?;
        let vlans = ethernet::vlan_key(frame.tags.iter().copied());
        item.interface = port.interface(vlans).ok_or(DropReason::UnknownVlan)?;
        if !self.is_screened(self.view.tables.links.interface(item.interface).port) {
            item.instance = self.view.network.binding(item.interface).instance;
        }
        item.ip = Extent::new(
            frame.payload,
            packet.bytes().len() - frame.payload,
            frame.ether_type == ethernet::IPV6,
        );
        match frame.ether_type {
            ethernet::IPV4 | ethernet::IPV6 => {}
            ethernet::ARP => return Err(Next::Host(Errand::Arp)),
            ethernet::MPLS => self.switch_labels(packet, item)?,
            ethernet::NSH => {
                let (length, v6) = steering::parse_nsh(item.ip.of(packet.bytes())?)?;
                item.ip = Extent::new(item.ip.start() + length, item.ip.length() - length, v6);
                item.flags |= Flags::UNWRAPPED;
            }
            _ => return Err(DropReason::UnknownEtherType.into()),
        }
        self.readmit(packet, item)
    }

    /// Admits the IP packet that the item points to.
    #[inline(never)]
    pub(super) fn readmit(&mut self, packet: &mut P, item: &mut Item) -> Admitted {
        let verdicts = if item.flags.contains(Flags::UNWRAPPED) {
            Checksums::default()
        } else {
            packet.checksums()
        };
        let frame = packet
            .bytes()
            .get(..item.ip.start() + item.ip.length())
            .ok_or(DropReason::Truncated)?;
        by_family!(item.ip.v6, |H| self.admit_ip::<H>(
            frame,
            item.ip.start(),
            verdicts,
            item
        ))
    }

    #[inline]
    fn admit_ip<H: Header>(
        &mut self,
        frame: &[u8],
        start: usize,
        verdicts: Checksums,
        item: &mut Item,
    ) -> Admitted {
        let bytes = frame.get(start..).ok_or(DropReason::Truncated)?;
        let length = H::validate(bytes, verdicts.ip != Verdict::Good)?;
        let (header, bytes) = (H::view(bytes)?, &bytes[..length]);
        item.ip = Extent::new(start, length, H::V6);
        self.select_by_destination(header, item);
        let destination = header.destination();
        if H::V6 && header.ttl() == u8::MAX && is_discovery(header, bytes) {
            return Err(Next::Host(Errand::Icmp));
        }
        if let Some(endpoint) = self.view.tables.links.endpoints.get(H::V6, destination)
            && self.view.network.is_in(endpoint, item.instance)
        {
            return self.admit_local(frame, header, bytes, endpoint, verdicts.transport, item);
        }
        if H::is_martian(destination) || H::is_martian(header.source()) {
            return Err(DropReason::Martian.into());
        }
        item.door = Door::plain(item.instance, Check::Nothing).usual(self.view.tables.role);
        item.hash = self
            .view
            .tables
            .directory
            .hash_longest(item.door, 0, header);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn select_by_destination<H: Header>(&self, header: &H, item: &mut Item) {
        let slices = self.view.slices;
        if slices.selection == Selection::Destination && item.ticket.slice == SliceId::NONE {
            let slice = slices.selectors.select_destination(
                item.interface,
                H::V6,
                header.destination(),
                header.flow_label(),
            );
            item.ticket.slice = slice.unwrap_or_default();
        }
    }

    #[inline]
    fn admit_local<H: Header>(
        &mut self,
        frame: &[u8],
        header: &H,
        bytes: &[u8],
        endpoint: Endpoint,
        verdict: Verdict,
        item: &mut Item,
    ) -> Admitted {
        let upper = header.upper(bytes)?;
        if upper.fragment.is_some() || upper.routing.is_some() {
            admit_unusual(bytes, upper)?;
        }
        let payload = bytes.get(upper.offset..).ok_or(DropReason::Truncated)?;
        let start = item.ip.start() + upper.offset;
        item.outer = Outer {
            ip: item.ip,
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
                        (item.id, item.outer.gtpu, item.outer.qfi) =
                            (message.teid, start as u16, message.qfi);
                        if message.kind != gtpu::G_PDU || message.unknown != Unknown::Nobody {
                            admit_unusual_gtpu(message.kind, message.unknown, item)?;
                        }
                        (
                            Kind::Gtpu,
                            start + message.payload,
                            message.end - message.payload,
                            None,
                        )
                    }
                    PMIP_UDP_PORT => (Kind::Udp, start, payload.len(), None),
                    _ => return Err(Next::icmp(DropReason::NoListener, Problem::NoPort)),
                }
            }
            ip::GRE => {
                let gre = gre::parse(payload)?;
                if !matches!(gre.ether_type, ethernet::IPV4 | ethernet::IPV6) {
                    return Err(DropReason::NotIp.into());
                }
                item.id = gre.key.unwrap_or(0);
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
            protocol if protocol == H::ICMP => return Err(Next::Host(Errand::Icmp)),
            protocol => {
                let v6 = steering::carried_family(protocol).ok_or(DropReason::NoListener)?;
                (Kind::IpInIp, start, payload.len(), Some(v6))
            }
        };
        item.door = Door::tunnel(kind, endpoint);
        item.ip = Extent::new(start, length, false);
        let inner = item.ip.of(frame)?;
        let checked = match v6.map_or_else(|| ip::is_v6(inner), Ok) {
            Ok(v6) => by_family!(v6, |I| self.admit_inner::<I>(inner, header.source(), item)),
            Err(fault) => Err(fault),
        };
        if !item.door.has_id() {
            return Ok(checked?);
        }
        item.hash = Some(item.door.hash_id(item.id));
        if let Err(fault) = checked {
            item.outer.fault = item.outer.fault.or(Some(fault));
        }
        Ok(())
    }

    #[inline]
    fn admit_inner<H: Header>(
        &mut self,
        bytes: &[u8],
        from: u128,
        item: &mut Item,
    ) -> Result<(), DropReason> {
        let length = H::validate(bytes, true)?;
        let header = H::view(bytes)?;
        (item.ip.length, item.ip.v6) = (length as u16, H::V6);
        self.select_by_destination(header, item);
        if self.view.slices.needs_all_fields() && item.ticket.slice == SliceId::NONE {
            self.select_by_inner_fields::<H>(&bytes[..length], item);
        }
        if !item.door.has_id() {
            item.door = item.door.usual(self.view.tables.role);
            item.hash = self
                .view
                .tables
                .directory
                .hash_longest(item.door, from, header);
        }
        Ok(())
    }

    #[inline(always)]
    fn check_udp<H: Header>(
        &self,
        header: &H,
        datagram: &[u8],
        verdict: Verdict,
    ) -> Result<(), DropReason> {
        let is_intact = match verdict {
            Verdict::Unchecked if self.view.tables.settings.verify_udp_checksum => {
                is_intact(header, datagram)
            }
            verdict => verdict != Verdict::Bad,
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
        return Err(Next::Segment);
    }
    upper
        .fragment
        .map_or(Ok(()), |_| Err(Next::Host(Errand::Reassemble)))
}

#[cold]
fn admit_unusual_gtpu(kind: u8, unknown: Unknown, item: &mut Item) -> Admitted {
    let is_for_tunnel = matches!(kind, gtpu::G_PDU | gtpu::END_MARKER | gtpu::TUNNEL_STATUS);
    match kind {
        _ if unknown == Unknown::Everyone || unknown == Unknown::Endpoint && !is_for_tunnel => {
            return Err(Next::Complain(
                DropReason::UnknownGtpExtension,
                Complaint::UnknownExtension,
            ));
        }
        gtpu::G_PDU => item.outer.fault = Some(DropReason::UnknownGtpExtension),
        gtpu::END_MARKER | gtpu::TUNNEL_STATUS => {
            item.flags |= Flags::SIGNALLING;
            item.outer.fault = Some(DropReason::NotIp);
        }
        gtpu::ECHO_REQUEST
        | gtpu::ECHO_RESPONSE
        | gtpu::ERROR_INDICATION
        | gtpu::SUPPORTED_EXTENSIONS => {
            return Err(Next::Host(Errand::Gtpu));
        }
        _ => return Err(DropReason::UnknownGtpMessage.into()),
    }
    Ok(())
}
