//! A cut tree: each node picks a child by some bits of the key, and a leaf lists a few regions.

use super::checks::Checks;
use super::key::Key;
use super::{NOTHING, STAGE};

/// The `lane` of a leaf.
const LEAF: u8 = u8::MAX;

/// A parent holds its children by value, so each level costs one load.
#[derive(Clone, Copy, Debug)]
#[repr(align(8))]
pub struct Node {
    /// Where its children lie, or a leaf's regions.
    start: u32,
    /// The last child's number, which is also the mask for the bits; or a leaf's length.
    extent: u16,
    lane: u8,
    shift: u8,
}

impl Node {
    pub const EMPTY: Self = Self::leaf(0, 0);

    pub const fn leaf(start: usize, length: usize) -> Self {
        Self {
            start: start as u32,
            extent: length as u16,
            lane: LEAF,
            shift: 0,
        }
    }

    pub fn cut(start: usize, lane: usize, shift: u32, bits: u32) -> Self {
        Self {
            start: start as u32,
            extent: ((1u32 << bits) - 1) as u16,
            lane: lane as u8,
            shift: shift as u8,
        }
    }

    #[inline(always)]
    pub fn is_leaf(self) -> bool {
        self.lane == LEAF
    }
}

pub struct Tree {
    pub root: Node,
    pub nodes: Box<[Node]>,
    /// The leaves' regions, each leaf's in order of position.
    pub listed: Box<[u32]>,
}

impl Tree {
    #[inline(always)]
    fn child<const N: usize>(&self, node: Node, key: &Key<N>) -> Node {
        let bits = (u32::from(key.lane(node.lane.into())) >> (node.shift & 31)) as u16;
        self.nodes[node.start as usize + usize::from(bits & node.extent)]
    }

    #[inline(always)]
    pub fn first<const N: usize>(&self, checks: &Checks, key: &Key<N>) -> u32 {
        let mut node = self.root;
        while !node.is_leaf() {
            node = self.child(node, key);
        }
        self.listed[node.start as usize..][..node.extent.into()]
            .iter()
            .map(|&region| checks.position(region, key))
            .find(|&position| position != NOTHING)
            .unwrap_or(NOTHING)
    }

    /// For each packet that has a bit in `everyone`, lowers its entry of `best` to what this tree finds.
    ///
    /// All keys go down one level at a time, and those that are done leave the set by arithmetic.
    /// So no branch depends on a key, and the cache misses of one level overlap.
    #[inline(always)]
    pub fn lower_each<const N: usize>(
        &self,
        checks: &Checks,
        keys: &[Key<N>; STAGE],
        everyone: u64,
        best: &mut [u32; STAGE],
    ) {
        let mut reached = [self.root; STAGE];
        let mut going = if self.root.is_leaf() { 0 } else { everyone };
        while going != 0 {
            going = keep(going, |packet| {
                reached[packet] = self.child(reached[packet], &keys[packet]);
                !reached[packet].is_leaf()
            });
        }
        going = keep(everyone, |packet| reached[packet].extent != 0);
        let mut round = 0;
        while going != 0 {
            going = keep(going, |packet| {
                let leaf = reached[packet];
                let region = self.listed[leaf.start as usize + round];
                let position = checks.position(region, &keys[packet]);
                best[packet] = best[packet].min(position);
                (position == NOTHING) & (round + 1 < leaf.extent.into())
            });
            round += 1;
        }
    }
}

/// Those of a set of packets, a bit each, for which `stays` is true. With a list in memory instead,
/// each packet's loads would wait to learn where the packet before it was stored.
#[inline(always)]
pub fn keep(mut packets: u64, mut stays: impl FnMut(usize) -> bool) -> u64 {
    let mut kept = 0;
    while packets != 0 {
        let packet = packets.trailing_zeros() as usize % STAGE;
        kept |= u64::from(stays(packet)) << packet;
        packets &= packets - 1;
    }
    kept
}
