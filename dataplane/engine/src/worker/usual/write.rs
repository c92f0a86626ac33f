//! The usual headers, each written with a few whole words. Each function returns the length of
//! the frame, or `None` if the buffer has no room for it.

use pipeline_spec::{GTPU_PORT, Mac, PMIP_UDP_PORT, TunnelFormat};

use crate::Packet;
use crate::tables::links::Interface;
use crate::tables::path::Path;
use crate::wire::ip::{self, Header};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::transport::{UDP_LEN, udp_header};
use crate::wire::{Writer, be16, ethernet, gtpu};

/// The start and the length of the user's packet in its frame.
type Extent = (usize, usize);

#[derive(Clone, Copy)]
pub(super) struct Exit<'a> {
    pub interface: &'a Interface,
    /// The neighbour's MAC, as [`Mac::word`] gives it. The top two bytes are ignored.
    pub to: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Outer<'a> {
    pub path: &'a Path,
    /// It has no sequence number.
    pub format: &'a TunnelFormat,
    /// The TEID or GRE key.
    pub id: u32,
    pub class: u8,
    pub dont_fragment: bool,
}

#[inline(always)]
pub(super) fn plain<H: Header>(
    packet: &mut impl Packet,
    ip: Extent,
    exit: Exit<'_>,
) -> Option<usize> {
    let frame = packet.reframe(ip.0, ip.1, ethernet::LEN)?;
    link(frame, exit, H::ETHER_TYPE)?;
    let length = frame.len();
    tag(packet, exit.interface, length)
}

/// Puts a user's packet of the family `H` into a tunnel.
#[inline(always)]
pub(super) fn tunnelled<H: Header>(
    packet: &mut impl Packet,
    ip: Extent,
    exit: Exit<'_>,
    outer: Outer<'_>,
    packet_id: u32,
) -> Option<usize> {
    let wrapping = Wrapping {
        ip,
        exit,
        outer,
        packet_id: packet_id as u16,
    };
    let (length, id) = (ip.1, u64::from(outer.id));
    let gtpu = |flags: u8, length: usize| {
        let first = u32::from_be_bytes([flags, gtpu::G_PDU, 0, 0]) | length as u32;
        (u64::from(first) << 32 | id).to_be_bytes()
    };
    let gre = u64::from(H::ETHER_TYPE);
    match *outer.format {
        TunnelFormat::Gtpu {
            port,
            container: None,
            ..
        } => {
            let udp = udp_header(GTPU_PORT, port, gtpu::LEN + length);
            wrapping.wrap(packet, ip::UDP, [udp, gtpu(0x30, length)])
        }
        TunnelFormat::Gtpu {
            port,
            container: Some(container),
            ..
        } => {
            let (kind, qfi) = (u8::from(container.uplink) << 4, container.qfi);
            let options = [0, 0, 0, gtpu::CONTAINER, 1, kind, qfi, 0];
            let length = options.len() + length;
            let udp = udp_header(GTPU_PORT, port, gtpu::LEN + length);
            wrapping.wrap(packet, ip::UDP, [udp, gtpu(0x34, length), options])
        }
        TunnelFormat::Gre { key: Some(_), .. } => wrapping.wrap(
            packet,
            ip::GRE,
            [((0x2000_0000 | gre) << 32 | id).to_be_bytes()],
        ),
        TunnelFormat::Gre { key: None, .. } => {
            wrapping.wrap(packet, ip::GRE, [(gre as u32).to_be_bytes()])
        }
        TunnelFormat::IpInIp => wrapping.wrap::<0, 0>(packet, H::IN_IP, []),
        TunnelFormat::Udp { port } => {
            wrapping.wrap(packet, ip::UDP, [udp_header(PMIP_UDP_PORT, port, length)])
        }
    }
}

struct Wrapping<'a> {
    ip: Extent,
    exit: Exit<'a>,
    outer: Outer<'a>,
    packet_id: u16,
}

