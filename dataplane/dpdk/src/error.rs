//! Failures, each as one line with the cause and the remedy.

use std::ffi::c_int;
use std::io;

use crate::log;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

impl Error {
    /// Takes the cause from what DPDK has logged, which says more than its error numbers.
    pub(crate) fn explained(failure: &str, errno: c_int, remedy: &str) -> Self {
        let cause = log::take_cause()
            .unwrap_or_else(|| io::Error::from_raw_os_error(errno.saturating_abs()).to_string());
        Self(format!("{failure} ({cause}). {remedy}"))
    }
}

pub(crate) fn last_errno() -> c_int {
    // SAFETY: It reads a thread-local variable.
    unsafe { dpdk_sys::kedge_errno() }
}
