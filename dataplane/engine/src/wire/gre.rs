//! GRE (RFC 2784) with keys and sequence numbers (RFC 2890).

use pipeline_spec::DropReason;

use super::checksum::Sum;
use super::tunnel::{Encapsulation, Patch, Template};
use super::{Writer, be16, be32, ip};

const CHECKSUM: u16 = 0x8000;
const KEY: u16 = 0x2000;
const SEQUENCE: u16 = 0x1000;
/// RFC 1701's routing bits, which must be zero (RFC 2784 §2.3), and the version.
const MUST_BE_ZERO: u16 = 0x4c07;

pub struct Fields {
    pub key: Option<u32>,
    pub ether_type: u16,
    pub length: usize,
}

#[inline(always)]
pub fn parse(bytes: &[u8]) -> Result<Fields, DropReason> {
    let (flags, ether_type) = be16(bytes, 0)
        .zip(be16(bytes, 2))
        .ok_or(DropReason::Truncated)?;
    let size = |flag: u16| if flags & flag != 0 { 4 } else { 0 };
    let length = 4 + size(CHECKSUM) + size(KEY) + size(SEQUENCE);
    if length > bytes.len() {
        return Err(DropReason::Truncated);
    }
    if flags & MUST_BE_ZERO != 0 || flags & CHECKSUM != 0 && !is_intact(bytes) {
        return Err(DropReason::BadGreHeader);
    }
    let key = be32(bytes, 4 + size(CHECKSUM)).filter(|_| flags & KEY != 0);
    Ok(Fields {
        key,
        ether_type,
        length,
    })
}

/// Whether the header that `bytes` start with has a checksum, which covers the whole payload.
#[inline(always)]
pub fn has_checksum(bytes: &[u8]) -> bool {
    be16(bytes, 0).is_some_and(|flags| flags & CHECKSUM != 0)
}

#[cold]
fn is_intact(bytes: &[u8]) -> bool {
    Sum::of(bytes).is_valid()
}

#[inline(always)]
pub fn length(keyed: bool, sequenced: bool) -> usize {
    4 + 4 * usize::from(keyed) + 4 * usize::from(sequenced)
}

#[inline(always)]
pub fn write(out: &mut Writer<'_>, ether_type: u16, key: Option<u32>, sequence: Option<u32>) {
    let flags = key.map_or(0, |_| KEY) | sequence.map_or(0, |_| SEQUENCE);
    out.put((u32::from(flags) << 16 | u32::from(ether_type)).to_be_bytes());
    if let Some(key) = key {
        out.put(key.to_be_bytes());
    }
    if let Some(sequence) = sequence {
        out.put(sequence.to_be_bytes());
    }
}

pub struct Gre;

impl Encapsulation for Gre {
    const PROTOCOL: Option<u8> = Some(ip::GRE);
    const SHORTEST: usize = 4;

    #[inline(always)]
    fn patch(template: &Template, header: &mut [u8], patch: Patch) -> Option<()> {
        let [high, low] = patch.ether_type.to_be_bytes();
        // The key goes first, since without one its place is that of the flags.
        *header.last_chunk_mut()? = patch.id.to_be_bytes();
        *header.first_chunk_mut()? = [template.head[0], template.head[1], high, low];
        Some(())
    }
}
