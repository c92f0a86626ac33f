//! What every control protocol shares. It does no I/O and reads no clock.
//!
//! [`Core`] holds the node, its data plane, routing, slices, tenants and the sessions of all
//! protocols. A protocol changes them through a [`Transaction`], and in no other way.

#![forbid(unsafe_code)]

mod claims;
pub mod cluster;
mod inactive;
pub mod inspect;
mod journaled;
pub mod network;
mod sessions;
mod sharded;
pub mod slicing;
mod state;
pub mod status;
pub mod store;
mod tenants;
pub mod trees;
pub mod usage;

pub use claims::{Claim, Claims};
pub use inactive::InactiveRecords;
pub use journaled::Journaled;
pub use sessions::{Protocol, Resource, Sessions};
pub use sharded::ShardedMap;
pub use state::{
    AddressPool, Allocator, Core, Cursors, Pause, Rejection, Rights, STEPS_PER_PAUSE, Subject,
    Transaction,
};
pub use tenants::{Grants, check_quota};
