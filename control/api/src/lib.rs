//! Where control planes reach the node: sockets, TLS, gRPC, RESTCONF and metrics.
//!
//! A [`Server`] puts the [`Agent`] on a thread and serves it. A [`Client`] is the other end.
//!
//! The front ends (`grpc`, `restconf`, `pfcp` and `metrics`) stand on `control`, which has that
//! thread, and on `net`. They do not know each other, and only `server` knows them all.

#![forbid(unsafe_code)]

mod agent;
pub mod backup;
mod client;
mod control;
mod grpc;
mod health;
mod listen;
mod metrics;
mod net;
mod pfcp;
mod restconf;
mod server;

pub use agent::{Agent, PauseHook, Reload};
pub use client::{Client, ClientError, Credentials};
pub use control::{Backend, Cluster, Handle, Subscription, Unavailable, now, open_disk};
pub use health::{Health, Trouble};

pub use listen::{Listen, Optional, StartError};
pub use net::{BadPem, Tls, TlsFiles, client_pem, common_names};
pub use server::Server;
