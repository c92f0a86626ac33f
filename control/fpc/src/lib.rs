//! The FPC front end: tenants' entities, and the sessions and policies that they compile to.

#![forbid(unsafe_code)]

mod agent;
mod compile;
mod model;
pub mod record;

pub use agent::{
    Agent, Caller, FEATURES, Interest, Occasion, PortChange, Reload, Rights, Serving, fpcp_message,
    fpcp_monitor_id,
};
