//! Parsing a packet for one of the node's addresses: its tunnel, and the user's packet within.

use pipeline_spec::{DropReason, GTPU_PORT, PMIP_UDP_PORT};

use super::network::{COMPLETE, GTPU, Parsed, Parser, irregularity};
use crate::job::{ErrorReply, Extent, Flags, HostTask, PacketMeta, Verdict};
use crate::tables::directory::{IngressKey, Kind};
use crate::tables::endpoints::Endpoint;
use crate::wire::gtpu::{self, Unknown};
use crate::wire::icmp::Problem;
use crate::wire::ip::{self, Header, Upper, by_family};
use crate::wire::{be16, ethernet, gre, steering, transport};
use crate::worker::vector::parsed;
use crate::{ChecksumStatus, Packet};

/// What a tunnel carries: where it starts in the frame, its bytes, and whether it is IPv6 where the
/// tunnel's header says so.
type Payload<'p> = (usize, &'p [u8], Option<bool>);

impl<const SCOPE: u8> Parser<'_, SCOPE> {
    /// `bytes` are a valid packet that starts with `outer`.
    #[inline(always)]
    pub fn tunnel<O: Header>(
        &self,
        packet: &impl Packet,
        (outer, bytes): (&O, &[u8]),
        endpoint: Endpoint,
        meta: &mut PacketMeta,
    ) -> Parsed {
        let upper = match SCOPE {
            COMPLETE => whole(outer.upper(bytes)?, bytes)?,
            _ => Upper::at(outer.protocol(), O::LEN),
        };
        let bytes = bytes.get(upper.offset..).ok_or(DropReason::Truncated)?;
        let start = meta.ip.start() + upper.offset;
        let is_gtpu = upper.protocol == ip::UDP && be16(bytes, 2) == Some(GTPU_PORT);
        self.expect(is_gtpu == (SCOPE == GTPU))?;
        (meta.outer.start, meta.outer.v6) = (meta.ip.start, O::V6);
        let (kind, payload) = if SCOPE == GTPU || upper.protocol == ip::UDP {
            self.expect(be16(bytes, 4).map(usize::from) == Some(bytes.len()))?;
            let datagram = transport::parse_udp(bytes)?;
            if datagram.has_checksum {
                self.check_udp(
                    outer,
                    datagram.bytes,
                    self.checksums(packet, meta).transport,
                )?;
            }
            let (start, bytes) = (
                start + transport::UDP_LEN,
                &datagram.bytes[transport::UDP_LEN..],
            );
            if SCOPE == GTPU || SCOPE == COMPLETE && is_gtpu {
                let payload = self.gtpu(start, bytes, meta)?;
                return self.keyed_by_id(
                    outer,
                    IngressKey::tunnel(Kind::Gtpu, endpoint),
                    payload,
                    meta,
                );
            }
            if datagram.destination_port != PMIP_UDP_PORT {
                return Err(Verdict::icmp(DropReason::NoListener, Problem::NoPort));
            }
            (Kind::Udp, (start, bytes, None))
        } else if upper.protocol == ip::GRE {
            self.expect(!gre::has_checksum(bytes))?;
            let gre = gre::parse(bytes)?;
            if !matches!(gre.ether_type, ethernet::IPV4 | ethernet::IPV6) {
                return Err(DropReason::NotIp.into());
            }
            let payload = (
                start + gre.length,
                &bytes[gre.length..],
                Some(gre.ether_type == ethernet::IPV6),
            );
            if let Some(key) = gre.key {
                meta.id = key;
                return self.keyed_by_id(
                    outer,
                    IngressKey::tunnel(Kind::Gre, endpoint),
                    payload,
                    meta,
                );
            }
            (Kind::KeylessGre, payload)
        } else if upper.protocol == O::ICMP {
            return Err(Verdict::Host(HostTask::Icmp));
        } else {
            let v6 = steering::carried_family(upper.protocol).ok_or(DropReason::NoListener)?;
            (Kind::IpInIp, (start, bytes, Some(v6)))
        };
        let ingress = IngressKey::tunnel(kind, endpoint).facing_ue(self.role);
        by_family!(self.is_v6(payload)?, |H| {
            let bits = self.inner::<O, H>(outer, ingress, payload, meta)? | parsed::BY_SENDER;
            Ok(bits | self.key_by_address(ingress, outer.source(), H::view(payload.1)?, meta))
        })
    }

    #[inline(always)]
    fn check_udp(
        &self,
        outer: &impl Header,
        datagram: &[u8],
        status: ChecksumStatus,
    ) -> Result<(), DropReason> {
        let is_intact = match status {
            ChecksumStatus::Unchecked if self.verifies_udp => transport::is_intact(outer, datagram),
            status => status != ChecksumStatus::Bad,
        };
        is_intact.then_some(()).ok_or(DropReason::BadUdpChecksum)
    }

    /// `bytes` are a GTP-U message at `start` in the frame.
    #[inline(always)]
    fn gtpu<'p>(
        &self,
        start: usize,
        bytes: &'p [u8],
        meta: &mut PacketMeta,
    ) -> Result<Payload<'p>, Verdict> {
        let message = match gtpu::parse_regular(bytes) {
            Some(message) => message,
            None => self.expect(false).and_then(|()| Ok(gtpu::parse(bytes)?))?,
        };
        (meta.id, meta.outer.gtpu, meta.outer.qfi) = (message.teid, start as u16, message.qfi);
        if message.kind != gtpu::G_PDU || message.unknown != Unknown::Nobody {
            other_message(message.kind, message.unknown, meta)?;
        }
        let bytes = bytes
            .get(message.payload..message.end)
            .ok_or(DropReason::Truncated)?;
        Ok((start + message.payload, bytes, None))
    }

    /// The payload of a tunnel with an id need not be IP, since a relay passes on anything.
    #[inline(always)]
    fn keyed_by_id<O: Header>(
        &self,
        outer: &O,
        ingress: IngressKey,
        payload: Payload<'_>,
        meta: &mut PacketMeta,
    ) -> Parsed {
        (meta.ingress, meta.hash) = (ingress, ingress.hash_id(meta.id));
        self.by_id.prefetch(meta.hash);
        let side = ingress.facing_ue(self.role);
        let inner = match self.is_v6(payload) {
            Ok(v6) => by_family!(v6, |H| self.inner::<O, H>(outer, side, payload, meta)),
            Err(fault) => Err(fault.into()),
        };
        if let (COMPLETE, Err(Verdict::Drop(fault))) = (SCOPE, inner) {
            meta.ip = Extent::new(payload.0, payload.1.len(), false);
            meta.outer.fault = meta.outer.fault.or(Some(fault));
            return Ok(parsed::BY_ID);
        }
        Ok(parsed::BY_ID | inner?)
    }

    #[inline(always)]
    fn is_v6(&self, (_, bytes, v6): Payload<'_>) -> Result<bool, DropReason> {
        match v6 {
            Some(v6) => Ok(v6),
            None if SCOPE == COMPLETE => ip::is_v6(bytes),
            // A regular IPv4 header starts like this, and anything else but IPv6 fails as IPv6.
            None => Ok(bytes.first() != Some(&0x45)),
        }
    }

    /// Checks the user's packet, and makes it the one that the metadata describes. `side` says
    /// which of its addresses is the UE's.
    #[inline(always)]
    fn inner<O: Header, H: Header>(
        &self,
        outer: &O,
        side: IngressKey,
        (start, bytes, _): Payload<'_>,
        meta: &mut PacketMeta,
    ) -> Parsed {
        let (length, header) = (self.validate::<H>(bytes, true)?, H::view(bytes)?);
        // These outer ECN values change an inner one that differs (RFC 6040 §4.2).
        self.expect(outer.class() & 1 == 0 || (outer.class() ^ header.class()) & ip::ECN == 0)?;
        let bits = irregularity(header, bytes);
        meta.ue = H::prefix_word(side.ue_address(header));
        meta.ip = Extent::new(start, length, H::V6);
        Ok(bits)
    }
}

