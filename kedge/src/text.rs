//! Users' text on its way in and out.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
pub use kedge_model::text::shown;

/// The whole of a file that may not be longer than `limit`.
pub fn read(path: &Path, limit: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", shown_path(path)))?;
    ensure!(
        bytes.len() as u64 <= limit,
        "{} is over the limit of {} MiB",
        shown_path(path),
        limit >> 20
    );
    Ok(bytes)
}

pub fn shown_path(path: &Path) -> String {
    shown(&path.to_string_lossy())
}
