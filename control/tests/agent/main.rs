//! The agent, driven as its clients drive it.

mod codec;
mod network;
mod slices;
