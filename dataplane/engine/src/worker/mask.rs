//! Sets of a burst's packets as bit masks, and the loops over them.

use wide::u8x16;

use crate::BURST;

/// A bit for each packet of a burst, the first packet's lowest.
pub type Mask = u64;

const _: () = assert!(BURST == Mask::BITS as usize);

/// The first `count` packets.
#[inline(always)]
pub fn first(count: usize) -> Mask {
    Mask::MAX.unbounded_shr((BURST - count) as u32)
}

/// The positions before the first in a mask, or all if it is empty.
#[inline(always)]
pub fn before(mask: Mask) -> Mask {
    !mask & mask.wrapping_sub(1)
}

/// The positions in a mask, lowest first.
#[inline(always)]
pub fn positions(mut mask: Mask) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize % BURST);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

/// The lowest `count` of the positions in a mask.
#[inline]
pub fn lowest(mask: Mask, count: usize) -> Mask {
    match positions(mask).nth(count) {
        Some(next) => mask & first(next),
        None => mask,
    }
}

/// Tells the compiler that the way here is seldom taken.
#[cold]
#[inline]
pub fn rarely() {}

/// Leaves a packet to a later, more general loop unless `condition` holds.
#[inline(always)]
pub fn require(condition: bool) -> Option<()> {
    if !condition {
        rarely();
        return None;
    }
    Some(())
}

/// Runs `step` on the packets in `mask` with their entries of `slots`, and returns those for which
/// it gave `None`.
#[inline(always)]
pub fn for_each<P, S>(
    mut mask: Mask,
    packets: &mut [P],
    slots: &mut [S],
    mut step: impl FnMut(usize, &mut P, &mut S) -> Option<()>,
) -> Mask {
    let (count, mut declined) = (packets.len().min(slots.len()).min(BURST), 0);
    let (packets, slots) = (&mut packets[..count], &mut slots[..count]);
    if mask == first(count) {
        // Counting is cheaper than taking bits, and a loop is often for the whole burst.
        for at in 0..count {
            if step(at, &mut packets[at], &mut slots[at]).is_none() {
                rarely();
                declined |= 1 << at;
            }
        }
        return declined;
    }
    // With no bit left, the position is past the longest burst.
    while let at = mask.trailing_zeros() as usize
        && at < count
    {
        mask &= mask - 1;
        if step(at, &mut packets[at], &mut slots[at]).is_none() {
            rarely();
            declined |= 1 << at;
        }
    }
    declined
}

/// The same for the end of a burst, when its packets may have been moved out of their vector.
#[inline(always)]
pub fn for_each_slot<S>(
    mask: Mask,
    slots: &mut [S],
    mut step: impl FnMut(usize, &mut S) -> Option<()>,
) -> Mask {
    let count = BURST - mask.leading_zeros() as usize;
    for_each(
        mask,
        &mut [(); BURST][..count],
        slots,
        #[inline(always)]
        |at, (), slot| step(at, slot),
    )
}

/// A byte for each packet of a burst. A loop sorts packets by storing a byte, which takes no
/// branch, and a few vector instructions then give the mask of each sort.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Tags(pub [u8; BURST]);

impl Default for Tags {
    #[inline(always)]
    fn default() -> Self {
        Self([0; BURST])
    }
}

impl Tags {
    /// The packets among `mask` whose byte has `value` in the places of `bits`.
    #[inline(always)]
    fn matching(&self, bits: u8, value: u8, mask: Mask) -> Mask {
        if mask == 0 {
            return 0;
        }
        let (bits, value, mut found) = (u8x16::splat(bits), u8x16::splat(value), 0);
        for (at, &chunk) in self.0.as_chunks().0.iter().enumerate() {
            found |= Mask::from((u8x16::new(chunk) & bits).cmp_eq(value).move_mask() as u16)
                << (16 * at);
            if cfg!(debug_assertions) && mask >> (16 * at) >> 16 == 0 {
                // Unoptimised vectors are slow, and tests mostly have short bursts.
                break;
            }
        }
        mask & found
    }

    /// The packets among `mask` whose byte is `value`.
    #[inline(always)]
    pub fn equal(&self, value: u8, mask: Mask) -> Mask {
        self.matching(u8::MAX, value, mask)
    }

    /// The packets among `mask` whose byte has any of `bits`.
    #[inline(always)]
    pub fn having(&self, bits: u8, mask: Mask) -> Mask {
        mask & !self.matching(bits, 0, mask)
    }

    /// Takes from `mask` the packets that have the same byte as its first, and gives that too.
    #[inline(always)]
    pub fn take_group(&self, mask: &mut Mask) -> Option<(u8, Mask)> {
        let value = self.0[positions(*mask).next()?];
        let group = self.equal(value, *mask);
        *mask &= !group;
        Some((value, group))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_equal_a_scan_of_the_tags() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in (0..=BURST).cycle().take(1000) {
            let tags = Tags(std::array::from_fn(|_| random.u8(..4) << 6));
            let (mask, value) = (random.u64(..) & first(count), random.u8(..4) << 6);
            let scan = |holds: &dyn Fn(u8) -> bool| {
                let wanted = (0..count).filter(|at| mask >> at & 1 != 0 && holds(tags.0[*at]));
                wanted.collect::<Vec<_>>()
            };
            let listed = |mask| positions(mask).collect::<Vec<_>>();
            assert_eq!(listed(tags.equal(value, mask)), scan(&|tag| tag == value));
            assert_eq!(
                listed(tags.having(value, mask)),
                scan(&|tag| tag & value != 0)
            );
            let some: Vec<_> = scan(&|_| true).into_iter().take(count / 2).collect();
            assert_eq!(listed(lowest(mask, count / 2)), some);
        }
    }
}
