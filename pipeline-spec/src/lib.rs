//! The one contract between kedge's two halves.
//!
//! Control front ends compile their own models to these plain types: ordered match rules, shared
//! meters, counters and forwarding actions. The data plane carries them out behind [`Pipeline`].
//! Nothing here knows FPC or PFCP.

#![forbid(unsafe_code)]

mod event;
mod filter;
mod ids;
pub mod limits;
mod load;
mod node;
mod pipeline;
mod reasons;
mod routing;
mod rss;
mod session;
mod slicing;
mod statistics;
mod table;
mod trace;
mod tunnel;
mod units;

pub use event::*;
pub use filter::*;
pub use ids::*;
pub use load::*;
pub use node::*;
pub use pipeline::*;
pub use reasons::*;
pub use routing::*;
pub use rss::*;
pub use session::*;
pub use slicing::*;
pub use statistics::*;
pub use table::*;
pub use trace::*;
pub use tunnel::*;
pub use units::*;
