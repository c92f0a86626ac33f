//! Users' text on its way in and out.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};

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

/// Escapes what would move the cursor, end the line or reorder the text on a terminal.
pub fn shown(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control()
            || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            safe.extend(letter.escape_default());
        } else {
            safe.push(letter);
        }
    }
    safe
}

pub fn shown_path(path: &Path) -> String {
    shown(&path.to_string_lossy())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_stay_text() {
        assert_eq!(shown("é\n\x1b[2J\u{202e}\""), "é\\n\\u{1b}[2J\\u{202e}\"");
    }
}
