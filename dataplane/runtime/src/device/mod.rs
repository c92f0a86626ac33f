//! The DPDK driver: devices, buffer pools, and each worker's share of the queues.

mod frame;
mod kernel;
mod pools;
mod queues;
mod start;

use std::time::Duration;

use dpdk::DeviceName;
use pipeline_spec::Mac;

pub(crate) use self::frame::{Allocator, Frame};
pub(crate) use self::kernel::Tap;
pub(crate) use self::pools::Pools;
pub(crate) use self::queues::{DpdkDriver, Queues};
pub(crate) use self::start::Devices;

/// What a live node needs to know beyond its [`Node`](pipeline_spec::Node).
#[derive(Clone, Debug)]
pub struct DpdkOptions {
    /// One entry for each of the node's ports, in the same order.
    pub ports: Vec<PortOptions>,
    /// The number of packet buffers on each NUMA node. `None` sizes the pools automatically.
    pub mbufs: Option<u32>,
    /// Further arguments for DPDK's EAL.
    pub eal: Vec<String>,
    /// Idle workers spin instead of sleeping.
    pub busy_poll: bool,
    /// The process aborts if a packet thread stands still for this long.
    pub stall_timeout: Duration,
}

#[derive(Clone, Debug)]
pub struct PortOptions {
    pub device: DeviceName,
    /// The name of a tap interface by which the kernel shares the port.
    pub kernel_tap: Option<String>,
    /// `None` takes the device's own address.
    pub mac: Option<Mac>,
    pub mtu: u16,
    /// The most queue pairs to use, which is at most the number of workers.
    pub queues: u16,
    /// The length of each receive and transmit ring.
    pub descriptors: u16,
}
