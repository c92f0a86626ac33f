//! What every protocol shares: routing, slices and admission. It does no I/O and reads no clock.

#![forbid(unsafe_code)]

mod claims;
mod journaled;
pub mod network;
pub mod slicing;
pub mod trees;

pub use claims::{Claim, Claims};
pub use journaled::Journaled;
