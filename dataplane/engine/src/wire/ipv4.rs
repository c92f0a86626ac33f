//! IPv4 (RFC 791).

use pipeline_spec::DropReason;
use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::{self, Sum};
use super::ethernet;
use super::ip::{self, Fragment, Header, Upper};

pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const OFFSET: u16 = 0x1fff;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Ipv4 {
    pub version_and_words: u8,
    pub class: u8,
    pub length: U16,
    pub id: U16,
    pub fragment: U16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: [u8; 2],
    pub source: U32,
    pub destination: U32,
}

impl Ipv4 {
    /// The header of a packet that the node makes. It has no id, so it says not to fragment.
    pub fn new(source: u32, destination: u32, protocol: u8, ttl: u8, payload: usize) -> Self {
        let mut header = Self {
            version_and_words: 0x45,
            class: 0,
            length: U16::new((Self::LEN + payload) as u16),
            id: U16::ZERO,
            fragment: DONT_FRAGMENT.into(),
            ttl,
            protocol,
            checksum: [0; 2],
            source: source.into(),
            destination: destination.into(),
        };
        header.checksum = Sum::of(header.as_bytes()).checksum();
        header
    }

    /// The header's length, with its options.
    #[inline(always)]
    pub fn header_length(&self) -> usize {
        usize::from(self.version_and_words & 15) * 4
    }

    #[cold]
    fn validate_options(&self, bytes: &[u8], verify_checksum: bool) -> Result<usize, DropReason> {
        let (header, length) = (self.header_length(), self.length());
        if self.version_and_words >> 4 != 4 || header < Self::LEN || length < header {
            return Err(DropReason::BadIpHeader);
        }
        let packet = bytes.get(..length).ok_or(DropReason::Truncated)?;
        if verify_checksum && !Sum::of(&packet[..header]).is_valid() {
            return Err(DropReason::BadIpChecksum);
        }
        let mut options = &packet[Self::LEN..header];
        while let Some(length) = option_length(options)? {
            options = &options[length..];
        }
        Ok(length)
    }
}

/// The length of the first of `options`, or `None` at their end.
pub fn option_length(options: &[u8]) -> Result<Option<usize>, DropReason> {
    match *options {
        [] | [0, ..] => Ok(None),
        [1, ..] => Ok(Some(1)),
        [_, length @ 2..=255, ..] if usize::from(length) <= options.len() => {
            Ok(Some(length.into()))
        }
        _ => Err(DropReason::BadIpHeader),
    }
}

/// Changes the header that `packet` starts with, and computes its checksum anew.
pub fn edit(packet: &mut [u8], change: impl FnOnce(&mut Ipv4)) -> Result<(), DropReason> {
    let header = Ipv4::view_mut(packet)?;
    change(header);
    header.checksum = [0; 2];
    let length = header.header_length();
    let sum = Sum::of(packet.get(..length).ok_or(DropReason::Truncated)?);
    Ipv4::view_mut(packet)?.checksum = sum.checksum();
    Ok(())
}

impl Header for Ipv4 {
    const V6: bool = false;
    const ETHER_TYPE: u16 = ethernet::IPV4;
    const IN_IP: u8 = ip::IP_IN_IP;
    const ICMP: u8 = ip::ICMP;

    #[inline(always)]
    fn validate(bytes: &[u8], verify_checksum: bool) -> Result<usize, DropReason> {
        let header = Self::view(bytes)?;
        let length = header.length();
        if header.version_and_words != 0x45 {
            return header.validate_options(bytes, verify_checksum);
        }
        if length < Self::LEN {
            return Err(DropReason::BadIpHeader);
        }
        if length > bytes.len() {
            return Err(DropReason::Truncated);
        }
        if verify_checksum && !header.is_intact() {
            return Err(DropReason::BadIpChecksum);
        }
        Ok(length)
    }

    #[inline(always)]
    fn upper(&self, _: &[u8]) -> Result<Upper, DropReason> {
        let (field, offset) = (self.fragment.get(), self.header_length());
        let fragment = (field & (MORE_FRAGMENTS | OFFSET) != 0).then(|| Fragment {
            id: self.id.get().into(),
            offset: (field & OFFSET) * 8,
            more: field & MORE_FRAGMENTS != 0,
            data: offset as u16,
            named_at: 0,
        });
        Ok(Upper {
            protocol: self.protocol,
            offset,
            fragment,
            routing: None,
        })
    }

    #[inline(always)]
    fn source(&self) -> u128 {
        self.source.get().into()
    }

    #[inline(always)]
    fn destination(&self) -> u128 {
        self.destination.get().into()
    }

    #[inline(always)]
    fn length(&self) -> usize {
        self.length.get().into()
    }

    #[inline(always)]
    fn class(&self) -> u8 {
        self.class
    }

    #[inline]
    fn set_class(&mut self, class: u8) {
        let (old, new) = (Sum::of(&[0, self.class]), Sum::of(&[0, class]));
        self.checksum = checksum::updated(self.checksum, old, new);
        self.class = class;
    }

    #[inline(always)]
    fn flow_label(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.ttl
    }

    #[inline(always)]
    fn decrement_ttl(&mut self) {
        // In this byte order the TTL is the low byte of its word.
        let sum = u32::from(u16::from_le_bytes(self.checksum)) + 1;
        self.ttl -= 1;

        self.checksum = ((sum + u32::from(sum >= 0xffff)) as u16).to_le_bytes();
    }

    #[inline(always)]
    fn may_fragment(&self) -> bool {
        self.fragment.get() & DONT_FRAGMENT == 0
    }

    #[inline(always)]
    fn protocol(&self) -> u8 {
        self.protocol
    }

    #[inline(always)]
    fn is_regular(&self) -> bool {
        const COMPARED: u64 = 0xff << 56 | (MORE_FRAGMENTS | OFFSET) as u64;
        u64::from_ne_bytes(self.as_bytes().as_chunks().0[0]) & COMPARED.to_be()
            == (0x45_u64 << 56).to_be()
    }

    #[inline(always)]
    fn is_intact(&self) -> bool {
        // 2^64 leaves 1 when divided by 0xffff, so wide words sum as well as any.
        let add = |sum: u64, word: u64| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u64::from(carry)
        };
        let (words, _) = self.as_bytes().as_chunks::<8>();
        let sum = add(u64::from_ne_bytes(words[0]), u64::from_ne_bytes(words[1]));
        let last = u32::from_ne_bytes(self.destination.to_bytes());
        Sum::from_parts(add(sum, last.into())).is_valid()
    }

    /// RFC 1812 §5.3.7: network 0, loopback, multicast and broadcast.
    #[inline(always)]
    fn is_martian(address: u128) -> bool {
        const BY_OCTET: [bool; 256] = {
            let (mut table, mut octet) = ([false; 256], 0);
            while octet < 256 {
                table[octet] = matches!(octet, 0 | 127 | 224..=239 | 255);
                octet += 1;
            }
            table
        };
        BY_OCTET[usize::from((address >> 24) as u8)]
    }
}
