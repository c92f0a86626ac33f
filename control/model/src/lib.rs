//! The model that every part of the control side speaks: the messages of `control/proto`, their
//! YANG JSON form, ids and errors.

#![forbid(unsafe_code)]

mod codec;
mod direction;
mod encoded;
mod error;
mod key;
pub mod limits;
mod notice;
pub mod proto;
pub mod request;
pub mod text;
pub mod yang;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::str::FromStr;

pub use direction::Direction;
pub use encoded::Encoded;
pub use error::{Error, Result, predicate};
pub use key::{DEFAULT_TENANT, Id, Key, Kind, SHARED_TENANT, Serial};
pub use notice::Notice;
pub use request::{ClientRequest, MonitorRequest, Reply, Request};

/// The YANG module of the FPC draft.
pub const FPC: &str = "ietf-dmm-fpc";

/// The value of a leaf whose format [`yang::check`] has checked.
pub fn parsed<T: FromStr>(leaf: &Option<String>) -> Option<T> {
    leaf.as_deref()?.parse().ok()
}

/// A hash that is the same in every run, so that a replay is repeatable.
pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
