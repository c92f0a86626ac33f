//! The exact test of a key against a region. The indexes only propose candidates for it.

use wide::u16x8;

use super::key::{GROUP_LANES, GROUPS, Key};
use super::region::{Bound, Region};
use super::{Budget, NOTHING, TooLarge};

/// The bounds of one group of lanes.
#[derive(Debug)]
struct Test {
    mask: u16x8,
    first: u16x8,
    width: u16x8,
}

impl Test {
    fn new(bounds: &[Bound; GROUP_LANES]) -> Self {
        Self {
            mask: bounds.map(|bound| bound.mask).into(),
            first: bounds.map(|bound| bound.first).into(),
            width: bounds.map(|bound| bound.last - bound.first).into(),
        }
    }

    #[inline(always)]
    fn holds(&self, lanes: [u16; GROUP_LANES]) -> bool {
        let offsets = (u16x8::from(lanes) & self.mask) - self.first;
        offsets.saturating_sub(self.width) == u16x8::ZERO
    }
}

#[derive(Debug)]
#[repr(align(64))]
struct Check {
    head: Test,
    position: u32,
    /// Where the tests of its other groups lie.
    further: std::ops::Range<u32>,
}

/// One check for each region, in their order.
#[derive(Debug)]
pub struct Checks {
    checks: Box<[Check]>,
    further: Box<[(Test, usize)]>,
}

impl Checks {
    pub fn new(regions: &[Region], budget: &mut Budget) -> Result<Self, TooLarge> {
        budget.spend(regions.len() * size_of::<Check>())?;
        let mut checks = Vec::with_capacity(regions.len());
        let mut further = Vec::new();
        for region in regions {
            let groups = region.bounds.as_chunks().0;
            let start = further.len() as u32;
            for group in (1..GROUPS).filter(|&group| groups[group] != [Bound::ANY; GROUP_LANES]) {
                budget.spend(size_of::<(Test, usize)>())?;
                further.push((Test::new(&groups[group]), group));
            }
            checks.push(Check {
                head: Test::new(&groups[0]),
                position: region.position,
                further: start..further.len() as u32,
            });
        }
        Ok(Self {
            checks: checks.into(),
            further: further.into(),
        })
    }

    /// The position of the region's match if it holds the key, else [`NOTHING`]. For a narrow key
    /// it takes no branch that depends on the key.
    #[inline(always)]
    pub fn position<const N: usize>(&self, region: u32, key: &Key<N>) -> u32 {
        let check = &self.checks[region as usize];
        let mut holds = check.head.holds(key.group(0));
        if !Key::<N>::IS_NARROW && holds {
            holds = self.further[check.further.start as usize..check.further.end as usize]
                .iter()
                .all(|(test, group)| test.holds(key.group(*group)));
        }
        std::hint::select_unpredictable(holds, check.position, NOTHING)
    }
}
