//! Reading a file in bounded memory, with each record in one piece.

use std::io::{ErrorKind, Read};

use crate::error::{Error, Result};

/// Each read becomes a chunk for the worker. At this size, those in flight stay in the cache.
const READ_BYTES: usize = 64 * 1024;

/// The part of the file that has been read but not used.
pub(super) struct ReadBuffer {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    pub unused: std::ops::Range<usize>,
    /// Where `unused` starts in the file, after any decompression.
    pub offset: u64,
}

impl ReadBuffer {
    pub fn new(source: Box<dyn Read + Send>) -> Self {
        Self { source, buffer: vec![0; READ_BYTES], unused: 0..0, offset: 0 }
    }

    /// The next `size` bytes, or fewer if the file ends.
    #[inline(always)]
    pub fn peek(&mut self, size: usize) -> Result<&[u8]> {
        if self.unused.len() < size {
            self.fill(size)?;
        }
        Ok(&self.buffer[self.unused.start..][..size.min(self.unused.len())])
    }

    #[cold]
    fn fill(&mut self, size: usize) -> Result<()> {
        while self.unused.len() < size {
            if self.unused.start + size > self.buffer.len() || self.unused.is_empty() {
                self.buffer.copy_within(self.unused.clone(), 0);
                self.unused = 0..self.unused.len();
                self.buffer.resize(self.buffer.len().max(size), 0);
            }
            match self.source.read(&mut self.buffer[self.unused.end..]) {
                Ok(0) => break,
                Ok(read) => self.unused.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::of(error)),
            }
        }
        Ok(())
    }

    pub fn consume(&mut self, size: usize) {
        self.unused.start += size;
        self.offset += size as u64;
    }
}
