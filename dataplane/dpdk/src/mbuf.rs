//! Packet buffers.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::slice;

use dpdk_sys as sys;

/// One frame in one segment, which nothing else refers to. Dropping it frees the buffer.
///
/// Invariant: `data_off + data_len <= buf_len`, and `buf_addr` points to `buf_len` bytes. They are
/// initialised, since pools lie in mapped memory.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: It has one owner, and any thread may give a buffer back to a pool.
unsafe impl Send for Mbuf {}

// SAFETY: A type has its own layout.
unsafe impl bytemuck::TransparentWrapper<Mbuf> for Mbuf {}

/// Defines a getter, and maybe a setter, for a field of `rte_mbuf`. The shim checks its size.
macro_rules! fields {
    ($($get:ident $(, $set:ident)?: $type:ty = $offset:ident;)*) => {$(
        #[inline(always)]
        fn $get(&self) -> $type {
            // SAFETY: The field lies at this offset in a struct that `self` owns.
            unsafe { self.0.byte_add(sys::$offset).cast().read() }
        }
        $(
            #[inline(always)]
            fn $set(&mut self, value: $type) {
                // SAFETY: The field lies at this offset in a struct that `self` owns.
                unsafe { self.0.byte_add(sys::$offset).cast().write(value) }
            }
        )?
    )*};
}

impl Mbuf {
    fields! {
        buf_addr: *mut u8 = KEDGE_MBUF_BUF_ADDR;
        buf_len: u16 = KEDGE_MBUF_BUF_LEN;
        data_off, set_data_off: u16 = KEDGE_MBUF_DATA_OFF;
        data_len, set_data_len: u16 = KEDGE_MBUF_DATA_LEN;
        pkt_len, set_pkt_len: u32 = KEDGE_MBUF_PKT_LEN;
        nb_segs: u16 = KEDGE_MBUF_NB_SEGS;
        ol_flags: u64 = KEDGE_MBUF_OL_FLAGS;
        packet_type: u32 = KEDGE_MBUF_PACKET_TYPE;
        user_tag, set_user_tag: u32 = KEDGE_MBUF_USER_TAG;
    }

    /// A word for the application, in the place of the device's flow hash.
    #[inline]
    pub fn mark(&self) -> u32 {
        self.user_tag()
    }

    #[inline]
    pub fn set_mark(&mut self, mark: u32) {
        self.set_user_tag(mark);
    }

