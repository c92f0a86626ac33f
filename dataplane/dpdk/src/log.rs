//! Keeps DPDK's output off the terminal, so that a failure is one message and not a page.

use std::collections::VecDeque;
use std::ffi::c_char;
use std::fs::File;
use std::io::{self, Read, Seek};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::stdio::{dup2_stderr, dup2_stdout, stderr, stdout};

const KEPT_LINES: usize = 32;

/// Lines that DPDK logs on a good day too.
const HARMLESS: &[&str] = &[
    "Detected ",
    "Selected IOVA",
    "Static memory layout",
    "TELEMETRY",
    "VFIO support initialized",
    "qdisc",
    "Disabling rte flow",
];

static RECENT: Mutex<VecDeque<String>> = Mutex::new(VecDeque::new());

fn record(text: &str) {
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!("DPDK: {}", line.escape_debug());
        if HARMLESS.iter().any(|phrase| line.contains(phrase)) {
            continue;
        }
        let mut recent = RECENT.lock();
        if recent.len() < KEPT_LINES {
            recent.push_back(line.into());
        }
    }
}

unsafe extern "C" fn sink(text: *const c_char, length: usize) {
    // SAFETY: The C library passes a stream's buffer and its length.
    let bytes = unsafe { std::slice::from_raw_parts(text.cast(), length) };
    record(&String::from_utf8_lossy(bytes));
}

/// Call it before a step whose failure [`take_cause`] is to explain.
pub(crate) fn forget() {
    RECENT.lock().clear();
}

/// The first complaint. Those after it report the same failure from further up.
pub(crate) fn take_cause() -> Option<String> {
    let first = std::mem::take(&mut *RECENT.lock()).pop_front()?;
    let text = first.split_once("(): ").map_or(&*first, |(_, text)| text);
    let text = text
        .trim_start_matches("EAL: ")
        .trim_end_matches(['.', '!']);
    Some(text.replace(char::is_control, " "))
}

/// Redirects the log for good, and standard output and error while `start` runs, because EAL
/// prints its usage and fatal errors directly.
pub(crate) fn capture<T>(start: impl FnOnce() -> T) -> io::Result<T> {
    // SAFETY: `sink` may be called from any thread, for as long as the process lives.
    let result = unsafe { dpdk_sys::kedge_log_to(Some(sink)) };
    if result < 0 {
        return Err(io::Error::from_raw_os_error(-result));
    }
    let (out, error) = (
        stdout().try_clone_to_owned()?,
        stderr().try_clone_to_owned()?,
    );
    let mut printed = File::from(memfd_create("eal-output", MemfdFlags::CLOEXEC)?);
    dup2_stdout(&printed)?;
    dup2_stderr(&printed)?;
    let value = start();
    // SAFETY: A null stream stands for all of them.
    unsafe { libc::fflush(std::ptr::null_mut()) };
    dup2_stdout(out)?;
    dup2_stderr(error)?;

    let mut bytes = Vec::new();
    printed.rewind()?;
    printed.read_to_end(&mut bytes)?;
    record(&String::from_utf8_lossy(&bytes));
    Ok(value)
}