impl Wrapping<'_> {
    /// `words` go between the outer IP header and the user's packet.
    #[inline(always)]
    fn wrap<const SIZE: usize, const WORDS: usize>(
        self,
        packet: &mut impl Packet,
        protocol: u8,
        words: [[u8; SIZE]; WORDS],
    ) -> Option<usize> {
        let interface = self.exit.interface;
        if !self.outer.path.v6 {
            let (length, _) = self.write::<Ipv4, SIZE, WORDS>(packet, protocol, words)?;
            return tag(packet, interface, length);
        }
        let (length, rest) = self.write::<Ipv6, SIZE, WORDS>(packet, protocol, words)?;
        if protocol != ip::UDP {
            return tag(packet, interface, length);
        }
        let pseudo = self.outer.path.address_sum.word(ip::UDP.into());
        let pseudo = pseudo.word(rest.len() as u16);
        let checksum = if interface.udp6_offload {
            pseudo.folded()
        } else {
            // Reading the headers back would wait for their stores.
            let headers = words.iter().fold(pseudo, |sum, word| sum.bytes(word));
            headers.long(rest.get(SIZE * WORDS..)?).udp_checksum()
        };
        *rest.get_mut(..UDP_LEN)?.last_chunk_mut()? = checksum;
        let length = tag(packet, interface, length)?;
        if interface.udp6_offload {
            packet.offload_udp6_checksum(interface.header_length());
        }
        Some(length)
    }

    /// Also returns what follows the outer IP header.
    #[inline(always)]
    fn write<'p, O: Header, const SIZE: usize, const WORDS: usize>(
        &self,
        packet: &'p mut impl Packet,
        protocol: u8,
        words: [[u8; SIZE]; WORDS],
    ) -> Option<(usize, &'p mut [u8])> {
        let (ip, outer) = (self.ip, self.outer);
        let front = ethernet::LEN + O::LEN + SIZE * WORDS;
        let frame = packet.reframe(ip.0, ip.1, front)?;
        let length = frame.len();
        let rest = link(frame, self.exit, O::ETHER_TYPE)?;
        let rest = if O::V6 {
            outer.path.write_v6(rest, protocol, outer.class, 0)?
        } else {
            outer.path.write_v4(
                rest,
                protocol,
                outer.class,
                self.packet_id,
                outer.dont_fragment,
            )?
        };
        let places = rest.get_mut(..SIZE * WORDS)?;
        for (at, word) in words.iter().enumerate() {
            places[at * SIZE..][..SIZE].copy_from_slice(word);
        }
        Some((length, rest))
    }
}

/// Writes an untagged link header, and returns the rest of the frame.
#[inline(always)]
fn link<'f>(frame: &'f mut [u8], exit: Exit<'_>, ether_type: u16) -> Option<&'f mut [u8]> {
    let (header, rest) = frame.split_first_chunk_mut::<{ ethernet::LEN }>()?;
    let from = exit.interface.mac_word | u64::from(ether_type.swap_bytes()) << 48;
    *header.first_chunk_mut()? = exit.to.to_le_bytes();
    *header.last_chunk_mut()? = from.to_le_bytes();
    Some(rest)
}

/// Gives an untagged frame of `length` bytes its interface's tags.
#[inline(always)]
fn tag(packet: &mut impl Packet, interface: &Interface, length: usize) -> Option<usize> {
    if interface.tags.is_empty() {
        Some(length)
    } else {
        insert_tags(packet, interface)
    }
}

#[cold]
#[inline(never)]
fn insert_tags(packet: &mut impl Packet, interface: &Interface) -> Option<usize> {
    let frame = packet.bytes();
    let (to, ether_type): (Mac, _) = (ethernet::destination(frame), be16(frame, 12)?);
    let length = frame.len() - ethernet::LEN;
    let frame = packet.reframe(ethernet::LEN, length, interface.header_length())?;
    interface.write_header(&mut Writer(frame), to, ether_type);
    Some(frame.len())
}
