//! Headers that steer an IP packet: MPLS (RFC 3032), NSH (RFC 8300) and SRv6 (RFC 8754).

use std::net::Ipv6Addr;

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, LabelPosition, limits};
use zerocopy::IntoBytes;

use super::ip::{self, Header};
use super::ipv6::{self, Ipv6};
use super::{Writer, array};

/// The labels that say to look at what follows.
pub const EXPLICIT_NULLS: [u32; 2] = [0, 2];
pub const NSH_LEN: usize = 8;

const SEGMENT_ROUTING: u8 = 4;

/// One entry of a label stack.
#[derive(Clone, Copy)]
pub struct Entry {
    pub label: u32,
    pub class: u8,
    pub bottom: bool,
    pub ttl: u8,
}

impl Entry {
    pub fn read(bytes: [u8; 4]) -> Self {
        let word = u32::from_be_bytes(bytes);
        Self {
            label: word >> 12,
            class: (word >> 9) as u8 & 7,
            bottom: word & 0x100 != 0,
            ttl: word as u8,
        }
    }

    pub fn bytes(self) -> [u8; 4] {
        let low = u32::from(self.class) << 9 | u32::from(self.bottom) << 8 | u32::from(self.ttl);
        (self.label << 12 | low).to_be_bytes()
    }
}

/// The stack that `bytes` start with.
pub fn label_stack(bytes: &[u8]) -> Result<&[[u8; 4]], DropReason> {
    let entries = bytes.as_chunks::<4>().0;
    match entries
        .iter()
        .take(limits::LABELS)
        .position(|&entry| Entry::read(entry).bottom)
    {
        Some(bottom) => Ok(&entries[..=bottom]),
        None if entries.len() >= limits::LABELS => Err(DropReason::TooDeep),
        None => Err(DropReason::Truncated),
    }
}

pub type Labels = ArrayVec<u32, { limits::LABELS + 2 }>;

/// A next hop's labels with a slice's label in its place. A stack that is too short for that
/// place is filled up with the label, or the next node would not find it there.
pub fn stamped(labels: &[u32], stamp: Option<(u32, LabelPosition)>) -> Labels {
    let mut stack: Labels = labels.iter().copied().take(limits::LABELS).collect();
    match stamp {
        Some((label, LabelPosition::Top)) => stack.insert(0, label),
        Some((label, LabelPosition::AboveBottom(offset))) => {
            let offset = usize::from(offset).min(limits::LABELS);
            while stack.len() < offset {
                stack.push(label);
            }
            stack.insert(stack.len() - offset, label);
        }
        Some((label, LabelPosition::After(indicator))) => stack.extend([indicator, label]),
        None => {}
    }
    stack
}

pub fn write_labels(out: &mut Writer<'_>, labels: &[u32], class: u8, ttl: u8, ends_stack: bool) {
    for (position, &label) in labels.iter().enumerate() {
        let bottom = ends_stack && position + 1 == labels.len();
        out.put(
            Entry {
                label,
                class,
                bottom,
                ttl,
            }
            .bytes(),
        );
    }
}

/// The length of the NSH that `bytes` start with, and whether IPv6 follows it.
pub fn parse_nsh(bytes: &[u8]) -> Result<(usize, bool), DropReason> {
    let [first, second, kind, next, ..] =
        array::<NSH_LEN>(bytes, 0).ok_or(DropReason::Truncated)?;
    let length = usize::from(second & 63) * 4;
    // The top bits are the version and the OAM flag.
    if first & 0xe0 != 0 || !matches!((kind & 15, length), (1, 24) | (2, NSH_LEN..)) {
        return Err(DropReason::BadNshHeader);
    }
    match next {
        _ if length > bytes.len() => Err(DropReason::Truncated),
        1 | 2 => Ok((length, next == 2)),
        _ => Err(DropReason::NotIp),
    }
}

/// Metadata type 2 without metadata, and the default TTL of 63.
pub fn write_nsh(out: &mut Writer<'_>, path: u32, index: u8, v6: bool) {
    out.put([0x0f, 0xc2, 2, 1 + u8::from(v6)]);
    out.put((path << 8 | u32::from(index)).to_be_bytes());
}

/// The reduced form leaves the first segment out of the routing header, and so needs none for
/// one segment (RFC 8986 §5.2).
pub fn segments_length(segments: usize) -> usize {
    Ipv6::LEN
        + if segments > 1 {
            8 + 16 * (segments - 1)
        } else {
            0
        }
}

/// `header` describes the packet as if it had no routing header.
pub fn write_segments(out: &mut Writer<'_>, mut header: Ipv6, segments: &[Ipv6Addr]) {
    let (inner, rest) = (header.next_header, segments.get(1..).unwrap_or_default());
    if rest.is_empty() {
        return out.put_slice(header.as_bytes());
    }
    header.next_header = ipv6::ROUTING;
    header.payload_length += (segments_length(segments.len()) - Ipv6::LEN) as u16;
    out.put_slice(header.as_bytes());
    let count = rest.len() as u8;
    out.put([inner, 2 * count, SEGMENT_ROUTING, count, count - 1, 0, 0, 0]);
    rest.iter()
        .rev()
        .for_each(|segment| out.put(segment.octets()));
}

/// Whether the routing header at `at` lists segments, and has none left to visit.
pub fn is_last_segment(packet: &[u8], at: usize) -> bool {
    matches!(array(packet, at + 2), Some([SEGMENT_ROUTING, 0]))
}

/// The End behaviour (RFC 8986 §4.1) for a routing header at `at` that has segments left.
pub fn next_segment(packet: &mut [u8], at: usize) -> Result<(), DropReason> {
    let [_, words, kind, left, last] = array(packet, at).ok_or(DropReason::Truncated)?;
    if kind != SEGMENT_ROUTING || last >= words / 2 || left == 0 || left > last + 1 {
        return Err(DropReason::BadSegmentHeader);
    }
    let segment =
        array(packet, at + 8 + 16 * usize::from(left - 1)).ok_or(DropReason::Truncated)?;
    packet[at + 3] = left - 1;
    Ipv6::view_mut(packet)?
        .destination
        .set(u128::from_be_bytes(segment));
    Ok(())
}

/// Whether an IP packet follows a header that names `protocol`, and if so whether it is IPv6.
#[inline(always)]
pub fn carried_family(protocol: u8) -> Option<bool> {
    matches!(protocol, ip::IP_IN_IP | ip::IPV6_IN_IP).then_some(protocol == ip::IPV6_IN_IP)
}
