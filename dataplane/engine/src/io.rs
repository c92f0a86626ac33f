//! What the engine needs of the world: packet buffers, and ports to send them on.

use arrayvec::ArrayVec;
use pipeline_spec::PortId;

/// The most packets that a worker takes or sends at once.
pub const BURST: usize = 64;

pub type Burst<P> = ArrayVec<P, BURST>;

/// One Ethernet frame in one piece of memory. Dropping it gives the buffer back.
pub trait Packet: Send + 'static {
    fn bytes(&self) -> &[u8];

    fn bytes_mut(&mut self) -> &mut [u8];

    /// Keeps the `length` bytes at `start`, and puts `front` bytes of unspecified content before
    /// them. It moves the data if the headroom is too small. Returns the new frame, or `None`,
    /// with nothing changed, if the range is not within the frame or the buffer is too small.
    fn reframe(&mut self, start: usize, length: usize, front: usize) -> Option<&mut [u8]>;

    /// What the device found on receipt.
    fn checksums(&self) -> Checksums;

    /// Has the device finish the checksum of the UDP header that follows a plain IPv6 header at
    /// `ip_offset`. The field holds the pseudo-header's sum. Called only for a port that offers
    /// it in [`Resources`], on a frame that is complete.
    fn offload_udp6_checksum(&mut self, ip_offset: usize);

    /// A number that stays with the buffer, for a trace. It is anything until it has been set.
    fn mark(&self) -> u32;

    fn set_mark(&mut self, mark: u32);

    /// Starts to fetch, for writing, what describes a buffer that another core has just had.
    #[inline(always)]
    fn prefetch_descriptor(&self) {}

    /// Starts to fetch the frame's headers, up to the user's IP header at `offset`.
    #[inline(always)]
    fn prefetch_headers(&self, offset: usize) {
        let _ = offset;
    }
}

/// What the device found of the checksums of the outermost IP and transport headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checksums {
    pub ip: ChecksumStatus,
    pub transport: ChecksumStatus,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ChecksumStatus {
    #[default]
    Unchecked,
    Good,
    Bad,
}

pub trait Pool {
    type Packet: Packet;

    /// A frame of `length` bytes of unspecified content, with the usual headroom.
    fn allocate(&mut self, length: usize) -> Option<Self::Packet>;
}

/// One worker's transmit queues.
pub trait Ports: Pool {
    /// Takes from the front of `packets` what the device accepts, and leaves the rest in order.
    fn transmit(&mut self, port: PortId, packets: &mut Burst<Self::Packet>);
}

/// What the engine may use.
#[derive(Clone, Debug)]
pub struct Resources {
    pub workers: usize,
    /// Packet buffers that queues and idle UEs may hold in all. The pool must have this many
    /// beyond what the devices' rings and the caches take, so that receiving never starves.
    pub spare_buffers: usize,
    /// The ports that finish UDP checksums over IPv6.
    pub udp6_offload: Vec<PortId>,
    /// Take frames whatever their destination MAC.
    pub promiscuous: bool,
}
