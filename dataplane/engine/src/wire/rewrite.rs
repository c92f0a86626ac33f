//! Changing a packet in place: its DSCP, and static NAT and NAPT (RFC 3022 §4).

use pipeline_spec::{DropReason, Rewrite};

use super::checksum::{self, Sum};
use super::ip::{self, Header, by_family};
use super::{array, icmp, transport};

pub fn apply<H: Header>(packet: &mut [u8], rewrite: &Rewrite) -> Result<(), DropReason> {
    let upper = H::view(packet)?.upper(packet)?;
    let is_error = icmp::kind::<H>(&upper, packet).is_some_and(|kind| icmp::is_error(H::V6, kind));
    if is_error
        && let Some((header, quote)) = packet[upper.offset..].split_at_mut_checked(icmp::LEN)
    {
        // The quoted packet went the other way. One that is cut too short is left as it is.
        let mirrored = Rewrite {
            source: rewrite.destination,
            destination: rewrite.source,
            source_port: rewrite.destination_port,
            destination_port: rewrite.source_port,
        };
        let old = Sum::of(quote);
        if translate::<H>(quote, &mirrored).is_ok() {
            correct(header, 2, old, Sum::of(quote));
        }
    }
    translate::<H>(packet, rewrite)
}

/// Gives a valid packet of either family another DSCP.
pub fn set_dscp(packet: &mut [u8], dscp: u8) -> Result<(), DropReason> {
    by_family!(ip::is_v6(packet)?, |H| {
        let header = H::view_mut(packet)?;
        header.set_class(dscp << 2 | header.class() & ip::ECN);
    });
    Ok(())
}

fn translate<H: Header>(packet: &mut [u8], rewrite: &Rewrite) -> Result<(), DropReason> {
    let upper = H::view(packet)?.upper(packet)?;
    let (at, size) = if H::V6 { (8, 16) } else { (12, 4) };
    let old = Sum::of(&packet[at..at + 2 * size]);
    for (address, at) in [(rewrite.source, at), (rewrite.destination, at + size)] {
        if let Some(address) = address.filter(|address| address.is_ipv6() == H::V6) {
            packet[at..at + size].copy_from_slice(&ip::bits(address).to_be_bytes()[16 - size..]);
        }
    }
    let new = Sum::of(&packet[at..at + 2 * size]);
    if !H::V6 {
        correct(packet, 10, old, new);
    }
    let Some(segment) = packet.get_mut(upper.offset..).filter(|_| upper.is_first()) else {
        return Ok(());
    };
    let checksum_at = match upper.protocol {
        ip::TCP => 16,
        ip::UDP | transport::UDP_LITE | transport::DCCP => 6,
        ip::ICMPV6 if H::V6 => {
            correct(segment, 2, old, new);
            return Ok(());
        }
        _ => return Ok(()),
    };
    let ports = segment.get_mut(..4).ok_or(DropReason::Truncated)?;
    let old = old.bytes(ports);
    for (port, at) in [(rewrite.source_port, 0), (rewrite.destination_port, 2)] {
        if let Some(port) = port {
            ports[at..at + 2].copy_from_slice(&port.to_be_bytes());
        }
    }
    let new = new.bytes(ports);
    if upper.protocol != ip::UDP || array(segment, checksum_at) != Some([0; 2]) {
        correct(segment, checksum_at, old, new);
        if upper.protocol != ip::TCP
            && let Some(sum) = array(segment, checksum_at)
        {
            segment[checksum_at..checksum_at + 2].copy_from_slice(&checksum::nonzero(sum));
        }
    }
    Ok(())
}

/// Updates the checksum at `at`, if `bytes` reach that far.
fn correct(bytes: &mut [u8], at: usize, old: Sum, new: Sum) {
    if let Some(sum) = array(bytes, at) {
        bytes[at..at + 2].copy_from_slice(&checksum::updated(sum, old, new));
    }
}
