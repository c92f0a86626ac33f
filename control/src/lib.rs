//! The agent: what control planes talk to.
//!
//! The model is the messages in [`proto`]; [`yang`] gives them their JSON form. An [`Agent`] keeps
//! the model's state and compiles it to changes of a [`pipeline_spec::Pipeline`]. A [`Server`]
//! puts the agent on a thread and serves it.

#![forbid(unsafe_code)]

mod agent;
mod client;
pub mod cluster;
mod compile;
mod error;
pub mod limits;
mod metrics;
mod model;
mod network;
mod notice;
pub mod pfcp;
pub mod proto;
mod request;
mod restconf;
mod server;
mod slicing;
pub mod store;
pub mod text;
mod trees;
pub mod yang;

pub use agent::{Agent, Caller, Occasion, PortChange, Reload, Serving, fpcp_message};
pub use client::{Client, ClientError, Credentials};
pub use error::{Error, Result};
pub use metrics::{Health, Trouble};
pub use notice::Notice;
pub use request::{ClientRequest, MonitorRequest, Reply, Request};
pub use server::{
    BadPem, Handle, Listen, Optional, Server, StartError, Subscription, Tls, TlsFiles, Unavailable,
    common_names, now,
};

/// The YANG module of the FPC draft.
pub const FPC: &str = "ietf-dmm-fpc";
