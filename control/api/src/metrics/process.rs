//! What the kernel says of the process.

use std::fs;

use pipeline_spec::Time;

use super::text::Page;

pub fn write(page: &mut Page, started: Time) {
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    (page.gauge("build_info", "The version of kedge.")).sample(&version, 1);
    let help = "When the node started, in seconds since 1970.";
    (page.gauge("start_time_seconds", help)).sample(&[], started.0 / 1_000_000_000);
    if let Some(bytes) = resident_bytes() {
        let help = "Memory in use, apart from DPDK's huge pages.";
        page.gauge("resident_memory_bytes", help).sample(&[], bytes);
    }
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
