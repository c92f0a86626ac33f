//! Keeps DPDK's output off the terminal, so that a failure is one message and not a page.

use std::ffi::c_char;
use std::fs::File;
use std::io::{self, Read, Seek};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::stdio::{dup2_stderr, dup2_stdout, stderr, stdout};

/// Complaints that `net_tap` makes on a good day too.
const HARMLESS: &[&str] = &[
    "qdisc",
    "rte flow",
    "rt-signals",
    "Rx trigger",
    "req to secondary",
];

/// Complaints after the first report the same failure from further up.
static FIRST_COMPLAINT: Mutex<Option<String>> = Mutex::new(None);
/// Lines that wait while standard error is redirected.
static DEFERRED: Mutex<Option<Vec<String>>> = Mutex::new(None);

fn record(text: &str, is_complaint: bool) {
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let line = line.replace(char::is_control, " ");
        if is_complaint && !HARMLESS.iter().any(|phrase| line.contains(phrase)) {
            FIRST_COMPLAINT.lock().get_or_insert_with(|| line.clone());
        }
        match &mut *DEFERRED.lock() {
            Some(lines) => lines.push(line),
            None => tracing::debug!("DPDK: {line}"),
        }
    }
}

unsafe extern "C" fn sink(text: *const c_char, length: usize, is_complaint: bool) {
    // SAFETY: The C library passes a stream's buffer and its length.
    let bytes = unsafe { std::slice::from_raw_parts(text.cast(), length) };
    record(&String::from_utf8_lossy(bytes), is_complaint);
}

/// Call it before a step whose failure [`take_cause`] is to explain.
pub(crate) fn forget() {
    FIRST_COMPLAINT.lock().take();
}

pub(crate) fn has_complained_of(subject: &str) -> bool {
    (FIRST_COMPLAINT.lock().as_ref()).is_some_and(|first| first.contains(subject))
}

pub(crate) fn take_cause() -> Option<String> {
    let first = FIRST_COMPLAINT.lock().take()?;
    let text = first.split_once("(): ").map_or(&*first, |(_, text)| text);
    Some(
        text.trim_start_matches("EAL: ")
            .trim_end_matches(['.', '!'])
            .into(),
    )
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
    *DEFERRED.lock() = Some(Vec::new());
    let value = start();
    // SAFETY: A null stream stands for all of them.
    unsafe { libc::fflush(std::ptr::null_mut()) };
    dup2_stdout(out)?;
    dup2_stderr(error)?;

    let mut bytes = Vec::new();
    printed.rewind()?;
    printed.read_to_end(&mut bytes)?;
    let logged = DEFERRED.lock().take().unwrap_or_default();
    record(&logged.join("\n"), false);
    let printed = String::from_utf8_lossy(&bytes);
    // The C library's word on an option says more than EAL's, which comes after it.
    if printed.starts_with("kedge: ") {
        forget();
    }
    record(printed.trim_start_matches("kedge: "), true);
    Ok(value)
}
