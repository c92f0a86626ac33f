//! What kedge reads and writes of the layer above IP.

use std::net::{IpAddr, SocketAddr};

use pipeline_spec::DropReason;

use super::checksum::{self, Sum};
use super::ip::{self, Header, Upper};
use super::{array, be16, be32};
use crate::flow::{Flow, Transport};

pub const UDP_LEN: usize = 8;
pub const TCP_LEN: usize = 20;

pub const DCCP: u8 = 33;
const ESP: u8 = 50;
const AH: u8 = 51;
const SCTP: u8 = 132;
pub const UDP_LITE: u8 = 136;

const SYN: u8 = 2;
const MSS_OPTION: u8 = 2;

/// Whether the protocol's header starts with two port numbers.
#[inline(always)]
pub fn has_ports(protocol: u8) -> bool {
    const BY_PROTOCOL: [bool; 256] = {
        let (mut table, mut protocol) = ([false; 256], 0);
        while protocol < table.len() {
            table[protocol] = matches!(protocol as u8, ip::TCP | ip::UDP | DCCP | SCTP | UDP_LITE);
            protocol += 1;
        }
        table
    };
    BY_PROTOCOL[usize::from(protocol)]
}

/// The fields of `packet`. A fragment other than the first has no transport fields.
#[inline(always)]
pub fn flow<H: Header>(header: &H, upper: &Upper, packet: &[u8]) -> Flow {
    let segment = packet.get(upper.offset..).filter(|_| upper.is_first());
    let transport = segment.and_then(|segment| match upper.protocol {
        protocol if has_ports(protocol) => {
            let ports = be32(segment, 0)?;
            // Masking takes no branch, which a mix of TCP and UDP would make hard to predict.
            let if_tcp = u8::from(protocol == ip::TCP).wrapping_neg();
            Some(Transport::Ports {
                source: (ports >> 16) as u16,
                destination: ports as u16,
                tcp_flags: segment.get(13).map_or(0, |flags| flags & if_tcp),
            })
        }
        ESP => be32(segment, 0).map(Transport::Spi),
        AH => be32(segment, 4).map(Transport::Spi),
        protocol if protocol == H::ICMP => be16(segment, 0).map(Transport::Icmp),
        _ => None,
    });
    Flow {
        source: header.source(),
        destination: header.destination(),
        v6: H::V6,
        protocol: upper.protocol,
        dscp: header.class() >> 2,
        ecn: header.class() & ip::ECN,
        ttl: header.ttl(),
        fragment: upper.fragment.is_some(),
        length: header.length() as u16,
        flow_label: header.flow_label(),
        transport: transport.unwrap_or_default(),
    }
}

/// Whether `packet` opens a TCP connection.
#[inline(always)]
pub fn is_syn(upper: &Upper, packet: &[u8]) -> bool {
    let flags = packet.get(upper.offset + 13).copied().unwrap_or(0);
    // One test of both fields takes no branch on the protocol, which would be hard to predict.
    (upper.protocol ^ ip::TCP) | (!flags & SYN) == 0 && upper.is_first()
}

/// Lowers the MSS option of a TCP segment to `limit`.
pub fn clamp_mss(segment: &mut [u8], limit: u16) -> Option<()> {
    let end = (usize::from(segment.get(12)? >> 4) * 4).min(segment.len());
    let mut at = TCP_LEN;
    loop {
        match *segment.get(at..end)? {
            [1, ..] => at += 1,
            [MSS_OPTION, 4, high, low, ..] if u16::from_be_bytes([high, low]) > limit => break,
            [1..=255, length @ 2..=255, ..] => at += usize::from(length),
            _ => return None,
        }
    }
    // The option may start at an odd offset, so sum all of the options.
    let old = Sum::of(&segment[TCP_LEN..end]);
    segment[at + 2..at + 4].copy_from_slice(&limit.to_be_bytes());
    let sum = checksum::updated(array(segment, 16)?, old, Sum::of(&segment[TCP_LEN..end]));
    segment[16..18].copy_from_slice(&sum);
    Some(())
}

pub struct Datagram<'a> {
    pub destination_port: u16,
    pub has_checksum: bool,
    /// The whole datagram, with its header.
    pub bytes: &'a [u8],
}

#[inline(always)]
pub fn parse_udp(bytes: &[u8]) -> Result<Datagram<'_>, DropReason> {
    let header = bytes
        .first_chunk::<UDP_LEN>()
        .ok_or(DropReason::Truncated)?;
    let field = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let length = usize::from(field(4));
    if length < UDP_LEN || length > bytes.len() {
        return Err(DropReason::BadUdpHeader);
    }
    Ok(Datagram {
        destination_port: field(2),
        has_checksum: field(6) != 0,
        bytes: &bytes[..length],
    })
}

/// Whether the checksum of a `datagram` that follows `header` is right.
#[inline(never)]
pub fn is_intact(header: &impl Header, datagram: &[u8]) -> bool {
    let (source, destination) = (header.source(), header.destination());
    let pseudo = ip::pseudo_header(source, destination, ip::UDP, datagram.len());
    pseudo.long(datagram).is_valid()
}

#[inline(always)]
pub fn udp_header(source_port: u16, destination_port: u16, payload: usize) -> [u8; UDP_LEN] {
    let ports = u64::from(source_port) << 48 | u64::from(destination_port) << 32;
    (ports | u64::from((UDP_LEN + payload) as u16) << 16).to_be_bytes()
}

/// A whole IP packet. Its UDP checksum is zero over IPv4 and computed over IPv6.
pub fn udp_packet(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let header = udp_header(source.port(), destination.port(), payload.len());
    let mut datagram = [&header, payload].concat();
    if let (IpAddr::V6(from), IpAddr::V6(to)) = (source.ip(), destination.ip()) {
        let pseudo = ip::pseudo_header(from.into(), to.into(), ip::UDP, datagram.len());
        let checksum = pseudo.bytes(&datagram).udp_checksum();
        datagram[6..8].copy_from_slice(&checksum);
    }
    ip::packet(
        source.ip(),
        destination.ip(),
        ip::UDP,
        ip::HOP_LIMIT,
        &datagram,
    )
}
