//! The Internet checksum (RFC 1071), summed in the machine's byte order.

#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().bytes(bytes)
    }

    /// Only the last piece may have an odd length.
    #[inline(always)]
    pub fn bytes(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks::<4>();
        let mut sum = self.0;
        for word in words {
            sum += u64::from(u32::from_ne_bytes(*word));
        }
        let rest = match *rest {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            _ => [0; 4],
        };
        Self(sum + u64::from(u32::from_ne_bytes(rest)))
    }

    #[inline(always)]
    pub fn word(self, value: u16) -> Self {
        Self(self.0 + u64::from(value.to_be()))
    }

    #[inline(always)]
    pub fn folded(self) -> [u8; 2] {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        ((sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16).to_ne_bytes()
    }

    /// The value for a checksum field that was zero in the sum.
    #[inline(always)]
    pub fn checksum(self) -> [u8; 2] {
        self.folded().map(|byte| !byte)
    }

    /// The same for UDP, where zero would mean that there is none.
    #[inline(always)]
    pub fn udp_checksum(self) -> [u8; 2] {
        nonzero(self.checksum())
    }

    /// Whether data that was summed with its checksum is intact.
    #[inline(always)]
    pub fn is_valid(self) -> bool {
        self.0 != 0 && self.0.is_multiple_of(0xffff)
    }
}

#[inline(always)]
pub fn nonzero(checksum: [u8; 2]) -> [u8; 2] {
    if checksum == [0; 2] {
        [0xff; 2]
    } else {
        checksum
    }
}

/// A checksum after data that summed to `old` has changed to sum to `new` (RFC 1624).
#[inline]
pub fn updated(checksum: [u8; 2], old: Sum, new: Sum) -> [u8; 2] {
    new.bytes(&checksum.map(|byte| !byte))
        .bytes(&old.checksum())
        .checksum()
}
