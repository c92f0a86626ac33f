//! The usual headers, each written with a few whole words. Each function lowers the user's TTL,
//! and returns the length of the frame, or `None` if the buffer has no room for it.

use pipeline_spec::{GTPU_PORT, PMIP_UDP_PORT, TunnelFormat};

use crate::Packet;
use crate::tables::links::Link;
use crate::tables::neighbors::Neighbor;
use crate::tables::path::Path;
use crate::tables::record::Tunnel;
use crate::wire::ip::{self, Header};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::transport::{UDP_LEN, udp_header};
use crate::wire::{ethernet, gtpu};

/// The start and the length of the user's packet in its frame.
type Extent = (usize, usize);

#[derive(Clone, Copy)]
pub(super) struct Exit<'a> {
    pub link: &'a Link,
    /// The neighbour's MAC in the low six bytes.
    to: u64,
}

impl<'a> Exit<'a> {
    /// `None` unless its MAC is known and trusted.
    #[inline(always)]
    pub fn to(neighbor: &'a Neighbor) -> Option<Self> {
        Some(Self {
            link: &neighbor.link,
            to: neighbor.trusted_word()?,
        })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Outer<'a> {
    pub path: &'a Path,
    /// It has no sequence number.
    pub tunnel: &'a Tunnel,
    /// The TEID or GRE key.
    pub id: u32,
    pub packet_id: u16,
    /// The outer packet takes on the user's wish not to be fragmented.
    pub copies_df: bool,
}

#[inline(always)]
pub(super) fn plain<H: Header>(
    packet: &mut impl Packet,
    ip: Extent,
    exit: Exit<'_>,
) -> Option<usize> {
    let frame = packet.reframe(ip.0, ip.1, ethernet::LEN)?;
    let (length, (front, user)) = (frame.len(), frame.split_first_chunk_mut()?);
    H::view_mut(user).ok()?.decrement_ttl();
    link(front, exit, H::ETHER_TYPE);
    tag(packet, exit.link, length)
}

/// Puts a user's packet of the family `H` into a tunnel.
#[inline(always)]
pub(super) fn tunnelled<H: Header>(
    packet: &mut impl Packet,
    ip: Extent,
    exit: Exit<'_>,
    outer: Outer<'_>,
) -> Option<usize> {
    let wrapping = Wrapping { ip, exit, outer };
    let (length, id) = (ip.1, outer.id.to_be_bytes());
    let gtpu = |flags: u8, length: usize| {
        let [high, low] = (length as u16).to_be_bytes();
        [flags, gtpu::G_PDU, high, low]
    };
    let udp = |from, to, length| {
        let [a, b, c, d, e, f, g, h] = udp_header(from, to, length);
        [[a, b, c, d], [e, f, g, h]]
    };
    let gre = u32::from(H::ETHER_TYPE);
    match outer.tunnel.format {
        TunnelFormat::Gtpu {
            port,
            container: None,
            ..
        } => {
            let [ports, size] = udp(GTPU_PORT, port, gtpu::LEN + length);
            wrapping.wrap::<H, _>(packet, ip::UDP, [ports, size, gtpu(0x30, length), id])
        }
        TunnelFormat::Gtpu {
            port,
            container: Some(container),
            ..
        } => {
            let next = [0, 0, 0, gtpu::CONTAINER];
            let container = [1, u8::from(container.uplink) << 4, container.qfi, 0];
            let length = next.len() + container.len() + length;
            let [ports, size] = udp(GTPU_PORT, port, gtpu::LEN + length);
            let words = [ports, size, gtpu(0x34, length), id, next, container];
            wrapping.wrap::<H, _>(packet, ip::UDP, words)
        }
        TunnelFormat::Gre { key: Some(_), .. } => {
            wrapping.wrap::<H, _>(packet, ip::GRE, [(0x2000_0000 | gre).to_be_bytes(), id])
        }
        TunnelFormat::Gre { key: None, .. } => {
            wrapping.wrap::<H, _>(packet, ip::GRE, [gre.to_be_bytes()])
        }
        TunnelFormat::IpInIp => wrapping.wrap::<H, 0>(packet, H::IN_IP, []),
        TunnelFormat::Udp { port } => {
            wrapping.wrap::<H, _>(packet, ip::UDP, udp(PMIP_UDP_PORT, port, length))
        }
    }
}

struct Wrapping<'a> {
    ip: Extent,
    exit: Exit<'a>,
    outer: Outer<'a>,
}

