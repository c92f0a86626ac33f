//! How the spare packet buffers are divided, so that nothing that holds packets can take those
//! that the receive rings need.

use pipeline_spec::Node;

use crate::tables::state::Status;
use crate::{BURST, Resources};

/// Each figure is for one ring, worker or port.
pub struct Budget {
    /// Buffers in a ring between a worker and the host thread.
    pub host_ring: usize,
    pub handoff_ring: usize,
    /// Buffers that a worker holds for idle UEs.
    pub held: usize,
    /// End Markers that wait for a port's queues.
    pub markers: usize,
    /// Buffers in a port's queues.
    pub queued: usize,
    /// Frames of one worker's sessions that are yet to be counted. It is more than can wait at once.
    pub receipts: usize,
}

impl Budget {
    pub fn new(node: &Node, resources: &Resources) -> Self {
        let (spare, workers, ports) = (
            resources.spare_buffers,
            resources.workers,
            node.ports.len().max(1),
        );
        let (host_rings, handoff_rings) = (3 * workers, workers * (workers - 1));
        let host_ring = (spare / 5 / host_rings).clamp(BURST / 4, 2048);
        let handoff_ring = (spare / 4 / handoff_rings.max(1)).clamp(BURST, 4096);
        let per_node = node.settings.buffering.packets_per_node as usize;
        let held = (per_node.min(spare / 3) / workers).min(Status::MAX_LISTS);
        let taken = host_ring * host_rings + handoff_ring * handoff_rings + held * workers;
        let per_port = (spare.saturating_sub(taken) / ports).clamp(2 * BURST, 1 << 16);
        Self {
            host_ring,
            handoff_ring,
            held,
            markers: per_port / 16,
            queued: per_port - per_port / 16,
            receipts: ports * (per_port + 3 * BURST) + 2 * workers * (handoff_ring + BURST),
        }
    }
}
