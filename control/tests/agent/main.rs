//! The agent, driven as its clients drive it, and judged by the packets that the engine sends.

mod bearers;
mod bundles;
mod codec;
mod command_sets;
mod grpc;
mod model;
mod network;
mod operations;
mod packets;
mod policy;
mod rates;
mod rig;
mod slices;
mod topology;
mod tunnels;
