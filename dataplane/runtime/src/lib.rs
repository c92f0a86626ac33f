//! Runs the engine, which by itself does no I/O and reads no clock.
//!
//! A worker's polling loop is written once, over the [`Driver`] trait, which has two drivers. DPDK
//! drives a live node (`LiveNode`), with a pinned thread for each worker. The replay driver
//! ([`Simulation`]) runs every worker on the caller's thread and clock, so its runs are repeatable.

#![forbid(unsafe_code)]

#[cfg(feature = "dpdk")]
mod device;
mod driver;
#[cfg(feature = "dpdk")]
mod live;
mod replay;

#[cfg(feature = "dpdk")]
pub use device::{DpdkOptions, PortOptions};
pub use driver::Driver;
#[cfg(feature = "dpdk")]
pub use live::{Cores, Hooks, LiveNode};
pub use replay::{Departure, Simulation};
