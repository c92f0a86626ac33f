//! The model: the messages of `proto/kedge/v1`.

#![allow(clippy::large_enum_variant)]

use pipeline_spec::Usage;

tonic::include_proto!("kedge.v1");

/// The draft's `fpc-direction`, which can also be both directions.
pub use Direction as FpcDirection;

/// The encoded `FileDescriptorSet` of all `.proto` files.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The name and the text of each YANG module that kedge defines.
pub const YANG_MODULES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/modules.rs"));

impl SliceStatus {
    /// The slice's outbound classes, which have queues. Inbound classes only have policers.
    pub fn queues(&self) -> impl Iterator<Item = &ClassStatus> {
        (self.classes.iter()).filter(|class| class.direction == "out")
    }
}

impl ClassStatus {
    pub fn dropped(&self) -> u64 {
        self.drops.iter().map(|count| count.packets).sum()
    }
}

impl From<[Usage; 2]> for ContextCounters {
    fn from(usage: [Usage; 2]) -> Self {
        let [ul, dl] = usage.map(|way| Some(way.into()));
        Self { ul, dl }
    }
}

impl From<Usage> for BearerCounters {
    fn from(usage: Usage) -> Self {
        Self {
            packets: usage.passed.packets,
            bytes: usage.passed.bytes,
            dropped_packets: usage.dropped.packets,
            dropped_bytes: usage.dropped.bytes,
        }
    }
}
