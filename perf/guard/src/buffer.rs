//! Packets that cost the engine about as many instructions as DPDK's do.

use kedge_engine::{Burst, Checksums, Packet, Pool, Ports};
use pipeline_spec::PortId;

const HEADROOM: u8 = 128;

/// No `start` and `length` can lie outside `bytes`, so nothing checks that.
struct Memory {
    start: u8,
    length: u8,
    mark: u32,
    bytes: [u8; 512],
}

pub struct Buffer(Box<Memory>);

impl Buffer {
    pub fn new(frame: &[u8]) -> Self {
        let mut buffer = Self(Box::new(Memory {
            start: HEADROOM,
            length: frame.len() as u8,
            mark: 0,
            bytes: [0; 512],
        }));
        buffer.bytes_mut().copy_from_slice(frame);
        buffer
    }
}

impl Packet for Buffer {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        &self.0.bytes[self.0.start.into()..][..self.0.length.into()]
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0.bytes[self.0.start.into()..][..self.0.length.into()]
    }

    #[inline(always)]
    fn reframe(&mut self, start: usize, length: usize, front: usize) -> Option<&mut [u8]> {
        (start + length <= self.0.length.into()).then_some(())?;
        let start = (usize::from(self.0.start) + start).wrapping_sub(front);
        let length = front + length;
        (start | length < 256).then_some(())?;
        (self.0.start, self.0.length) = (start as u8, length as u8);
        Some(&mut self.0.bytes[start % 256..][..length])
    }

    fn checksums(&self) -> Checksums {
        Checksums::default()
    }

    fn offload_udp6_checksum(&mut self, _: usize) {
        unreachable!("the port does not offer it");
    }

    fn mark(&self) -> u32 {
        self.0.mark
    }

    fn set_mark(&mut self, mark: u32) {
        self.0.mark = mark;
    }
}

/// Keeps the bursts that it is given.
pub struct Device(pub Vec<Burst<Buffer>>);

impl Pool for Device {
    type Packet = Buffer;

    fn allocate(&mut self, _: usize) -> Option<Buffer> {
        None
    }
}

impl Ports for Device {
    fn transmit(&mut self, _: PortId, packets: &mut Burst<Buffer>) {
        self.0.push(packets.take());
    }
}
