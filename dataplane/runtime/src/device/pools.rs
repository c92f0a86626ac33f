//! How many packet buffers there are, and in what memory.

use anyhow::ensure;
use dpdk::{DeviceName, Eal, Memory, NumaNode, Pool, PoolShape};
use kedge_engine::BURST;
use pipeline_spec::{Fill, Node, limits};

use super::DpdkOptions;
use super::frame::Allocator;
use super::queues::RELAY_FRAMES;

const LARGE: PoolShape = PoolShape {
    buffers: 127,
    frame: PoolShape::LONGEST_FRAME,
    cached: false,
};
/// The buffers that an automatically sized pool has for slices' queues, hand-offs and reassembly.
const QUEUED_BUFFERS: u32 = 16_384;
/// With fewer spare buffers than this, neighbours could not be resolved under load.
const MIN_SPARE: u32 = 256;
/// What EAL and the drivers take for themselves.
const DPDK_BYTES: usize = 32 << 20;

/// The shape of each NUMA node's pool.
pub fn shape(node: &Node, options: &DpdkOptions, workers: usize) -> PoolShape {
    let mtu = options
        .ports
        .iter()
        .map(|port| port.mtu)
        .max()
        .unwrap_or(limits::MIN_MTU);
    // Room for link headers, and for tunnel headers that outgrow the headroom. NICs count their
    // buffers in KiB.
    let frame = (mtu + 256).next_multiple_of(1024).max(2048);
    let rings = options
        .ports
        .iter()
        .map(|port| 2 * u32::from(port.queues) * u32::from(port.descriptors));
    let taps = options
        .ports
        .iter()
        .filter(|port| port.kernel_tap.is_some());
    let per_worker = 1024 + (options.ports.len() + 2 * taps.count()) as u32 * RELAY_FRAMES;
    let enough = rings.sum::<u32>()
        + workers as u32 * per_worker
        + node.settings.buffering.packets_per_node
        + QUEUED_BUFFERS;
    PoolShape {
        buffers: options.mbufs.unwrap_or(enough),
        frame,
        cached: true,
    }
}

/// What the host has to give, in bytes.
#[derive(Clone, Copy)]
pub struct FreeMemory {
    /// `None` if the user has turned them off.
    pub huge_pages: Option<usize>,
    pub ordinary: usize,
}

/// Chooses huge pages if there are enough. DPDK touches every buffer, so a pool beyond the ordinary memory
/// would call the kernel's out-of-memory killer.
pub fn memory(
    shape: PoolShape,
    devices: &[DeviceName],
    free_memory: FreeMemory,
) -> anyhow::Result<Memory> {
    let mut nodes: Vec<_> = devices.iter().filter_map(DeviceName::numa_node).collect();
    nodes.sort();
    nodes.dedup();
    let bytes = |huge| nodes.len().max(1) * shape.bytes(huge) + LARGE.bytes(huge) + DPDK_BYTES;
    if free_memory
        .huge_pages
        .is_some_and(|free| free >= bytes(true))
    {
        return Ok(Memory::HugePages);
    }
    ensure!(
        bytes(false) <= free_memory.ordinary,
        "{} packet buffers need {} MiB, and {} MiB are available. Lower mbufs in [dpdk].",
        shape.buffers,
        bytes(false) >> 20,
        free_memory.ordinary >> 20,
    );
    match free_memory.huge_pages {
        None => tracing::info!("running without huge pages (--no-huge), as configured"),
        Some(free) => tracing::warn!(
            "running without huge pages (--no-huge), which is slower: {} MiB are needed and {} MiB \
             are free. Raise vm.nr_hugepages for full speed.",
            bytes(true).div_ceil(1 << 20),
            free >> 20,
        ),
    }
    Ok(Memory::SmallPages(bytes(false)))
}

#[derive(Debug)]
pub struct Pools {
    /// There is one pool for each NUMA node that has a port, so the list is never empty.
    regular: Vec<Pool>,
    large: Pool,
}

impl Pools {
    pub fn new(eal: Eal, shape: PoolShape, mut nodes: Vec<NumaNode>) -> anyhow::Result<Self> {
        nodes.sort();
        nodes.dedup();
        if nodes.len() > 1 {
            nodes.retain(|node| *node != NumaNode::ANY);
        }
        let regular = nodes.into_iter().map(|node| Pool::new(eal, shape, node));
        Ok(Self {
            regular: regular.collect::<Result<_, _>>()?,
            large: Pool::new(eal, LARGE, NumaNode::ANY)?,
        })
    }

    pub fn nearest(&self, node: NumaNode) -> Allocator {
        let local = self.regular.iter().find(|pool| pool.numa_node() == node);
        Allocator {
            regular: *local.unwrap_or(&self.regular[0]),
            large: self.large,
        }
    }

    /// What the engine may hold without starving a receive ring. Call it once the ports have
    /// filled those rings. `in_transmission` is what transmit rings and relays can hold.
    pub fn spare(&self, workers: usize, in_transmission: u32) -> anyhow::Result<usize> {
        let shape = self.regular[0].shape();
        let per_worker = shape.cached_per_thread() + 2 * BURST as u32;
        let reserved = in_transmission + workers as u32 * per_worker;
        let available = self.regular.iter().map(Pool::available).min().unwrap_or(0);
        ensure!(
            available >= reserved + MIN_SPARE,
            "{} packet buffers are too few for these ports and workers. Raise mbufs in [dpdk] to {} or more.",
            shape.buffers,
            // A larger pool has larger caches.
            shape.buffers - available + in_transmission + MIN_SPARE + workers as u32 * 1024,
        );
        Ok((available - reserved) as usize)
    }

    pub fn fills(&self) -> Vec<Fill> {
        let fill = |name: String, pool: &Pool| {
            let all = pool.shape().buffers;
            Fill::new(
                name,
                all.saturating_sub(pool.available()) as usize,
                all as usize,
            )
        };
        let regular = self.regular.iter().enumerate();
        let regular = regular.map(|(at, pool)| fill(format!("packets{at}"), pool));
        regular
            .chain([fill("reassembly".into(), &self.large)])
            .collect()
    }

    /// Fails if a buffer has leaked. Call it once every thread has stopped and every port is closed.
    pub fn check_full(&self) -> anyhow::Result<()> {
        let pools = self.regular.iter().chain([&self.large]);
        let missing: u32 = pools
            .map(|pool| pool.shape().buffers - pool.available())
            .sum();
        ensure!(
            missing == 0,
            "{missing} mbufs were not returned to their pools"
        );
        tracing::info!("stopped, and every mbuf is back in its pool");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_huge_pages_else_ordinary_pages_else_refused() {
        let shape = PoolShape {
            buffers: 100_000,
            frame: 2048,
            cached: true,
        };
        let choose = |huge_pages, ordinary| {
            memory(
                shape,
                &[],
                FreeMemory {
                    huge_pages,
                    ordinary,
                },
            )
        };
        assert_eq!(choose(Some(1 << 30), 0).unwrap(), Memory::HugePages);
        for huge_pages in [None, Some(100 << 20)] {
            assert!(matches!(
                choose(huge_pages, 1 << 30),
                Ok(Memory::SmallPages(_))
            ));
            let refusal = choose(huge_pages, 300 << 20).unwrap_err().to_string();
            assert!(refusal.contains("300 MiB are available"), "{refusal}");
        }
    }
}
