//! How much of its cores, tables and buffers a node uses.

use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub workers: Vec<WorkerLoad>,
    pub tables: Vec<Fill>,
    /// Pools of packet buffers. A simulation has none.
    pub pools: Vec<Fill>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WorkerLoad {
    /// A simulated worker has no core, and takes no time.
    pub core: Option<usize>,
    /// The time in turns of its loop that found work.
    pub busy: Duration,
    /// Packets that it took from ports.
    pub received: u64,
    /// Packets that it passed to other workers.
    pub handed_off: u64,
}

/// Something of which there can only be so many.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fill {
    pub name: String,
    pub used: usize,
    pub limit: usize,
}

impl Fill {
    pub fn new(name: impl Into<String>, used: usize, limit: usize) -> Self {
        Self {
            name: name.into(),
            used,
            limit,
        }
    }
}
