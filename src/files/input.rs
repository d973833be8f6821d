//! Opens a file or standard input, and unpacks it if its first bytes say so.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{
    FrameDecoderError::ReadFrameHeaderError, ReadFrameHeaderError::SkipFrame,
};
use ruzstd::decoding::{BlockDecodingStrategy::UptoBlocks, FrameDecoder};

#[cfg(feature = "cli")]
use super::Progress;
use crate::error::{Place, Result};

/// The most that xz may use for its window. The zstd decoder has the same limit.
const MAX_WINDOW_KIB: u32 = 132 * 1024;
/// A web server or a mail program may compress a compressed file again.
const MAX_LAYERS: usize = 2;

type ByteSource = Box<dyn Read + Send>;

pub(crate) fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// The plain bytes of a file, and what messages call it.
pub(crate) struct Input {
    pub name: String,
    pub bytes: ByteSource,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        if is_standard_stream(path) {
            return Self::from_reader("standard input", io::stdin());
        }
        let name = path.display().to_string();
        Self::from_reader(&name, File::open(path).at(&name)?)
    }

    /// As [`Input::open`]. The command shows a progress bar if a regular file takes long.
    pub fn open_showing_progress(path: &Path) -> Result<Self> {
        #[cfg(feature = "cli")]
        if !is_standard_stream(path) && path.is_file() {
            let name = path.display().to_string();
            let file = File::open(path).at(&name)?;
            let len = file.metadata().at(&name)?.len();
            let progress = Progress::new(&format!("reading {name}"), Some(len));
            return Self::from_reader(&name, ProgressReader { file, done: 0, progress });
        }
        Self::open(path)
    }

    pub fn from_reader(name: &str, raw: impl Read + Send + 'static) -> Result<Self> {
        let mut input = Self { name: name.to_owned(), bytes: Box::new(raw) };
        for _ in 0..MAX_LAYERS {
            // A person may be typing, so two more bytes are awaited only if they could be magic.
            let mut magic = input.peek(2)?;
            if let [b'B' | 0x28 | 0x50..=0x5f, b'Z' | 0xb5 | 0x2a] = magic[..] {
                magic = input.peek(4)?;
            }
            let raw = input.bytes;
            let (format, decoder): (_, ByteSource) = match magic[..] {
                [0x1f, 0x8b] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(raw))),
                [b'B', b'Z', b'h', _] => ("bzip2", Box::new(bzip2::read::MultiBzDecoder::new(raw))),
                [0xfd, b'7'] => (
                    "xz",
                    Box::new(XzReader::new_mem_limit(BufReader::new(raw), true, MAX_WINDOW_KIB)),
                ),
                [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                    let (source, frame) = (BufReader::new(raw), FrameDecoder::new());
                    ("zstd", Box::new(ZstdFrames { source, frame, in_frame: false }))
                }
                _ => return Ok(Self { bytes: raw, ..input }),
            };
            input.bytes = Box::new(Decompressor { format, decoder });
        }
        Ok(input)
    }

    /// The next bytes, which are still to be read. Fewer only if the file ends.
    pub fn peek(&mut self, size: u64) -> Result<Vec<u8>> {
        let mut start = Vec::new();
        self.bytes.by_ref().take(size).read_to_end(&mut start).at(&self.name)?;
        let rest = std::mem::replace(&mut self.bytes, Box::new(io::empty()));
        self.bytes = Box::new(Cursor::new(start.clone()).chain(rest));
        Ok(start)
    }
}

#[cfg(feature = "cli")]
struct ProgressReader {
    file: File,
    done: u64,
    progress: Progress,
}

#[cfg(feature = "cli")]
impl Read for ProgressReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.file.read(buffer)?;
        self.done += size as u64;
        self.progress.set(self.done);
        Ok(size)
    }
}

/// Adds the format's name to a decoder's errors, which do not say that decompression failed.
struct Decompressor {
    format: &'static str,
    decoder: ByteSource,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let format = self.format;
        self.decoder.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => io::Error::other(format!(
                "the {format} data is cut short, damaged or past a limit ({error})"
            )),
        })
    }
}

/// Reads every frame and verifies its checksum. The crate's own reader does neither.
struct ZstdFrames {
    source: BufReader<ByteSource>,
    frame: FrameDecoder,
    in_frame: bool,
}

impl Read for ZstdFrames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let checksum = self.frame.get_checksum_from_data();
            if !self.in_frame {
                if self.source.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                match self.frame.reset(&mut self.source) {
                    Ok(()) => self.in_frame = true,
                    Err(ReadFrameHeaderError(SkipFrame { length, .. })) => {
                        let mut skipped = self.source.by_ref().take(length.into());
                        if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                            return Err(io::ErrorKind::UnexpectedEof.into());
                        }
                    }
                    Err(error) => return Err(io::Error::other(error)),
                }
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(buffer);
            } else if !self.frame.is_finished() {
                self.frame
                    .decode_blocks(&mut self.source, UptoBlocks(1))
                    .map_err(io::Error::other)?;
            } else if checksum.is_some() && checksum != self.frame.get_calculated_checksum() {
                return Err(io::Error::other("the checksum is wrong"));
            } else {
                self.in_frame = false;
            }
        }
    }
}
