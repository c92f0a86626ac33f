//! Finds the first of many matches that a packet meets.
//!
//! A match becomes one or more regions of a key. A few cut trees each take the regions that they
//! separate well, and blocks of bit vectors take what is left, which is all of a small set. Both
//! only propose candidates, and an exact check decides.

mod block;
mod checks;
mod grow;
mod key;
mod layers;
mod region;
#[cfg(test)]
pub(crate) mod tests;
mod tree;

use std::fmt;

use foldhash::HashSet;
use pipeline_spec::Match;

use self::block::{BLOCK_REGIONS, Block};
use self::checks::Checks;
use self::grow::Grower;
pub use self::key::FiveTuple;
use self::key::{GROUP_LANES, Key, LANES};
pub use self::layers::LayeredClassifier;
use self::region::{Bound, Region, Shape};
use self::tree::Tree;
use crate::flow::{Flow, Link};

/// Stands for no match, and comes after every position.
const NOTHING: u32 = u32::MAX;
/// The packets that go through the stages together, one for each bit of a word.
const STAGE: usize = u64::BITS as usize;
const MAX_TREES: usize = 16;

/// What is known of a packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fields<'a> {
    /// The link header, which a session's policy does not see.
    pub link: Option<&'a Link<'a>>,
    /// The IP and transport fields, if it is an IP packet.
    pub flow: Option<&'a Flow>,
}

