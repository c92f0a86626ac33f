//! Finds the best of the spans that hold a number, in about one table look-up.
//!
//! The spans' ends cut the numbers into runs. A node spreads the ends that it covers over evenly
//! sized slots, and a slot that still has an end within it leads to another node.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use pipeline_spec::Span;

/// Marks a slot that holds a node's position.
const NODE: u32 = 1 << 31;
const NOTHING: u32 = NODE - 1;

#[derive(Clone, Copy, Debug, Default)]
struct Node {
    base: u128,
    shift: u32,
    /// The slot for numbers below `base`. The even ones follow it.
    below: u32,
    /// The last even slot, which also takes all numbers beyond it.
    last: u32,
}

#[derive(Debug, Default)]
pub struct SpanMap {
    root: Node,
    nodes: Vec<Node>,
    /// This is empty if there are no spans.
    slots: Vec<u32>,
}

impl SpanMap {
    /// Each span comes with its value, which is below 2^31 - 1. The earlier of two spans wins.
    pub fn new(spans: &[(Span<u128>, u32)]) -> Self {
        let mut map = Self::default();
        let runs = runs(spans);
        if !runs.is_empty() {
            map.root = map.node(NOTHING, &runs);
        }
        map
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    #[inline(always)]
    pub fn get(&self, number: u128) -> Option<u32> {
        self.find(|node| {
            let above = number.checked_sub(node.base)?;
            Some((above >> (node.shift & 127)).min(node.last.into()) as usize)
        })
    }

    /// The same, with narrower arithmetic, for a map whose spans all fit 32 bits.
    #[inline(always)]
    pub fn get_u32(&self, number: u32) -> Option<u32> {
        self.find(|node| {
            let above = u64::from(number).checked_sub(node.base as u64)?;
            Some((above >> node.shift.min(63)).min(node.last.into()) as usize)
        })
    }

    /// `slot_of` gives the number's even slot in a node, or `None` if it lies below the first.
    #[inline(always)]
    fn find(&self, slot_of: impl Fn(&Node) -> Option<usize>) -> Option<u32> {
        let mut node = &self.root;
        loop {
            let offset = slot_of(node).map_or(0, |slot| slot + 1);
            let slot = *self.slots.get(node.below as usize + offset)?;
            if slot & NODE == 0 {
                return (slot != NOTHING).then_some(slot);
            }
            node = &self.nodes[(slot & !NODE) as usize];
        }
    }

    /// `before` is the value ahead of the first of `runs`.
    fn node(&mut self, mut before: u32, mut runs: &[(u128, u32)]) -> Node {
        let (low, high) = (runs[0].0, runs[runs.len() - 1].0);
        let bits = |number: u128| u128::BITS - number.leading_zeros();
        let aligned = runs.iter().fold(0, |all, run| all | run.0).trailing_zeros();
        let shift = bits(high - low).saturating_sub(bits(runs.len() as u128) + 1);
        let shift = shift.max(aligned.min(127));
        let base = low >> shift << shift;
        let last = ((high - base) >> shift) as usize + 1;
        let below = self.slots.len();
        self.slots.resize(below + last + 2, before);
        for slot in 0..=last {
            let count = runs.partition_point(|run| (run.0 - base) >> shift <= slot as u128);
            let (mut within, later) = runs.split_at(count);
            if let Some((first, others)) = within.split_first()
                && first.0 - base == (slot as u128) << shift
            {
                (before, within) = (first.1, others);
            }
            self.slots[below + 1 + slot] = before;
            if let Some(end) = within.last() {
                let child = self.node(before, within);
                self.slots[below + 1 + slot] = NODE | self.nodes.len() as u32;
                self.nodes.push(child);
                before = end.1;
            }
            runs = later;
        }
        Node {
            base,
            shift,
            below: below as u32,
            last: last as u32,
        }
    }
}

/// The numbers at which the answer changes, each with the answer from there on.
fn runs(spans: &[(Span<u128>, u32)]) -> Vec<(u128, u32)> {
    let mut edges: Vec<(u128, Option<usize>)> = Vec::new();
    for (rank, (span, _)) in spans.iter().enumerate() {
        edges.push((span.first, Some(rank)));
        edges.extend(span.last.checked_add(1).map(|after| (after, None)));
    }
    edges.sort_unstable();
    let mut open = BinaryHeap::new();
    let mut runs: Vec<(u128, u32)> = Vec::new();
    for here in edges.chunk_by(|a, b| a.0 == b.0) {
        let number = here[0].0;
        open.extend(here.iter().filter_map(|edge| edge.1.map(Reverse)));
        while open
            .peek()
            .is_some_and(|best| spans[best.0].0.last < number)
        {
            open.pop();
        }
        let value = open.peek().map_or(NOTHING, |best| spans[best.0].1);
        if value != runs.last().map_or(NOTHING, |run| run.1) {
            runs.push((number, value));
        }
    }
    runs
}
