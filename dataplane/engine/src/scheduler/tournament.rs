//! A tournament tree: the least of many keys, kept without a branch that depends on them.

/// The low bits of an entry hold the runner, so one comparison carries both.
const RUNNER_BITS: u32 = 12;
const _: () = assert!(pipeline_spec::limits::SLICES <= 1 << RUNNER_BITS);

/// The key of a runner that is not in the race. All others are less.
pub const OUT: u64 = u64::MAX >> RUNNER_BITS;

pub struct Tournament {
    /// The root is at 1, and the second half holds the leaves.
    tree: Box<[u64]>,
}

impl Tournament {
    pub fn new(runners: usize) -> Self {
        let leaves = runners.next_power_of_two();
        let entry = |at: usize| OUT << RUNNER_BITS | at.saturating_sub(leaves) as u64;
        Self {
            tree: (0..2 * leaves).map(entry).collect(),
        }
    }

    /// The least key, which is [`OUT`] if nobody runs.
    #[inline]
    pub fn least(&self) -> u64 {
        self.tree[1] >> RUNNER_BITS
    }

    #[inline]
    pub fn winner(&self) -> Option<usize> {
        (self.least() != OUT).then_some(self.tree[1] as usize & ((1 << RUNNER_BITS) - 1))
    }

    #[inline]
    pub fn set(&mut self, runner: usize, key: u64) {
        let tree = &mut *self.tree;
        let mut at = tree.len() / 2 + runner;
        let mut least = key << RUNNER_BITS | runner as u64;
        // The mask changes no index, but spares the bounds checks.
        let mask = tree.len() - 1;
        let tree = &mut tree[..=mask];
        while at > 1 {
            tree[at & mask] = least;
            least = least.min(tree[(at ^ 1) & mask]);
            at /= 2;
        }
        tree[1 & mask] = least;
    }
}
