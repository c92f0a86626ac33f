//! Packet formats, one protocol per file, as views over bytes.

pub mod checksum;
pub mod ethernet;
pub mod fragment;
pub mod gre;
pub mod gtpu;
pub mod icmp;
pub mod ip;
pub mod ipv4;
pub mod ipv6;
pub mod rewrite;
pub mod steering;
pub mod transport;
pub mod tunnel;

/// The big-endian 16-bit field at `offset`.
#[inline]
pub fn be16(bytes: &[u8], offset: usize) -> Option<u16> {
    array(bytes, offset).map(u16::from_be_bytes)
}

#[inline]
pub fn be32(bytes: &[u8], offset: usize) -> Option<u32> {
    array(bytes, offset).map(u32::from_be_bytes)
}

#[inline]
pub fn array<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..offset + N)?.try_into().ok()
}

/// Writes headers front to back into space that was sized for them.
pub struct Writer<'a>(pub &'a mut [u8]);

impl Writer<'_> {
    #[inline(always)]
    pub fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.put_slice(&bytes);
    }

    #[inline(always)]
    pub fn put_slice(&mut self, bytes: &[u8]) {
        let space = self.0.split_off_mut(..bytes.len());
        debug_assert!(space.is_some(), "a header outgrew the space made for it");
        if let Some(space) = space {
            space.copy_from_slice(bytes);
        }
    }
}
