//! Parsing the usual tunnel.

use pipeline_spec::GTPU_PORT;

use super::parse::{Parser, user, whole};
use super::{Glance, require};
use crate::tables::directory::{IngressKey, Kind};
use crate::tables::endpoints::Endpoint;
use crate::wire::ip::{self, Header};
use crate::wire::{array, be32, ethernet, gtpu, ipv4::Ipv4, ipv6::Ipv6};
use crate::{ChecksumStatus, Packet};

/// The flags and the type of a G-PDU: plain, with a sequence number, and with an extension.
const PLAIN: u16 = u16::from_ne_bytes([0x30, gtpu::G_PDU]);
const SEQUENCED: u16 = u16::from_ne_bytes([0x32, gtpu::G_PDU]);
const EXTENDED: u16 = u16::from_ne_bytes([0x34, gtpu::G_PDU]);
const KEYED_GRE_V4: u32 = 0x2000_0000 | ethernet::IPV4 as u32;
const KEYED_GRE_V6: u32 = 0x2000_0000 | ethernet::IPV6 as u32;

impl Parser<'_> {
    /// `bytes` lie at `start` in the frame, and are addressed to `endpoint`.
    #[inline(always)]
    pub(super) fn tunnel<O: Header>(
        &self,
        packet: &impl Packet,
        bytes: &[u8],
        start: usize,
        endpoint: Endpoint,
        glance: &mut Glance,
    ) -> Option<()> {
        let outer = whole::<O>(bytes)?;
        let (payload, start) = (bytes.get(O::LEN..outer.length())?, start + O::LEN);
        require(self.network.is_in(endpoint, glance.ingress.instance()))?;
        let (kind, length, inner) = if outer.protocol() == ip::UDP {
            self.gtpu(packet, payload, glance)?
        } else if outer.protocol() == ip::GRE {
            let (gre, inner) = payload.split_first_chunk::<8>()?;
            let is_v6 = *inner.first()? >> 4 == 6;
            require(be32(gre, 0)? == if is_v6 { KEYED_GRE_V6 } else { KEYED_GRE_V4 })?;
            glance.id = be32(gre, 4)?;
            (Kind::Gre, gre.len(), inner)
        } else {
            glance.ingress = IngressKey::tunnel(Kind::IpInIp, endpoint).usual(self.role);
            glance.over_v6 = O::V6;
            return match outer.protocol() {
                ip::IP_IN_IP => self.in_ip::<O, Ipv4>(outer, payload, start, glance),
                ip::IPV6_IN_IP => self.in_ip::<O, Ipv6>(outer, payload, start, glance),
                _ => None,
            };
        };
        glance.ingress = IngressKey::tunnel(kind, endpoint);
        let hash = glance.ingress.hash_id(glance.id);
        glance.hash = Some(hash);
        self.by_id.prefetch(hash);
        if *inner.first()? == 0x45 {
            inside::<O, Ipv4>(outer, inner, start + length, glance).map(drop)
        } else {
            inside::<O, Ipv6>(outer, inner, start + length, glance).map(drop)
        }
    }

    /// The length of the UDP and GTP-U headers, and what follows them.
    #[inline(always)]
    fn gtpu<'p>(
        &self,
        packet: &impl Packet,
        datagram: &'p [u8],
        glance: &mut Glance,
    ) -> Option<(Kind, usize, &'p [u8])> {
        let (headers, rest) = datagram.split_first_chunk::<16>()?;
        let field = |at: usize| u16::from_be_bytes([headers[at], headers[at + 1]]);
        require(field(2) == GTPU_PORT)?;
        require(usize::from(field(4)) == datagram.len())?;
        require(usize::from(field(10)) == rest.len())?;
        if field(6) != 0 {
            match packet.checksums().transport {
                ChecksumStatus::Good => {}
                ChecksumStatus::Unchecked if !self.verify_udp_checksum => {}
                _ => return None,
            }
        }
        glance.id = be32(headers, 12)?;
        let options = match u16::from_ne_bytes([headers[8], headers[9]]) {
            PLAIN => return Some((Kind::Gtpu, headers.len(), rest)),
            SEQUENCED => 4,
            EXTENDED => {
                let [_, _, _, gtpu::CONTAINER, 1, _, qfi, 0] = array(rest, 0)? else {
                    return None;
                };
                glance.qfi = Some(qfi & 63);
                8
            }
            _ => return None,
        };
        Some((Kind::Gtpu, headers.len() + options, rest.get(options..)?))
    }

    #[inline(always)]
    fn in_ip<O: Header, H: Header>(
        &self,
        outer: &O,
        bytes: &[u8],
        start: usize,
        glance: &mut Glance,
    ) -> Option<()> {
        let header = inside::<O, H>(outer, bytes, start, glance)?;
        self.key_by_address(glance.ingress, outer.source(), header, glance);
        Some(())
    }
}

#[inline(always)]
fn inside<'p, O: Header, H: Header>(
    outer: &O,
    bytes: &'p [u8],
    start: usize,
    glance: &mut Glance,
) -> Option<&'p H> {
    let header = whole::<H>(bytes)?;
    // These outer ECN values change an inner one that differs (RFC 6040 §4.2).
    require(outer.class() & 1 == 0 || (outer.class() ^ header.class()) & ip::ECN == 0)?;
    user(header, bytes, start, glance).map(|()| header)
}
