//! The Internet checksum (RFC 1071), summed in the machine's byte order.

#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().bytes(bytes)
    }

    /// `sum` is of words in the machine's byte order.
    #[inline(always)]
    pub fn from_parts(sum: u64) -> Self {
        Self(sum)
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

    /// The same for a whole payload, with the widest vectors that the processor has.
    #[inline]
    pub fn long(self, bytes: &[u8]) -> Self {
        Self(
            self.0
                + if bytes.len() < 128 {
                    by_words(bytes)
                } else {
                    by_vectors(bytes)
                },
        )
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
        // Times the inverse of 0xffff, a multiple of it gives the quotient, and all else more.
        const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
        self.0.wrapping_mul(INVERSE).wrapping_sub(1) < u64::MAX / 0xffff
    }
}

/// Sums eight bytes at a time.
#[inline]
fn by_words(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let sum: u128 = words
        .iter()
        .map(|word| u128::from(u64::from_ne_bytes(*word)))
        .sum();
    Sum::of(&sum.to_ne_bytes()).bytes(rest).0
}

/// The compiler makes a loop of vectors for each target, and the processor chooses at run time.
#[multiversion::multiversion(targets("x86_64+avx2", "aarch64+neon"))]
fn by_vectors(bytes: &[u8]) -> u64 {
    let (blocks, rest) = bytes.as_chunks::<64>();
    // Each word's low half is added to one sum and its high half to another, so none overflows.
    let (mut low, mut high) = ([0_u64; 8], [0_u64; 8]);
    for block in blocks {
        for (at, word) in block.as_chunks::<8>().0.iter().enumerate() {
            let word = u64::from_ne_bytes(*word);
            low[at] += word & 0xffff_ffff;
            high[at] += word >> 32;
        }
    }
    low.iter().chain(&high).sum::<u64>() + by_words(rest)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_equals_the_sum_of_pairs_of_bytes() {
        let mut random = fastrand::Rng::with_seed(4);
        for length in (0..400).chain([1399, 1500, 9001, 65_535]) {
            for fill in [None, Some(0), Some(0xff)] {
                let bytes: Vec<u8> = (0..length).map(|_| fill.unwrap_or(random.u8(..))).collect();
                let pair =
                    |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
                let mut sum: u64 = bytes.chunks(2).map(pair).sum();
                while sum > 0xffff {
                    sum = (sum & 0xffff) + (sum >> 16);
                }
                for form in [
                    Sum::of(&bytes),
                    Sum(by_words(&bytes)),
                    Sum(by_vectors(&bytes)),
                ] {
                    assert_eq!(form.folded(), (sum as u16).to_be_bytes(), "{length} bytes");
                }
            }
        }
    }
}
