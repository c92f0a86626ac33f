//! Progress bars on standard error. They are drawn only on a terminal, and leave nothing behind.

use std::io::Read;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

pub struct Progress(ProgressBar);

impl Progress {
    pub fn of_files(count: usize) -> Self {
        let progress = Self::new("{spinner} {bar:20} {pos}/{len} files, {elapsed}  {wide_msg}");
        progress.0.set_length(count as u64);
        if !progress.0.is_hidden() {
            // One large file is one long wait.
            progress.0.enable_steady_tick(Duration::from_millis(200));
        }
        progress
    }

    /// Makes a progress bar for the bytes that are read through [`track`](Self::track).
    pub fn of_bytes() -> Self {
        Self::new("{wide_bar} {bytes}/{total_bytes}, {eta} left")
    }

    fn new(template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is well formed");
        Self(ProgressBar::new(0).with_style(style))
    }

    pub fn start_file(&self, index: usize, name: &str) {
        self.0.set_position(index as u64);
        self.0.set_message(name.to_owned());
    }

    pub fn track<R: Read>(&self, source: R, length: u64) -> impl Read + use<R> {
        self.0.inc_length(length);
        self.0.wrap_read(source)
    }

    /// Takes the bar away while `write` uses the terminal.
    pub fn aside<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.suspend(write)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