    /// # Safety
    ///
    /// `raw` is null, or an mbuf that the caller owns and gives up.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: *mut sys::rte_mbuf) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    #[inline(always)]
    fn data(&self) -> *mut u8 {
        self.buf_addr().wrapping_add(self.data_off().into())
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts(self.data(), self.data_len().into()) }
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts_mut(self.data(), self.data_len().into()) }
    }

    /// Makes the frame the `length` bytes at `offset` in the buffer.
    ///
    /// # Safety
    ///
    /// `offset + length` is at most `buf_len`.
    #[inline(always)]
    unsafe fn set_frame(&mut self, offset: usize, length: usize) -> &mut [u8] {
        debug_assert!(offset + length <= self.buf_len().into());
        // Through `self`, the compiler would read the pointer again after each store.
        let mut copy = ManuallyDrop::new(Self(self.0));
        let start = copy.buf_addr().wrapping_add(offset);
        copy.set_data_off(offset as u16);
        copy.set_data_len(length as u16);
        copy.set_pkt_len(length as u32);

        // SAFETY: The caller has promised that these bytes are within the buffer.
        unsafe { slice::from_raw_parts_mut(start, length) }
    }

    /// Gives a fresh buffer its length, if that fits after the headroom.
    #[inline]
    pub(crate) fn with_length(mut self, length: usize) -> Option<Self> {
        if length > usize::from(self.buf_len() - self.data_off()) {
            return None;
        }
        // SAFETY: The length was just checked against the room after the offset.
        unsafe { self.set_frame(self.data_off().into(), length) };
        Some(self)
    }

    /// Keeps the `length` bytes at `start`, and puts `front` bytes of unspecified content before
    /// them. It moves the data if the headroom is too small. Returns the new frame, or `None`,
    /// with nothing changed, if the range is not within the frame or the buffer is too small.
    #[inline(always)]
    pub fn reframe(&mut self, start: usize, length: usize, front: usize) -> Option<&mut [u8]> {
        if start.checked_add(length)? > self.data_len().into() {
            return None;
        }
        let kept = usize::from(self.data_off()) + start;
        let offset = match kept.checked_sub(front) {
            Some(offset) => offset,
            None => self.move_back(kept, length, front)?,
        };
        // SAFETY: The frame ends where the kept bytes do, which is within the old frame, or else
        // `move_back` has found room for it at `offset`.
        Some(unsafe { self.set_frame(offset, front + length) })
    }

    /// Moves the kept bytes to make room for `front`, and returns where the frame then starts.
    #[cold]
    fn move_back(&mut self, kept: usize, length: usize, front: usize) -> Option<usize> {
        let room = usize::from(self.buf_len());
        let spare = room.checked_sub(length)?.checked_sub(front)?;
        // Fresh headroom spares the next header another move.
        let offset = spare.min(sys::KEDGE_PKTMBUF_HEADROOM.into());
        // SAFETY: This is exactly the whole buffer.
        unsafe { self.set_frame(0, room) }.copy_within(kept..kept + length, offset + front);
        Some(offset)
    }

    /// Whether the device found the outermost IPv4 header's checksum good, if it looked.
    #[inline(always)]
    pub fn ip_checksum(&self) -> Option<bool> {
        match self.outer_flags() & sys::KEDGE_MBUF_F_RX_IP_CKSUM_MASK {
            sys::KEDGE_MBUF_F_RX_IP_CKSUM_GOOD => Some(true),
            sys::KEDGE_MBUF_F_RX_IP_CKSUM_BAD => Some(false),
            _ => None,
        }
    }

    /// Whether the device found the outermost transport checksum good, if it looked.
    #[inline(always)]
    pub fn transport_checksum(&self) -> Option<bool> {
        match self.outer_flags() & sys::KEDGE_MBUF_F_RX_L4_CKSUM_MASK {
            sys::KEDGE_MBUF_F_RX_L4_CKSUM_GOOD => Some(true),
            sys::KEDGE_MBUF_F_RX_L4_CKSUM_BAD => Some(false),
            _ => None,
        }
    }

    /// A device that recognises a tunnel reports on the inner headers in the same flags.
    #[inline(always)]
    fn outer_flags(&self) -> u64 {
        match self.packet_type() & sys::KEDGE_PTYPE_TUNNEL_MASK {
            0 => self.ol_flags(),
            _ => 0,
        }
    }

    /// Has the device finish the checksum of the UDP header after the IPv6 header at `ip_offset`.
    #[inline]
    pub fn offload_udp6_checksum(&mut self, ip_offset: usize) {
        assert!(ip_offset < 128 && ip_offset + 48 <= self.bytes().len());
        // SAFETY: The mbuf is ours, the offset fits its 7-bit field, and both headers are there.
        unsafe { sys::kedge_mbuf_offload_udp6(self.0.as_ptr(), ip_offset as u16) }
    }

    /// A driver chains segments for a frame that fits no buffer.
    #[inline(always)]
    pub(crate) fn is_chained(&self) -> bool {
        self.nb_segs() != 1
    }

    /// The frame's length over all of its segments.
    pub(crate) fn frame_length(&self) -> u32 {
        self.pkt_len()
    }

    /// Starts to fetch the fields that describe the frame, which another core has written.
    #[inline(always)]
    pub fn prefetch_descriptor(&self) {
        prefetch_for_writing(self.0.as_ptr().cast());
    }

    /// Likewise for the IP header at `offset` and what lies before it, where outer headers go.
    #[inline(always)]
    pub fn prefetch_headers(&self, offset: usize) {
        for at in [offset.wrapping_sub(50), offset + 20] {
            prefetch_for_writing(self.data().wrapping_add(at));
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: A prefetch never faults, and every x86-64 processor has SSE.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(self.data().cast());
        }
    }
}

/// Starts to take a cache line over from another core, so that writing it needs no second trip.
#[inline(always)]
fn prefetch_for_writing(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: A prefetch never faults. Processors without this one treat it as no operation.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: The mbuf is ours, and pools are never freed.
        unsafe { sys::kedge_mbuf_free(self.0.as_ptr()) }
    }
}
