//! Safe ports, queues, pools and packet buffers over DPDK.
//!
//! Start [`Eal`], open each [`Device`], make a [`Pool`], and start the devices on it. That gives a
//! [`Port`] for control, and queues for the workers.

#![allow(unsafe_code)]

mod clock;
mod device;
mod eal;
mod error;
mod log;
mod mbuf;
mod memory;
mod name;
mod pool;
mod port;
mod queue;
mod rss;
mod tap;

pub use clock::Clock;
pub use device::{Device, DeviceOptions, Started};
pub use eal::{Eal, EalOptions, Registration};
pub use error::Error;
pub use mbuf::Mbuf;
pub use memory::{Memory, available_bytes, free_huge_page_bytes};
pub use name::{BadDeviceName, DeviceName};
pub use pool::{NumaNode, Pool, PoolShape};
pub use port::{Link, Losses, Port};
pub use queue::{RxQueue, TxQueue};
pub use rss::{GtpuHash, RssOptions, RssState, soft_rss};
