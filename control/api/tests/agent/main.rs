//! The agent, driven as its clients drive it, and judged by the packets that the engine sends.

mod bearers;
mod bundles;
mod codec;
mod command_sets;
mod fpcp;
mod grpc;
mod long_requests;
mod model;
mod monitors;
mod network;
mod operations;
mod packets;
mod pfcp;
mod policy;
mod rates;
mod rig;
mod slices;
mod stored;
mod streams;
mod tenants;
mod topology;
mod tunnels;
