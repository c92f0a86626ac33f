//! Reads a capture file as a stream of Ethernet frames, in constant memory.

mod decoder;
mod link;

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, anyhow};
use flate2::read::MultiGzDecoder;
use pcap_parser::PcapError;
use pcap_parser::traits::PcapReaderIterator;
use pipeline_spec::Mac;

use self::decoder::Decoder;
pub use self::decoder::Summary;

/// Bounds one record. libpcap's longest snapshot is 256 KiB.
const BUFFER_BYTES: usize = 2 << 20;

pub struct Capture {
    name: String,
    reader: Box<dyn PcapReaderIterator>,
    read_error: Arc<OnceLock<io::Error>>,
    decoder: Decoder,
}

/// The parser takes a short read for the end of the file, and loses what it has buffered on an
/// error. So this reads in full, and turns an error into the end.
struct FullReader {
    source: Box<dyn Read + Send>,
    error: Arc<OnceLock<io::Error>>,
}

impl Read for FullReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && self.error.get().is_none() {
            match self.source.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) => drop(self.error.set(error)),
            }
        }
        Ok(filled)
    }
}

fn uncompressed(mut file: impl Read + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
    let mut magic = Vec::new();
    file.by_ref().take(2).read_to_end(&mut magic)?;
    let is_gzip = magic == [0x1f, 0x8b];
    let whole = io::Cursor::new(magic).chain(file);
    Ok(match is_gzip {
        true => Box::new(MultiGzDecoder::new(whole)),
        false => Box::new(whole),
    })
}

impl Capture {
    /// Frames that were captured without an Ethernet header get one to `destination`.
    /// `name` is for messages.
    pub fn new(
        name: String,
        file: impl Read + Send + 'static,
        destination: Mac,
    ) -> anyhow::Result<Self> {
        let source = uncompressed(file).with_context(|| format!("cannot read {name}"))?;
        let read_error = Arc::new(OnceLock::new());
        let source = FullReader {
            source,
            error: read_error.clone(),
        };
        let reader = pcap_parser::create_reader(BUFFER_BYTES, source)
            .map_err(|_| anyhow!("{name} is not a pcap or pcapng file, plain or gzipped"))?;
        Ok(Self {
            name,
            reader,
            read_error,
            decoder: Decoder::new(destination),
        })
    }

    /// Moves to the next frame, and returns its time in nanoseconds since 1970.
    pub fn advance(&mut self) -> anyhow::Result<Option<u64>> {
        loop {
            let fault = match self.reader.next() {
                Ok((length, block)) => {
                    let is_frame = self
                        .decoder
                        .take(block)
                        .with_context(|| self.name.clone())?;
                    self.reader.consume_noshift(length);
                    if is_frame {
                        return Ok(Some(self.decoder.time));
                    }
                    continue;
                }
                Err(PcapError::Eof) => self.read_error.get().map(|error| match error.kind() {
                    io::ErrorKind::UnexpectedEof => "cut off",
                    _ => "damaged",
                }),
                Err(PcapError::Incomplete(_)) => {
                    let had = self.reader.data().len();
                    let is_read = self.reader.refill().is_ok();
                    if is_read && (self.reader.data().len() > had || had == 0) {
                        continue;
                    }
                    Some("cut off")
                }
                Err(PcapError::UnexpectedEof) => Some("cut off"),
                Err(_) => Some("damaged"),
            };
            self.end(fault);
            return Ok(None);
        }
    }

    fn end(&mut self, fault: Option<&str>) {
        self.decoder.summary.cut_off = fault.is_some();
        let (
            name,
            Summary {
                packets,
                truncated,
                skipped,
                ..
            },
        ) = (&self.name, self.summary());
        if let Some(fault) = fault {
            tracing::warn!(
                "{name} is {fault} after {packets} packets, and only those are replayed"
            );
        }
        if *truncated > 0 {
            tracing::warn!("{name}: {truncated} packets were truncated by the snapshot length");
        }
        if *skipped > 0 {
            tracing::warn!("{name}: {skipped} packets of an unknown link type are left out");
        }
    }

    pub fn frame(&self) -> &[u8] {
        &self.decoder.frame
    }

    pub fn summary(&self) -> &Summary {
        &self.decoder.summary
    }
}
