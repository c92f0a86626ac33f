//! The files that a replay writes, each as a stream.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use pipeline_spec::{Node, PortId};
use serde_json::Value;

use crate::text::shown_path;

/// Nanosecond timestamps, version 2.4, libpcap's longest snapshot, Ethernet.
const PCAP_HEADER: [u32; 6] = [0xa1b2_3c4d, 0x0004_0002, 0, 0, 262_144, 1];

struct Sink {
    path: PathBuf,
    file: BufWriter<File>,
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", shown_path(path))
}

impl Sink {
    fn create(path: PathBuf) -> anyhow::Result<Self> {
        let file = File::create(&path).with_context(|| cannot_write(&path))?;
        Ok(Self {
            path,
            file: BufWriter::with_capacity(1 << 16, file),
        })
    }

    fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.file
            .write_all(bytes)
            .with_context(|| cannot_write(&self.path))
    }

    fn write_words(&mut self, words: &[u32]) -> anyhow::Result<()> {
        words
            .iter()
            .try_for_each(|word| self.write(&word.to_le_bytes()))
    }

    fn finish(mut self) -> anyhow::Result<()> {
        self.file.flush().with_context(|| cannot_write(&self.path))
    }
}

pub struct JsonList {
    sink: Sink,
    is_empty: bool,
}

impl JsonList {
    fn create(path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self {
            sink: Sink::create(path)?,
            is_empty: true,
        })
    }

    pub fn push(&mut self, item: &Value) -> anyhow::Result<()> {
        let before = if std::mem::take(&mut self.is_empty) {
            '['
        } else {
            ','
        };
        self.sink.write(
            format!("{before}\n{item:#}")
                .replace('\n', "\n  ")
                .as_bytes(),
        )
    }

    fn finish(mut self) -> anyhow::Result<()> {
        self.sink
            .write(if self.is_empty { b"[]\n" } else { b"\n]\n" })?;
        self.sink.finish()
    }
}

pub struct Output {
    pub replies: JsonList,
    pub events: JsonList,
    counters: Sink,
    captures: Vec<Sink>,
}

/// The same for every name and link of one file.
fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

impl Output {
    /// Touches nothing if a result would replace one of `inputs`.
    pub fn create(folder: &Path, node: &Node, inputs: &[&Path]) -> anyhow::Result<Self> {
        let captures: Vec<_> = node
            .ports
            .iter()
            .map(|port| folder.join(format!("{}.pcap", port.name)))
            .collect();
        let reports =
            ["replies.json", "events.json", "counters.json"].map(|name| folder.join(name));
        // Until the folder exists, a name such as `new/..` leads nowhere.
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the folder {}", shown_path(folder)))?;
        let inputs: Vec<_> = inputs.iter().filter_map(|path| identity(path)).collect();
        for path in captures.iter().chain(&reports) {
            if identity(path).is_some_and(|file| inputs.contains(&file)) {
                bail!(
                    "{} is an input, and a result would overwrite it. Choose another --out.",
                    shown_path(path)
                );
            }
        }
        let start_capture = |path| {
            let mut sink = Sink::create(path)?;
            sink.write_words(&PCAP_HEADER).map(|()| sink)
        };
        let [replies, events, counters] = reports;
        Ok(Self {
            replies: JsonList::create(replies)?,
            events: JsonList::create(events)?,
            counters: Sink::create(counters)?,
            captures: captures
                .into_iter()
                .map(start_capture)
                .collect::<Result<_, _>>()?,
        })
    }

    /// `time` is in nanoseconds since 1970.
    pub fn record(&mut self, port: PortId, time: u64, frame: &[u8]) -> anyhow::Result<()> {
        let seconds = u32::try_from(time / 1_000_000_000).unwrap_or(u32::MAX);
        let length = frame.len() as u32;
        let capture = &mut self.captures[usize::from(port.0)];
        capture.write_words(&[seconds, (time % 1_000_000_000) as u32, length, length])?;
        capture.write(frame)
    }

    pub fn finish(mut self, counters: &Value) -> anyhow::Result<()> {
        self.counters.write(format!("{counters:#}\n").as_bytes())?;
        self.counters.finish()?;
        self.replies.finish()?;
        self.events.finish()?;
        self.captures.into_iter().try_for_each(Sink::finish)
    }
}
