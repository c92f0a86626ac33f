//! Which threads run on which cores.

use anyhow::{Context, bail};
use core_affinity::CoreId;
use rustix::thread::{CpuSet, sched_setaffinity};

#[derive(Debug)]
pub struct Cores {
    pub workers: Vec<usize>,
    /// The cores of every other thread. They share with the workers only where nothing else is left.
    pub others: Vec<usize>,
}

impl Cores {
    /// Without a choice there is one worker, on the last core, since the kernel favours the first.
    pub fn plan(chosen: Option<Vec<usize>>) -> anyhow::Result<Self> {
        let allowed = core_affinity::get_core_ids().context("cannot list the cores")?;
        let allowed: Vec<_> = allowed.iter().map(|core| core.id).collect();
        let workers = chosen.unwrap_or_else(|| allowed.last().copied().into_iter().collect());
        for &core in &workers {
            // An isolated core is not among those allowed at first, so only a trial can tell.
            if !std::thread::spawn(move || pin(core))
                .join()
                .unwrap_or(false)
            {
                bail!("core {core} is not available. Choose workers in [dpdk] from {allowed:?}.");
            }
        }
        let free: Vec<_> = allowed
            .iter()
            .copied()
            .filter(|core| !workers.contains(core))
            .collect();
        let others = if free.is_empty() { allowed } else { free };
        Ok(Self { workers, others })
    }

    /// Moves the calling thread off the workers' cores. Threads that it starts later inherit that.
    pub(super) fn keep_off_workers(&self) -> anyhow::Result<()> {
        let mut set = CpuSet::new();
        self.others.iter().for_each(|core| set.set(*core));
        sched_setaffinity(None, &set).context("cannot choose the control threads' cores")
    }
}

/// Pins the calling thread, if the core is available.
pub(super) fn pin(core: usize) -> bool {
    core_affinity::set_for_current(CoreId { id: core })
}
