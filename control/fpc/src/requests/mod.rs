//! Requests over their lifetime: checked, carried out in steps, delayed, and remembered.

mod batch;
mod delayed;
mod prepared;
mod reply_cache;

pub use self::batch::{Batch, Step, Undo, answer};
pub use self::delayed::{Delayed, Waiting};
pub use self::prepared::{Body, Prepared, bundles_reply};
pub use self::reply_cache::ReplyCache;
