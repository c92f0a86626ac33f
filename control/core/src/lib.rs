//! What every control protocol shares. It does no I/O and reads no clock.
//!
//! [`Core`] holds the node, its data plane, routing, slices, tenants and the sessions of all
//! protocols. A protocol changes them through a [`Transaction`], and in no other way.

#![forbid(unsafe_code)]

mod allocator;
mod claims;
pub mod cluster;
mod inactive;
pub mod inspect;
mod journaled;
pub mod network;
mod publish;
mod sessions;
mod sharded;
pub mod slicing;
mod state;
pub mod status;
pub mod store;
mod tenants;
mod transaction;
pub mod trees;
pub mod usage;

pub use allocator::{AddressPool, Allocator, Cursors};
pub use claims::{Claim, Claims};
pub use inactive::InactiveRecords;
pub use journaled::Journaled;
pub use publish::Subject;
pub use sessions::{Protocol, Resource, Sessions};
pub use sharded::ShardedMap;
pub use state::{Core, Rights};
pub use tenants::{Grants, check_quota};
pub use transaction::{Pause, Rejection, STEPS_PER_PAUSE, Transaction};
