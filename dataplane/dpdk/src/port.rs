//! A running device: its link and its counters.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dpdk_sys as sys;
use parking_lot::Mutex;

use crate::tap::KernelSide;
use crate::{Mbuf, device};

/// The device closes when the last clone and the last queue are dropped.
#[derive(Clone, Debug)]
pub struct Port(Arc<StartedPort>);

#[derive(Debug)]
struct StartedPort {
    id: u16,
    /// Drivers expect one control call at a time.
    control: Mutex<()>,
    kernel_side: Option<KernelSide>,
    oversized: AtomicU64,
    oversized_bytes: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub up: bool,
    pub bits_per_second: Option<u64>,
}

/// Frames that no caller of a queue saw.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// The receive ring was full.
    pub missed: u64,
    /// Times that the driver found the pool empty.
    pub no_buffer: u64,
    pub receive_errors: u64,
    pub transmit_errors: u64,
    /// Received, and longer than a buffer.
    pub oversized: u64,
    pub oversized_bytes: u64,
}

impl Port {
    pub(crate) fn new(id: u16, kernel_side: Option<KernelSide>) -> Self {
        Self(Arc::new(StartedPort {
            id,
            control: Mutex::new(()),
            kernel_side,
            oversized: AtomicU64::new(0),
            oversized_bytes: AtomicU64::new(0),
        }))
    }

    pub(crate) fn id(&self) -> u16 {
        self.0.id
    }

    /// Gives a tap's interface in the kernel this MAC. False if it did not take it.
    pub fn set_kernel_mac(&self, addr_bytes: [u8; 6]) -> bool {
        let _lock = self.0.control.lock();
        let mut address = sys::rte_ether_addr { addr_bytes };
        // SAFETY: The port is open, the lock is held, and DPDK copies the address.
        let program = || unsafe { sys::rte_eth_dev_default_mac_addr_set(self.id(), &mut address) };
        self.0.kernel_side.is_some().then(program) == Some(0)
    }

    /// Returns the RSS key and the redirection table, if the device tells them.
    pub fn rss_settings(&self) -> Option<(Vec<u8>, Vec<u16>)> {
        let _lock = self.0.control.lock();
        // SAFETY: The port has started, and is open for as long as `self` lives.
        unsafe { device::rss_settings(self.id()) }
    }

    /// Returns the link's present state, without waiting for negotiation.
    pub fn link(&self) -> Link {
        let _lock = self.0.control.lock();
        let (mut up, mut megabits) = (false, 0);
        // SAFETY: The port is open, and the lock is held.
        let result = unsafe { sys::kedge_link(self.id(), &mut up, &mut megabits) };
        let is_known = megabits != 0 && megabits != sys::KEDGE_ETH_SPEED_NUM_UNKNOWN;
        Link {
            // A link whose state cannot be read must not be shut off.
            up: up
                || result == -libc::ENOTSUP
                || self
                    .0
                    .kernel_side
                    .as_ref()
                    .is_some_and(KernelSide::is_out_of_sight),
            bits_per_second: is_known.then(|| u64::from(megabits) * 1_000_000),
        }
    }

    pub fn losses(&self) -> Losses {
        let _lock = self.0.control.lock();
        let mut counts = sys::rte_eth_stats::default();
        // SAFETY: The port is open, and the lock is held. A driver without counters leaves zeros.
        unsafe { sys::rte_eth_stats_get(self.id(), &mut counts) };
        Losses {
            missed: counts.imissed,
            no_buffer: counts.rx_nombuf,
            receive_errors: counts.ierrors,
            transmit_errors: counts.oerrors,
            oversized: self.0.oversized.load(Ordering::Relaxed),
            oversized_bytes: self.0.oversized_bytes.load(Ordering::Relaxed),
        }
    }

    pub(crate) fn count_oversized(&self, frame: &Mbuf) {
        self.0.oversized.fetch_add(1, Ordering::Relaxed);
        self.0
            .oversized_bytes
            .fetch_add(frame.frame_length().into(), Ordering::Relaxed);
    }
}

impl Drop for StartedPort {
    fn drop(&mut self) {
        // SAFETY: Every queue holds a `Port`, so all are gone.
        unsafe { device::close(self.id) }
    }
}