impl Wrapping<'_> {
    /// `words` go between the outer IP header and the user's packet.
    #[inline(always)]
    fn wrap<H: Header, const WORDS: usize>(
        self,
        packet: &mut impl Packet,
        protocol: u8,
        words: [[u8; 4]; WORDS],
    ) -> Option<usize> {
        let link = self.exit.link;
        if !self.outer.path.v6 {
            let (length, _) = self.write::<Ipv4, H, WORDS>(packet, protocol, words)?;
            return tag(packet, link, length);
        }
        let (length, rest) = self.write::<Ipv6, H, WORDS>(packet, protocol, words)?;
        if protocol != ip::UDP {
            return tag(packet, link, length);
        }
        let pseudo = self.outer.path.address_sum.word(ip::UDP.into());
        let pseudo = pseudo.word(rest.len() as u16);
        let checksum = if link.udp6_offload {
            pseudo.folded()
        } else {
            // Reading the headers back would wait for their stores.
            let headers = pseudo.bytes(words.as_flattened());
            headers.long(rest.get(4 * WORDS..)?).udp_checksum()
        };
        *rest.get_mut(..UDP_LEN)?.last_chunk_mut()? = checksum;
        let length = tag(packet, link, length)?;
        if link.udp6_offload {
            packet.offload_udp6_checksum(ethernet::LEN + 4 * link.tags.len());
        }
        Some(length)
    }

    /// Also returns what follows the outer IP header.
    #[inline(always)]
    fn write<'p, O: Header, H: Header, const WORDS: usize>(
        &self,
        packet: &'p mut impl Packet,
        protocol: u8,
        words: [[u8; 4]; WORDS],
    ) -> Option<(usize, &'p mut [u8])> {
        let (ip, outer) = (self.ip, self.outer);
        let frame = packet.reframe(ip.0, ip.1, ethernet::LEN + O::LEN + 4 * WORDS)?;
        let (length, (front, rest)) = (frame.len(), frame.split_first_chunk_mut()?);
        let (headers, user) = rest.split_at_mut_checked(O::LEN + 4 * WORDS)?;
        let user = H::view_mut(user).ok()?;
        link(front, self.exit, O::ETHER_TYPE);
        for (place, word) in headers[O::LEN..].as_chunks_mut().0.iter_mut().zip(words) {
            *place = word;
        }
        user.decrement_ttl();
        let class = outer.tunnel.class_of(user.class());
        let whole = user.must_stay_whole() & outer.copies_df;
        let rest = match O::V6 {
            true => outer.path.write_v6(rest, protocol, class, 0)?,
            false => (outer.path).write_v4(rest, protocol, class, outer.packet_id, whole)?,
        };
        Some((length, rest))
    }
}

/// Writes an untagged link header.
#[inline(always)]
fn link(header: &mut [u8; ethernet::LEN], exit: Exit<'_>, ether_type: u16) {
    header[..8].copy_from_slice(&exit.to.to_le_bytes());
    header[6..].copy_from_slice(&exit.link.mac_word.to_le_bytes());
    header[12..].copy_from_slice(&ether_type.to_be_bytes());
}

/// Gives an untagged frame of `length` bytes its link's tags.
#[inline(always)]
fn tag(packet: &mut impl Packet, link: &Link, length: usize) -> Option<usize> {
    if link.tags.is_empty() {
        Some(length)
    } else {
        insert_tags(packet, link.tags.as_flattened())
    }
}

#[cold]
#[inline(never)]
fn insert_tags(packet: &mut impl Packet, tags: &[u8]) -> Option<usize> {
    let (&macs, rest) = packet.bytes().split_first_chunk::<12>()?;
    let frame = packet.reframe(macs.len(), rest.len(), macs.len() + tags.len())?;
    let (front, rest) = frame.split_first_chunk_mut()?;
    *front = macs;
    rest.get_mut(..tags.len())?.copy_from_slice(tags);
    Some(frame.len())
}
