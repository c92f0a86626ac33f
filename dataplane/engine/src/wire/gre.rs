//! GRE (RFC 2784) with keys and sequence numbers (RFC 2890).

use pipeline_spec::DropReason;

use super::checksum::Sum;
use super::{Writer, be16, be32};

const CHECKSUM: u16 = 0x8000;
const KEY: u16 = 0x2000;
const SEQUENCE: u16 = 0x1000;
/// RFC 1701's routing bits, which must be zero (RFC 2784 §2.3), and the version.
const MUST_BE_ZERO: u16 = 0x4c07;

pub struct Gre {
    pub key: Option<u32>,
    pub ether_type: u16,
    pub length: usize,
}

#[inline(always)]
pub fn parse(bytes: &[u8]) -> Result<Gre, DropReason> {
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
    Ok(Gre {
        key,
        ether_type,
        length,
    })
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
