//! The model: the messages of `proto/kedge/v1`.

#![allow(clippy::large_enum_variant)]

tonic::include_proto!("kedge.v1");

/// The encoded `FileDescriptorSet` of all of them.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
