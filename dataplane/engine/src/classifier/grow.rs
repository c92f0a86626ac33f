//! Builds a cut tree over those regions that it separates well.
//!
//! Copying a broad region into every child is what makes cut trees explode. Here such a region is
//! set aside for the next tree, which cuts on other fields.

use super::key::LANES;
use super::region::{Bound, Region};
use super::tree::{Node, Tree};

/// A node with no more regions is not cut.
const SMALL_LEAF: usize = 2;
/// A leaf that cannot be cut keeps this many.
const LARGE_LEAF: usize = 8;
/// The leaves that one region may be in.
const COPIES: u32 = 64;
const DEPTH: usize = 10;
/// What setting a region aside costs, against each halving of the regions that it is among.
const ASIDE_COST: f32 = 3.0;

/// A region in a node, with the number of nodes that the cuts above have copied it to.
#[derive(Clone, Copy)]
struct Member {
    region: u32,
    copies: u32,
}

#[derive(Clone, Copy)]
struct Cut {
    lane: usize,
    shift: u32,
    bits: u32,
}

impl Cut {
    /// The run of children that a member is in, unless that would copy it too often.
    fn place(self, bound: Bound, member: Member) -> Option<(u32, u32)> {
        let (first, count) = bound.window(self.shift, self.bits);
        (count * member.copies <= COPIES).then_some((first, count))
    }
}

pub struct Grower<'a> {
    regions: &'a [Region],
    /// The lanes that some region bounds.
    lanes: Vec<usize>,
    /// The steps left, over all trees. It bounds the time that a compilation takes.
    effort: usize,
    max_bytes: usize,
    nodes: Vec<Node>,
    listed: Vec<u32>,
    aside: Vec<bool>,
    crowds: Vec<u32>,
}

impl<'a> Grower<'a> {
    pub fn new(regions: &'a [Region]) -> Self {
        let is_bounded = |&lane: &usize| regions.iter().any(|r| r.bounds[lane] != Bound::ANY);
        Self {
            regions,
            lanes: (0..LANES).filter(is_bounded).collect(),
            effort: 200_000_000,
            max_bytes: 0,
            nodes: Vec::new(),
            listed: Vec::new(),
            aside: Vec::new(),
            crowds: Vec::new(),
        }
    }

    /// A tree of about `max_bytes` at most, and the regions that it does not cover.
    pub fn grow(&mut self, regions: &[u32], max_bytes: usize) -> (Tree, Vec<u32>) {
        self.max_bytes = max_bytes;
        self.aside = vec![false; self.regions.len()];
        let members = regions.iter().map(|&region| Member { region, copies: 1 });
        let root = self.node(members.collect(), 0);
        let tree = Tree {
            root,
            nodes: std::mem::take(&mut self.nodes).into(),
            listed: std::mem::take(&mut self.listed).into(),
        };
        let rest = regions.iter().filter(|&&at| self.aside[at as usize]);
        (tree, rest.copied().collect())
    }

    fn bound(&self, member: Member, lane: usize) -> Bound {
        self.regions[member.region as usize].bounds[lane]
    }

    fn node(&mut self, mut members: Vec<Member>, depth: usize) -> Node {
        members.retain(|member| !self.aside[member.region as usize]);
        let has_room =
            size_of_val(&self.nodes[..]) + size_of_val(&self.listed[..]) < self.max_bytes;
        if members.len() > SMALL_LEAF
            && depth < DEPTH
            && has_room
            && let Some(cut) = self.best_cut(&members)
        {
            return self.divide(&members, cut, depth);
        }
        let kept = members.len().min(if has_room { LARGE_LEAF } else { 0 });
        for member in members.drain(kept..) {
            self.aside[member.region as usize] = true;
        }
        let leaf = Node::leaf(self.listed.len(), kept);
        self.listed
            .extend(members.iter().map(|member| member.region));
        leaf
    }

    fn divide(&mut self, members: &[Member], cut: Cut, depth: usize) -> Node {
        let width = 1 << cut.bits;
        let mut children = vec![Vec::<Member>::new(); width];
        for &member in members {
            let Some((first, count)) = cut.place(self.bound(member, cut.lane), member) else {
                self.aside[member.region as usize] = true;
                continue;
            };
            let copies = member.copies * count;
            for child in first..first + count {
                children[child as usize % width].push(Member { copies, ..member });
            }
        }
        let start = self.nodes.len();
        self.nodes.resize(start + width, Node::EMPTY);
        let regions = |child: usize| children[child].iter().map(|member| member.region);
        for (child, members) in children.iter().enumerate() {
            self.nodes[start + child] = if child > 0 && regions(child).eq(regions(child - 1)) {
                self.nodes[start + child - 1]
            } else {
                self.node(members.clone(), depth + 1)
            };
        }
        Node::cut(start, cut.lane, cut.shift, cut.bits)
    }

    fn best_cut(&mut self, members: &[Member]) -> Option<Cut> {
        let most_bits = (members.len().ilog2() + 2).min(16);
        // A cut must be worth the level that it adds.
        let mut best = (0.4 * members.len() as f32, None);
        let mut bounds = Vec::with_capacity(members.len());
        for at in 0..self.lanes.len() {
            let lane = self.lanes[at];
            self.effort = self.effort.checked_sub(members.len())?;
            bounds.clear();
            bounds.extend(members.iter().map(|&member| self.bound(member, lane)));
            let differing = bounds.iter().fold(0, |bits, bound| {
                let base = bounds[0];
                bits | (bound.first ^ base.first) | (bound.last ^ base.last)
            });
            if differing == 0 {
                continue;
            }
            let (bottom, top) = (differing.trailing_zeros(), differing.ilog2() + 1);
            let bits = most_bits.min(top - bottom);
            let highest = top - bits;
            let slid = (bottom..highest).step_by(3).chain([highest]);
            let slid = slid.map(|shift| (shift, bits));
            let narrowed = (1..bits).rev().skip(2).step_by(3);
            for (shift, bits) in slid.chain(narrowed.map(|bits| (top - bits, bits))) {
                let cut = Cut { lane, shift, bits };
                let gain = self.gain(members, &bounds, cut)?;
                if gain > best.0 {
                    best = (gain, Some(cut));
                }
            }
        }
        best.1
    }

    /// How many halvings of its crowd the cut brings each member, in sum. `None` when the effort
    /// is spent.
    fn gain(&mut self, members: &[Member], bounds: &[Bound], cut: Cut) -> Option<f32> {
        let width = 1 << cut.bits;
        let places = || (bounds.iter().zip(members)).map(|(&bound, &m)| cut.place(bound, m));
        // Each run adds one at its start and takes it off past its end, in twice the width.
        self.crowds.clear();
        self.crowds.resize(2 * width, 0);
        for (first, count) in places().flatten() {
            let (first, end) = (first as usize, (first + count) as usize);
            self.crowds[first] = self.crowds[first].wrapping_add(1);
            self.crowds[end] = self.crowds[end].wrapping_sub(1);
        }
        let mut running = 0u32;
        for crowd in &mut self.crowds {
            running = running.wrapping_add(*crowd);
            *crowd = running;
        }
        self.effort = self.effort.checked_sub(4 * members.len() + width)?;
        let before = (members.len() as f32).log2();
        let kept = places().flatten().count() as f32;
        let gains = places().map(|place| {
            place.map_or(-ASIDE_COST.min(kept.log2().max(1.0)), |(first, count)| {
                let middle = (first + count / 2) as usize % width;
                let crowd = self.crowds[middle] + self.crowds[middle + width];
                before - (crowd as f32).log2()
            })
        });
        Some(gains.sum())
    }
}
