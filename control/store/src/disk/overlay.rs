//! A file whose changes stay in memory. redb repairs a file as it opens it, and one that turns out
//! to be damaged must be left as it was.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

const BLOCK: u64 = 4096;

#[derive(Debug)]
pub struct Overlay(Mutex<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    /// How much of the file still shows.
    shown: u64,
    length: u64,
    blocks: HashMap<u64, Vec<u8>>,
}

/// For each block that `length` bytes at `offset` touch, gives its number, the range within the
/// block and the range within those bytes.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + length as u64;
    (offset / BLOCK..end.div_ceil(BLOCK)).map(move |block| {
        let (first, last) = (offset.max(block * BLOCK), end.min((block + 1) * BLOCK));
        let from = |origin: u64| (first - origin) as usize..(last - origin) as usize;
        (block, from(block * BLOCK), from(offset))
    })
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self(Mutex::new(Inner {
            file,
            shown: length,
            length,
            blocks: HashMap::new(),
        })))
    }
}

impl Inner {
    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let shown = self.shown.saturating_sub(offset).min(out.len() as u64);
        let (of_file, beyond) = out.split_at_mut(shown as usize);
        self.file.read_exact_at(of_file, offset)?;
        beyond.fill(0);
        for (block, within, part) in pieces(offset, out.len()) {
            if let Some(block) = self.blocks.get(&block) {
                out[part].copy_from_slice(&block[within]);
            }
        }
        Ok(())
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let inner = self.0.lock();
        if offset.saturating_add(out.len() as u64) > inner.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        Ok(inner.read(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut inner = self.0.lock();
        (inner.length, inner.shown) = (length, inner.shown.min(length));
        inner.blocks.retain(|block, _| block * BLOCK < length);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut inner = self.0.lock();
        for (number, within, part) in pieces(offset, data.len()) {
            let mut block = vec![0; BLOCK as usize];
            inner.read(number * BLOCK, &mut block)?;
            block[within].copy_from_slice(&data[part]);
            inner.blocks.insert(number, block);
        }
        Ok(())
    }
}
