//! The packet path. It does no I/O and reads no clock: packets and the time are arguments.

pub mod classifier;
pub mod flow;
mod io;
pub mod meter;
pub mod prefix_map;
pub mod scheduler;
pub mod selectors;
pub mod tally;

pub use io::{BURST, Burst, Checksums, Packet, Pool, Ports, Resources, Verdict};
