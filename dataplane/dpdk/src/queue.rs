//! Receive and transmit queues. Each has one owner, as DPDK demands.
//!
//! A burst holds the caller's own wrapper around [`Mbuf`], on which it can implement any trait.

use std::ptr;

use arrayvec::ArrayVec;
use bytemuck::TransparentWrapper;
use dpdk_sys as sys;

use crate::{Mbuf, Port};

#[derive(Debug)]
struct Queue {
    /// A copy of the port's, to spare each burst a load.
    port_id: u16,
    index: u16,
    port: Port,
}

impl Queue {
    fn new(port: &Port, index: u16) -> Self {
        Self {
            port_id: port.id(),
            index,
            port: port.clone(),
        }
    }
}

#[derive(Debug)]
pub struct RxQueue(Queue);

impl RxQueue {
    pub(crate) fn new(port: &Port, index: u16) -> Self {
        Self(Queue::new(port, index))
    }

    /// Replaces what `burst` holds with the frames that have arrived, and starts to fetch their
    /// headers. Vector drivers want `N` to be a multiple of eight.
    #[inline]
    pub fn receive<T: TransparentWrapper<Mbuf>, const N: usize>(
        &mut self,
        burst: &mut ArrayVec<T, N>,
    ) {
        const { assert!(N <= u16::MAX as usize) };
        burst.clear();
        // SAFETY: The queue is ours and its port runs. A `T` is a pointer, and the driver
        // gives up the `count` that it writes, `N` at most.
        unsafe {
            let count = sys::kedge_rx_burst(
                self.0.port_id,
                self.0.index,
                burst.as_mut_ptr().cast(),
                N as u16,
            );
            burst.set_len(count.into());
        }
        let mut any_chained = false;
        for frame in T::peel_slice(burst) {
            frame.prefetch();
            any_chained |= frame.is_chained();
        }
        if any_chained {
            self.drop_chained(burst);
        }
    }

    #[cold]
    fn drop_chained<T: TransparentWrapper<Mbuf>, const N: usize>(
        &self,
        burst: &mut ArrayVec<T, N>,
    ) {
        for frame in T::peel_slice(burst)
            .iter()
            .filter(|frame| frame.is_chained())
        {
            self.0.port.count_oversized(frame);
        }
        burst.retain(|frame| !T::peel_ref(frame).is_chained());
    }
}

#[derive(Debug)]
pub struct TxQueue(Queue);

impl TxQueue {
    pub(crate) fn new(port: &Port, index: u16) -> Self {
        Self(Queue::new(port, index))
    }

    /// Takes from the front of `burst` what the device accepts, and leaves the rest in order.
    #[inline]
    pub fn transmit<T: TransparentWrapper<Mbuf>, const N: usize>(
        &mut self,
        burst: &mut ArrayVec<T, N>,
    ) {
        const { assert!(N <= u16::MAX as usize) };
        let (frames, count) = (burst.as_mut_ptr(), burst.len());
        // SAFETY: The queue is ours and its port runs. The driver owns the first `sent` frames
        // afterwards, so they are overwritten or cut off without being dropped.
        unsafe {
            let sent =
                sys::kedge_tx_burst(self.0.port_id, self.0.index, frames.cast(), count as u16);
            let left = count - usize::from(sent);
            if left > 0 {
                ptr::copy(frames.add(sent.into()), frames, left);
            }
            burst.set_len(left);
        }
    }
}
