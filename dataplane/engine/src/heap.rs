//! Packets on the heap, for replays and tests.

use crate::{Checksums, Packet};

const HEADROOM: usize = 128;

pub struct HeapPacket {
    buffer: Vec<u8>,
    start: usize,
    mark: u32,
}

impl HeapPacket {
    /// The largest frame, as for an mbuf.
    pub const MAX: usize = u16::MAX as usize;

    pub fn new(frame: &[u8]) -> Self {
        Self {
            buffer: [&[0; HEADROOM], frame].concat(),
            start: HEADROOM,
            mark: 0,
        }
    }
}

impl Packet for HeapPacket {
    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start..]
    }

    #[inline]
    fn reframe(&mut self, start: usize, length: usize, front: usize) -> Option<&mut [u8]> {
        if start + length > self.bytes().len() || front + length > Self::MAX {
            return None;
        }
        let start = self.start + start;
        self.buffer.truncate(start + length);
        if front > start {
            self.buffer
                .splice(..0, std::iter::repeat_n(0, front - start));
        }
        self.start = start.saturating_sub(front);
        Some(self.bytes_mut())
    }

    fn checksums(&self) -> Checksums {
        Checksums::default()
    }

    fn offload_udp6_checksum(&mut self, _: usize) {
        unreachable!("no device finishes a heap packet's checksum");
    }

    fn mark(&self) -> u32 {
        self.mark
    }

    fn set_mark(&mut self, mark: u32) {
        self.mark = mark;
    }
}