/// Passes a packet that is at its last segment and is no fragment.
fn whole(upper: Upper, bytes: &[u8]) -> Result<Upper, Verdict> {
    // Segments are visited before the fragments of the packet that they carry are joined.
    if (upper.routing).is_some_and(|at| bytes.get(usize::from(at) + 3) != Some(&0)) {
        return Err(Verdict::FilterAgain);
    }
    (upper.fragment).map_or(Ok(upper), |_| Err(Verdict::Host(HostTask::Reassemble)))
}

/// Sorts out GTP-U signalling, and G-PDUs with extension headers that kedge does not know.
#[cold]
fn other_message(kind: u8, unknown: Unknown, meta: &mut PacketMeta) -> Result<(), Verdict> {
    let is_for_tunnel = matches!(kind, gtpu::G_PDU | gtpu::END_MARKER | gtpu::TUNNEL_STATUS);
    match kind {
        _ if unknown == Unknown::Everyone || unknown == Unknown::Endpoint && !is_for_tunnel => {
            let reason = DropReason::UnknownGtpExtension;
            return Err(Verdict::Reject(reason, ErrorReply::UnknownExtension));
        }
        gtpu::G_PDU => meta.outer.fault = Some(DropReason::UnknownGtpExtension),
        gtpu::END_MARKER | gtpu::TUNNEL_STATUS => {
            meta.flags |= Flags::SIGNALLING;
            meta.outer.fault = Some(DropReason::NotIp);
        }
        gtpu::ECHO_REQUEST
        | gtpu::ECHO_RESPONSE
        | gtpu::ERROR_INDICATION
        | gtpu::SUPPORTED_EXTENSIONS => return Err(Verdict::Host(HostTask::Gtpu)),
        _ => return Err(DropReason::UnknownGtpMessage.into()),
    }
    Ok(())
}
