//! Where control planes reach the node: sockets, TLS, gRPC, RESTCONF and metrics.
//!
//! A [`Server`] puts the [`Agent`] on a thread and serves it. A [`Client`] is the other end.

#![forbid(unsafe_code)]

pub mod backup;
mod client;
mod metrics;
mod restconf;
mod server;

pub use client::{Client, ClientError, Credentials};
pub use kedge_fpc::Agent;
pub use metrics::{Health, Trouble};
pub use server::{
    BadPem, Handle, Listen, Optional, Server, StartError, Subscription, Tls, TlsFiles, Unavailable,
    common_names, now, open_cluster,
};
