//! Opens a file or standard input, and unpacks it if its first bytes say so.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::Progress;
use crate::error::{Place, Result};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

pub(crate) fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// The plain bytes of a file, and what messages call it.
pub(crate) struct Input {
    pub name: String,
    pub bytes: Box<dyn Read + Send>,
    pub(super) may_be_utf16: bool,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path, false)
    }

    /// As [`Input::open`], with a progress bar if the file takes long.
    pub fn open_showing_progress(path: &Path) -> Result<Self> {
        Self::open_with(path, true)
    }

    fn open_with(path: &Path, show_progress: bool) -> Result<Self> {
        if is_standard_stream(path) {
            return Self::from_reader("standard input", io::stdin());
        }
        let name = path.display().to_string();
        let file = File::open(path).at(&name)?;
        let metadata = file.metadata().at(&name)?;
        if !(show_progress && metadata.is_file()) {
            return Self::from_reader(&name, file);
        }
        let progress = Progress::new(&format!("reading {name}"), Some(metadata.len()));
        Self::from_reader(&name, Watched { file, done: 0, progress })
    }

    pub fn from_reader(name: &str, mut raw: impl Read + Send + 'static) -> Result<Self> {
        let mut magic = Vec::new();
        (&mut raw).take(2).read_to_end(&mut magic).at(name)?;
        let gzipped = magic == GZIP_MAGIC;
        let may_be_utf16 = gzipped || matches!(magic[..], [0xfe | 0xff, _]);
        let raw = Cursor::new(magic).chain(raw);
        Ok(Self {
            name: name.to_owned(),
            may_be_utf16,
            bytes: match gzipped {
                true => Box::new(Unpacked(MultiGzDecoder::new(raw))),
                false => Box::new(raw),
            },
        })
    }
}

struct Watched {
    file: File,
    done: u64,
    progress: Progress,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.file.read(buffer)?;
        self.done += size as u64;
        self.progress.set(self.done);
        Ok(size)
    }
}

/// Says that a failure is the compression's, which the decoder's own words do not.
struct Unpacked<R>(R);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => io::Error::other(format!("the gzip data is cut short or damaged ({error})")),
        })
    }
}
