//! DPDK's buffers as the engine's packets.

use bytemuck::TransparentWrapper;
use dpdk::Mbuf;
use kedge_engine::{ChecksumStatus, Checksums, Packet, Pool};

#[derive(Debug, TransparentWrapper)]
#[repr(transparent)]
pub struct Frame(Mbuf);

#[inline(always)]
fn verdict(is_good: Option<bool>) -> ChecksumStatus {
    match is_good {
        None => ChecksumStatus::Unchecked,
        Some(true) => ChecksumStatus::Good,
        Some(false) => ChecksumStatus::Bad,
    }
}

impl Packet for Frame {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.bytes_mut()
    }

    #[inline(always)]
    fn reframe(&mut self, start: usize, length: usize, front: usize) -> Option<&mut [u8]> {
        self.0.reframe(start, length, front)
    }

    #[inline(always)]
    fn checksums(&self) -> Checksums {
        Checksums {
            ip: verdict(self.0.ip_checksum()),
            transport: verdict(self.0.transport_checksum()),
        }
    }

    #[inline]
    fn offload_udp6_checksum(&mut self, ip_offset: usize) {
        self.0.offload_udp6_checksum(ip_offset);
    }

    #[inline]
    fn mark(&self) -> u32 {
        self.0.mark()
    }

    #[inline]
    fn set_mark(&mut self, mark: u32) {
        self.0.set_mark(mark);
    }

    #[inline(always)]
    fn prefetch_descriptor(&self) {
        self.0.prefetch_descriptor();
    }

    #[inline(always)]
    fn prefetch_headers(&self, offset: usize) {
        self.0.prefetch_headers(offset);
    }
}

/// Where a thread gets buffers for the packets that it makes.
#[derive(Clone, Copy, Debug)]
pub struct Allocator {
    pub regular: dpdk::Pool,
    /// The pool for frames that fit no regular buffer, which are reassembled packets.
    pub large: dpdk::Pool,
}

impl Pool for Allocator {
    type Packet = Frame;

    fn allocate(&mut self, length: usize) -> Option<Frame> {
        let fits = length <= self.regular.shape().frame.into();
        if fits { self.regular } else { self.large }
            .allocate(length)
            .map(Frame)
    }
}
