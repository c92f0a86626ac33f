//! The FPC front end: tenants' entities, and the sessions and policies that they compile to.
//!
//! Each module uses only those that are above it in this table.
//!
//! | module | owns or does |
//! |---|---|
//! | `record`, `notifications` | The forms that are stored, and the notifications that wait. |
//! | `state` | The entities as clients wrote them, and what refers to what. |
//! | `compile` | Turns entities into the data plane's sessions and tables. |
//! | `installed`, `counters` | What the data plane has for the contexts, and has counted for them. |
//! | `view` | Reads all of the above. |
//! | `monitors`, `fpcp` | Monitors, and the logical ports of draft -01. |
//! | `edit` | One transaction: writes, checks, compiles and commits. |
//! | `requests`, `peers` | Requests that wait for their delay, or for other nodes. |
//! | `service` | Holds the parts, and carries each request through them. |

#![forbid(unsafe_code)]

mod compile;
mod counters;
mod edit;
mod fpcp;
mod installed;
mod monitors;
mod notifications;
mod peers;
mod record;
mod requests;
mod service;
mod state;
mod view;

pub use compile::Site;
pub use fpcp::PortChange;
pub use record::Record;
pub use requests::Prepared;
pub use service::restore::Restore;
pub use service::{
    Caller, Env, Fpc, Interest, Others, Serving, cluster, events, message as fpcp_message,
    monitor_id as fpcp_monitor_id, records, restore,
};
pub use view::tree::FEATURES;
