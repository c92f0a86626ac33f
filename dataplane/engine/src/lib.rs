//! The packet path. It does no I/O and reads no clock: packets and the time are arguments.
//!
//! [`assemble`] gives its three parts: the [`Worker`]s that forward, the [`Host`] that does rare
//! work for them, and the [`Publisher`] that changes the tables which both read.

mod assembly;
mod budget;
pub mod classifier;
mod counts;
pub mod flow;
mod heap;
mod host;
mod io;
mod job;
pub mod meter;
mod notices;
mod prefix_map;
mod publish;
mod publisher;
pub mod scheduler;
pub mod selectors;
mod shared;
mod tables;
mod tally;
mod trace;
mod wire;
mod worker;

pub use assembly::{Engine, assemble};
pub use heap::HeapPacket;
pub use host::Host;
pub use io::{BURST, Burst, ChecksumStatus, Checksums, Packet, Pool, Ports, Resources};
pub use publisher::{BadNode, Publisher};
pub use trace::{Layer, Outline};
pub use worker::Worker;
