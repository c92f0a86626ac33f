//! Pools of packet buffers.

use std::ffi::{CString, c_int};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;

use crate::error::last_errno;
use crate::{Eal, Error, Mbuf, log};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NumaNode(pub(crate) c_int);

impl NumaNode {
    /// The node of a virtual device, and of any device on a host that does not name one.
    pub const ANY: Self = Self(-1);

    pub(crate) fn from_raw(socket: c_int) -> Self {
        Self(socket.max(Self::ANY.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolShape {
    pub buffers: u32,
    /// The longest frame, beside the headroom.
    pub frame: u16,
    /// Whether each registered thread keeps buffers at hand.
    pub cached: bool,
}

impl PoolShape {
    /// An mbuf counts its bytes in 16 bits.
    pub const LONGEST_FRAME: u16 = u16::MAX - sys::KEDGE_PKTMBUF_HEADROOM;

    fn cache(&self) -> u32 {
        match self.cached {
            true => (self.buffers / 16).min(sys::KEDGE_MEMPOOL_CACHE_MAX_SIZE),
            false => 0,
        }
    }

    /// The most that one thread's cache holds: DPDK flushes it at one and a half times its size.
    pub fn cached_per_thread(&self) -> u32 {
        self.cache() * 3 / 2
    }

    /// An upper bound on the memory that the pool takes.
    pub fn bytes(&self, huge_pages: bool) -> usize {
        // The mbuf, the pool's header, and padding that spreads buffers over memory channels.
        const OVERHEAD: usize = 384;
        // The pool's ring has up to two pointers for each buffer.
        const RING: usize = 16;
        let buffer = usize::from(self.frame) + usize::from(sys::KEDGE_PKTMBUF_HEADROOM) + OVERHEAD;
        // No buffer straddles a page.
        let buffer = if huge_pages {
            buffer
        } else {
            buffer.next_multiple_of(4096)
        };
        self.buffers as usize * (buffer + RING) + (4 << 20)
    }
}

/// A pool is never freed, so no buffer can outlive it.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    raw: NonNull<sys::rte_mempool>,
    shape: PoolShape,
    numa_node: NumaNode,
}

// SAFETY: A pool is a multi-producer, multi-consumer ring with a cache for each thread.
unsafe impl Send for Pool {}
// SAFETY: As for `Send`.
unsafe impl Sync for Pool {}

impl Pool {
    /// It falls back to any NUMA node where the one asked for has no room.
    pub fn new(_eal: Eal, shape: PoolShape, numa_node: NumaNode) -> Result<Self, Error> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("kedge{}", MADE.fetch_add(1, Ordering::Relaxed));
        let name = CString::new(name).expect("a number holds no NUL");
        let room = shape.frame.saturating_add(sys::KEDGE_PKTMBUF_HEADROOM);
        log::forget();
        // SAFETY: EAL has started, and DPDK copies the name.
        let raw = unsafe {
            sys::rte_pktmbuf_pool_create(
                name.as_ptr(),
                shape.buffers,
                shape.cache(),
                0,
                room,
                numa_node.0,
            )
        };
        match NonNull::new(raw) {
            Some(raw) => Ok(Self {
                raw,
                shape,
                numa_node,
            }),
            None if numa_node != NumaNode::ANY => {
                tracing::warn!(
                    "NUMA node {} has no room for its packet buffers",
                    numa_node.0
                );
                let pool = Self::new(_eal, shape, NumaNode::ANY)?;
                Ok(Self { numa_node, ..pool })
            }
            None => Err(Error::explained(
                &format!("cannot make {} packet buffers", shape.buffers),
                last_errno(),
                "Lower mbufs in [dpdk], or raise vm.nr_hugepages.",
            )),
        }
    }

    /// A frame of unspecified content. `None` if the pool is empty or its buffers are too short.
    #[inline]
    pub fn allocate(&self, length: usize) -> Option<Mbuf> {
        // SAFETY: The pool lives, and gives up the buffer that it returns.
        unsafe { Mbuf::from_raw(sys::kedge_mbuf_alloc(self.as_ptr())) }?.with_length(length)
    }

    /// Exact while no other thread uses the pool.
    pub fn available(&self) -> u32 {
        // SAFETY: The pool lives.
        unsafe { sys::rte_mempool_avail_count(self.as_ptr()) }
    }

    pub fn shape(&self) -> PoolShape {
        self.shape
    }

    /// The node that it was made for.
    pub fn numa_node(&self) -> NumaNode {
        self.numa_node
    }

    pub(crate) fn as_ptr(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }
}
