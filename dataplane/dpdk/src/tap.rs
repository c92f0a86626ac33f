//! Where `net_tap` differs from a NIC: its far end is an interface of the kernel.

use std::ffi::CStr;

/// The driver takes a free real-time signal and has the kernel raise it for every frame. That
/// interrupts the system calls of any thread, and ends the process by SIGIO once the signal queue
/// is full. If it finds no signal free, it polls.
pub(crate) fn deny_signals() {
    for signal in libc::SIGRTMIN()..=libc::SIGRTMAX() {
        // SAFETY: Ignoring a signal installs no code.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// The driver gives its own MAC to the kernel's interface, and two ends of a link cannot share
/// one. This is a locally administered address that differs from `mac`.
pub(crate) fn other_end(mut mac: [u8; 6]) -> [u8; 6] {
    mac[0] = (mac[0] | 0x02) ^ 0x04;
    mac
}

/// The kernel's interface, as it was when the driver made it.
#[derive(Debug)]
pub(crate) struct KernelSide {
    index: u32,
    name: Option<Vec<u8>>,
}

fn interface_name(index: u32) -> Option<Vec<u8>> {
    let mut name = [0u8; libc::IF_NAMESIZE];
    // SAFETY: The buffer has the length that the function asks for.
    if unsafe { libc::if_indextoname(index, name.as_mut_ptr().cast()) }.is_null() {
        return None;
    }
    Some(CStr::from_bytes_until_nul(&name).ok()?.to_bytes().into())
}

impl KernelSide {
    pub(crate) fn new(index: u32) -> Self {
        Self {
            index,
            name: interface_name(index),
        }
    }

    /// Renamed, or moved to another namespace. It still carries frames then, but the driver looks
    /// it up by name and reports the link down.
    pub(crate) fn is_out_of_sight(&self) -> bool {
        interface_name(self.index) != self.name
    }
}
