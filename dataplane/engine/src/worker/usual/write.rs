//! The usual headers, each written with a few whole words.

use pipeline_spec::{GTPU_PORT, Mac, PMIP_UDP_PORT, TunnelFormat};

use crate::tables::links::Interface;
use crate::tables::path::Path;
use crate::wire::ip::{self, Header};
use crate::wire::transport::{UDP_LEN, udp_header};
use crate::wire::{Writer, ethernet, gtpu};
use crate::worker::encapsulate::write_udp6_checksum;

#[derive(Clone, Copy)]
pub(super) struct Outer<'a> {
    pub path: &'a Path,
    pub class: u8,
    pub dont_fragment: bool,
    pub packet_id: u16,
}

/// Writes the link header, and returns the rest of the frame.
#[inline(always)]
pub(super) fn link<'f>(
    frame: &'f mut [u8],
    interface: &Interface,
    to: Mac,
    ether_type: u16,
) -> Option<&'f mut [u8]> {
    if !interface.tags.is_empty() {
        return Some(tagged_link(frame, interface, to, ether_type));
    }
    let (header, rest) = frame.split_first_chunk_mut::<{ ethernet::LEN }>()?;
    header[..6].copy_from_slice(&to.0);
    header[6..12].copy_from_slice(&interface.mac.0);
    header[12..].copy_from_slice(&ether_type.to_be_bytes());
    Some(rest)
}

#[inline(never)]
fn tagged_link<'f>(
    frame: &'f mut [u8],
    interface: &Interface,
    to: Mac,
    ether_type: u16,
) -> &'f mut [u8] {
    let mut out = Writer(frame);
    interface.write_header(&mut out, to, ether_type);
    out.0
}

/// Writes all that goes before a user's packet of the family `H`. `format` has no sequence
/// number. Says whether it has left the UDP checksum for the device to finish.
#[inline(always)]
pub(super) fn tunnel<H: Header>(
    frame: &mut [u8],
    interface: &Interface,
    to: Mac,
    outer: Outer<'_>,
    format: TunnelFormat,
    id: u32,
    offload: bool,
) -> Option<bool> {
    let path = outer.path;
    let packet = link(
        frame,
        interface,
        to,
        if path.v6 {
            ethernet::IPV6
        } else {
            ethernet::IPV4
        },
    )?;
    let protocol = match format {
        TunnelFormat::Gtpu { .. } | TunnelFormat::Udp { .. } => ip::UDP,
        TunnelFormat::Gre { .. } => ip::GRE,
        TunnelFormat::IpInIp => H::IN_IP,
    };
    let rest = path.write_header(
        packet,
        protocol,
        outer.class,
        0,
        outer.packet_id,
        outer.dont_fragment,
    )?;
    let length = rest.len();
    match format {
        TunnelFormat::Gtpu {
            port, container, ..
        } => {
            let (headers, options) = rest.split_first_chunk_mut::<{ UDP_LEN + gtpu::LEN }>()?;
            let flags = if let Some(container) = container {
                *options.first_chunk_mut()? = [
                    0,
                    0,
                    0,
                    gtpu::CONTAINER,
                    1,
                    u8::from(container.uplink) << 4,
                    container.qfi,
                    0,
                ];
                0x34
            } else {
                0x30
            };
            let first =
                u32::from_be_bytes([flags, gtpu::G_PDU, 0, 0]) | (length - headers.len()) as u32;
            headers[..UDP_LEN].copy_from_slice(&udp_header(GTPU_PORT, port, length - UDP_LEN));
            headers[UDP_LEN..]
                .copy_from_slice(&(u64::from(first) << 32 | u64::from(id)).to_be_bytes());
        }
        TunnelFormat::Udp { port } => {
            *rest.first_chunk_mut()? = udp_header(PMIP_UDP_PORT, port, length.checked_sub(UDP_LEN)?)
        }
        TunnelFormat::Gre { key: Some(_), .. } => {
            *rest.first_chunk_mut()? =
                ((0x2000_0000 | u64::from(H::ETHER_TYPE)) << 32 | u64::from(id)).to_be_bytes()
        }
        TunnelFormat::Gre { key: None, .. } => {
            *rest.first_chunk_mut()? = u32::from(H::ETHER_TYPE).to_be_bytes()
        }
        TunnelFormat::IpInIp => {}
    }
    let has_checksum = path.v6 && protocol == ip::UDP;
    if has_checksum {
        write_udp6_checksum(rest, path.address_sum, offload);
    }
    Some(has_checksum && offload)
}