impl<'a> Fields<'a> {
    #[inline]
    pub fn new(link: &'a Option<Link<'a>>, flow: &'a Option<Flow>) -> Self {
        Self {
            link: link.as_ref(),
            flow: flow.as_ref(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLarge {
    pub max_bytes: usize,
}

impl fmt::Display for TooLarge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limit = self.max_bytes;
        write!(
            f,
            "the rules need more than the limit of {limit} bytes of memory"
        )
    }
}

impl std::error::Error for TooLarge {}

struct Budget {
    spent: usize,
    max_bytes: usize,
}

impl Budget {
    fn new(max_bytes: usize) -> Self {
        Self {
            spent: 0,
            max_bytes,
        }
    }

    fn spend(&mut self, bytes: usize) -> Result<(), TooLarge> {
        self.spent = self.spent.saturating_add(bytes);
        let max_bytes = self.max_bytes;
        (self.spent <= max_bytes)
            .then_some(())
            .ok_or(TooLarge { max_bytes })
    }
}

pub struct Classifier {
    checks: Checks,
    trees: Box<[Tree]>,
    /// The blocks are in the order of their regions' positions.
    blocks: Box<[Block]>,
    /// No region bounds a lane beyond the key's first group.
    narrow: bool,
    bytes: usize,
}

impl Classifier {
    /// `max_bytes` bounds the result, and also the regions that are held while it is built.
    pub fn compile(matches: &[Match], max_bytes: usize) -> Result<Self, TooLarge> {
        let regions = distinct_regions(matches, max_bytes)?;
        let mut budget = Budget::new(max_bytes);
        let checks = Checks::new(&regions, &mut budget)?;
        let mut rest: Vec<u32> = (0..regions.len() as u32).collect();
        let mut trees = Vec::new();
        let mut grower = Grower::new(&regions);
        while rest.len() > BLOCK_REGIONS && trees.len() < MAX_TREES {
            let (tree, aside) = grower.grow(&rest, (max_bytes - budget.spent) / 2);
            // A block would take as many for the same cost.
            if rest.len() - aside.len() < BLOCK_REGIONS {
                break;
            }
            budget.spend(size_of_val(&*tree.nodes) + size_of_val(&*tree.listed))?;
            trees.push(tree);
            rest = aside;
        }
        let blocks = rest
            .chunks(BLOCK_REGIONS)
            .map(|members| Block::new(&regions, members, &mut budget))
            .collect::<Result<_, _>>()?;
        let is_narrow = |region: &Region| {
            let further = &region.bounds[GROUP_LANES..];
            region.bounds[key::lane::HAS].mask < key::has::LINK
                && further.iter().all(|&bound| bound == Bound::ANY)
        };
        Ok(Self {
            checks,
            trees: trees.into(),
            blocks,
            narrow: regions.iter().all(is_narrow),
            bytes: budget.spent,
        })
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The position of the first match that the packet meets.
    pub fn first(&self, fields: Fields<'_>) -> Option<u32> {
        let found = match self.narrow {
            true => self.search_one::<GROUP_LANES>(fields),
            false => self.search_one::<LANES>(fields),
        };
        (found != NOTHING).then_some(found)
    }

    #[inline(always)]
    fn search_one<const N: usize>(&self, fields: Fields<'_>) -> u32 {
        let mut key = Key::<N>::EMPTY;
        key.fill(fields);
        let in_trees = (self.trees.iter()).map(|tree| tree.first(&self.checks, &key));
        let mut best = in_trees.fold(NOTHING, u32::min);
        for block in &self.blocks {
            if best <= block.first_position {
                break;
            }
            best = best.min(block.first(&self.checks, &key));
        }
        best
    }

    /// Does [`first`](Self::first) for each of a burst, faster. The slices are of one length.
    pub fn first_of_each(&self, fields: &[Fields<'_>], found: &mut [Option<u32>]) {
        debug_assert_eq!(fields.len(), found.len());
        for (fields, found) in fields.chunks(STAGE).zip(found.chunks_mut(STAGE)) {
            match *fields {
                [only] => found[0] = self.first(only),
                _ if self.narrow => self.stage::<GROUP_LANES>(fields, found),
                _ => self.stage::<LANES>(fields, found),
            }
        }
    }

    fn stage<const N: usize>(&self, fields: &[Fields<'_>], found: &mut [Option<u32>]) {
        let (mut keys, mut best) = ([Key::<N>::EMPTY; STAGE], [NOTHING; STAGE]);
        (keys.iter_mut().zip(fields)).for_each(|(key, &fields)| key.fill(fields));
        self.search(&keys, u64::MAX >> (STAGE - fields.len()), &mut best);
        for (found, best) in found.iter_mut().zip(best) {
            *found = (best != NOTHING).then_some(best);
        }
    }

    /// For each packet that has a bit in `packets`, lowers its entry of `best` to the position of
    /// its first match. The keys may be narrow only if the classifier is.
    fn search<const N: usize>(
        &self,
        keys: &[Key<N>; STAGE],
        mut packets: u64,
        best: &mut [u32; STAGE],
    ) {
        for tree in &self.trees {
            tree.lower_each(&self.checks, keys, packets, best);
        }
        for (at, block) in self.blocks.iter().enumerate() {
            if at > 0 || !self.trees.is_empty() {
                packets = tree::keep(packets, |packet| best[packet] > block.first_position);
            }
            if packets == 0 {
                break;
            }
            block.lower_each(&self.checks, keys, packets, best);
        }
    }
}

impl fmt::Debug for Classifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Classifier")
            .field("trees", &self.trees.len())
            .field("blocks", &self.blocks.len())
            .field("bytes", &self.bytes)
            .finish()
    }
}

/// Returns the regions in order of position. A repeated match is left out, since it could never be
/// the first and no cut would separate it.
fn distinct_regions(matches: &[Match], max_bytes: usize) -> Result<Vec<Region>, TooLarge> {
    let mut scratch = Budget::new(max_bytes);
    let mut shapes = Vec::new();
    let mut seen = HashSet::default();
    for (position, rule) in (0..).zip(matches).filter(|(_, rule)| seen.insert(*rule)) {
        let shape = Shape::of(rule);
        scratch.spend(shape.region_count() * size_of::<Region>() + size_of::<Shape>())?;
        shapes.push((position, shape));
    }
    let regions = shapes.iter().flat_map(|(at, shape)| shape.regions(*at));
    Ok(regions.collect())
}
