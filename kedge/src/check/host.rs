//! The host as its kernel describes it, and whether its memory suits a node. Nothing is changed.

use std::fs;
use std::path::PathBuf;

use anyhow::ensure;
use dpdk::PoolShape;

use super::report::Report;
use super::{cores, devices};
use crate::config::Config;
use crate::text::shown_path;

const HUGE_PAGES: &str = "sys/kernel/mm/hugepages";
const TRANSPARENT: &str = "sys/kernel/mm/transparent_hugepage/enabled";
/// Enough for a node of a few ports and workers that leaves `mbufs` to kedge.
const USUAL_BUFFERS: u32 = 1 << 17;

pub struct Host {
    root: PathBuf,
}

impl Host {
    pub fn below(root: PathBuf) -> anyhow::Result<Self> {
        let sys = root.join("sys");
        ensure!(sys.is_dir(), "{} is not a folder", shown_path(&sys));
        Ok(Self { root })
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    pub fn read(&self, path: &str) -> Option<String> {
        Some(fs::read_to_string(self.path(path)).ok()?.trim().to_owned())
    }

    /// The last part of what a symbolic link points to.
    pub fn link(&self, path: &str) -> Option<String> {
        let target = fs::read_link(self.path(path)).ok()?;
        Some(target.file_name()?.to_string_lossy().into())
    }

    /// The names in a folder, sorted.
    pub fn list(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(path)).into_iter().flatten();
        let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut names: Vec<_> = names.collect();
        names.sort();
        names
    }

    pub fn examine(&self, config: Option<&Config>, report: &mut Report) {
        self.huge_pages(config, report);
        if self
            .read(TRANSPARENT)
            .is_some_and(|mode| mode.contains("[never]"))
        {
            report
                .warning(
                    "transparent huge pages",
                    "they are off, which slows large tables",
                )
                .fix(format!("echo madvise > /{TRANSPARENT}"));
        }
        cores::examine(self, config, report);
        devices::examine(self, config, report);
    }

    fn huge_pages(&self, config: Option<&Config>, report: &mut Report) {
        const SUBJECT: &str = "huge pages";
        if config.is_some_and(|own| own.dpdk.eal().iter().any(|word| word == "--no-huge")) {
            return report.ok(SUBJECT, "the configuration does without them");
        }
        let sizes = self.list(HUGE_PAGES);
        let free: usize = sizes.iter().filter_map(|size| self.free_bytes(size)).sum();
        let wanted = wanted_bytes(config);
        let text = format!(
            "{} MiB are free, and about {} MiB are needed",
            free >> 20,
            wanted >> 20
        );
        if free >= wanted {
            return report.ok(SUBJECT, text);
        }
        let file = format!("{HUGE_PAGES}/hugepages-2048kB/nr_hugepages");
        let pages = self.read(&file).and_then(|count| count.parse().ok());
        let pages = pages
            .unwrap_or(0_usize)
            .saturating_add((wanted - free).div_ceil(2 << 20));
        report
            .warning(SUBJECT, text + ". kedge runs without them, but slower.")
            .fix(format!("echo {pages} > /{file}"));
    }

    /// Less what other processes have been promised.
    fn free_bytes(&self, size: &str) -> Option<usize> {
        let kilobytes = size.strip_prefix("hugepages-")?.strip_suffix("kB")?;
        let count = |file| {
            let count = self.read(&format!("{HUGE_PAGES}/{size}/{file}"))?;
            count.parse::<u32>().ok()
        };
        let pages = count("free_hugepages")?.saturating_sub(count("resv_hugepages")?);
        (pages as usize).checked_mul(kilobytes.parse::<u32>().ok()? as usize * 1024)
    }
}

/// An estimate, in steps of 256 MiB.
fn wanted_bytes(config: Option<&Config>) -> usize {
    let mtus = config
        .iter()
        .flat_map(|own| &own.ports)
        .map(|port| port.mtu());
    let pool = PoolShape {
        buffers: config
            .and_then(|own| own.dpdk.mbufs())
            .unwrap_or(USUAL_BUFFERS),
        frame: (mtus.max().unwrap_or(0) + 256).max(2048),
        cached: true,
    };
    (pool.bytes(true) + (64 << 20)).next_multiple_of(256 << 20)
}
