//! Where DPDK's memory comes from.

use std::fs;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    /// Taken from the kernel's reserve as it is needed.
    HugePages,
    /// This many bytes of ordinary pages.
    SmallPages(usize),
}

/// Ordinary memory that this process can take, within its container's limit. `None` if unknown.
pub fn available_bytes() -> Option<usize> {
    let report = fs::read_to_string("/proc/meminfo").ok()?;
    let line = report
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let kilobytes: usize = line.trim_end_matches("kB").trim().parse().ok()?;
    let limit = fs::read_to_string("/sys/fs/cgroup/memory.max").unwrap_or_default();
    Some((kilobytes * 1024).min(limit.trim().parse().unwrap_or(usize::MAX)))
}

/// Over all page sizes, less what other processes have been promised. None counts as free where
/// DPDK could not place it.
pub fn free_huge_page_bytes() -> usize {
    let sizes = fs::read_dir("/sys/kernel/mm/hugepages")
        .into_iter()
        .flatten();
    let free = sizes.filter_map(|size| free_in(&size.ok()?.path())).sum();
    if free > 0 && is_placing_barred() {
        tracing::warn!(
            "huge pages cannot be used: get_mempolicy is refused. In Docker, add the capability SYS_NICE"
        );
        return 0;
    }
    free
}

fn is_placing_barred() -> bool {
    // SAFETY: With null pointers and no flags the call writes nothing.
    let result = unsafe {
        libc::syscall(
            libc::SYS_get_mempolicy,
            0_usize,
            0_usize,
            0_usize,
            0_usize,
            0_usize,
        )
    };
    result < 0 && std::io::Error::last_os_error().raw_os_error() == Some(libc::EPERM)
}

fn free_in(folder: &Path) -> Option<usize> {
    let name = folder.file_name()?.to_str()?;
    let kilobytes: usize = name
        .strip_prefix("hugepages-")?
        .strip_suffix("kB")?
        .parse()
        .ok()?;
    let count = |file| {
        fs::read_to_string(folder.join(file))
            .ok()?
            .trim()
            .parse::<usize>()
            .ok()
    };
    let pages = count("free_hugepages")?.saturating_sub(count("resv_hugepages")?);
    Some(pages * kilobytes * 1024)
}
