//! Output that replaces a file only when complete, and never replaces an input.

use std::fmt;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use flate2::write::GzEncoder;
use tempfile::TempPath;

use super::is_standard_stream;
use crate::error::{Place, Result, fail};

/// The files that a command reads, known by identity so that links and `..` cannot hide one.
#[derive(Debug, Default, Clone)]
pub(crate) struct Protected(Vec<(u64, u64)>);

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

impl Protected {
    pub fn new<'a>(inputs: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        let metadata = inputs.into_iter().filter_map(|path| {
            let redirected = is_standard_stream(path).then_some(Path::new("/dev/stdin"));
            fs::metadata(redirected.unwrap_or(path)).ok()
        });
        Self(metadata.filter(Metadata::is_file).map(|m| identity(&m)).collect())
    }

    pub fn check(&self, output: &Path) -> Result<()> {
        match fs::metadata(output) {
            Ok(metadata) if self.0.contains(&identity(&metadata)) => {
                fail!("{}: this is also an input; choose another output", output.display())
            }
            Ok(metadata) if metadata.is_dir() => {
                fail!("{}: this is a directory; name a file", output.display())
            }
            _ => Ok(()),
        }
    }
}

/// Written beside its final name, gzipped if that ends in `.gz`.
/// Dropped without [`OutputFile::commit`], it leaves nothing.
pub(crate) struct OutputFile {
    path: PathBuf,
    writer: BufWriter<Sink>,
    /// The temporary file and what it will replace. A device or a pipe is written directly.
    staged: Option<(TempPath, PathBuf)>,
}

impl OutputFile {
    pub fn create(path: &Path, inputs: &Protected) -> Result<Self> {
        if is_standard_stream(path) {
            return Self::stdout();
        }
        Self::check_name(path, inputs)?;
        Self::open(path).at(path.display())
    }

    pub(super) fn check_name(path: &Path, inputs: &Protected) -> Result<()> {
        if Self::names_other_compression(path) {
            fail!("{}: of the compressed formats, only .gz can be written", path.display());
        }
        inputs.check(path)
    }

    pub fn names_other_compression(path: &Path) -> bool {
        path.extension().is_some_and(|ending| ending == "bz2" || ending == "xz" || ending == "zst")
    }

    pub fn stdout() -> Result<Self> {
        let name = "standard output";
        let file = File::from(io::stdout().as_fd().try_clone_to_owned().at(name)?);
        let writer = BufWriter::with_capacity(64 * 1024, Sink::Stdout(file));
        Ok(Self { path: name.into(), writer, staged: None })
    }

    /// Lets `writeln!` give an error that names the file.
    pub fn write_fmt(&mut self, text: fmt::Arguments) -> Result<()> {
        self.writer.write_fmt(text).at(self.path.display())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush().at(self.path.display())
    }

    fn open(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        let (file, staged) = if existing.as_ref().is_some_and(|m| !m.is_file()) {
            (File::options().write(true).open(path)?, None)
        } else {
            // Through a symbolic link, it is the link's target that gets replaced.
            let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let folder = target.parent().unwrap_or(Path::new("/"));
            fs::metadata(folder)?;
            let (file, temporary) = tempfile::Builder::new()
                .prefix(".fibline-")
                .permissions(existing.map_or(Permissions::from_mode(0o666), |m| m.permissions()))
                .tempfile_in(folder)?
                .into_parts();
            (file, Some((temporary, target)))
        };
        let sink = match path.extension().is_some_and(|text| text == "gz") {
            true => Sink::Gzip(Box::new(GzEncoder::new(file, flate2::Compression::default()))),
            false => Sink::Plain(file),
        };
        Ok(Self { path: path.into(), writer: BufWriter::with_capacity(256 * 1024, sink), staged })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn commit(mut self) -> Result<()> {
        self.flush()?;
        let file = self.writer.get_mut().finish().at(self.path.display())?;
        if let Some((temporary, target)) = self.staged {
            file.sync_data().at(self.path.display())?;
            temporary.persist(target).map_err(|e| e.error).at(self.path.display())?;
        }
        Ok(())
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

static STDOUT_CLOSED: AtomicBool = AtomicBool::new(false);

/// Whether the reader of standard output has left, as `head` does. That is no failure of ours.
pub(crate) fn stdout_was_closed() -> bool {
    STDOUT_CLOSED.load(Ordering::Relaxed)
}

enum Sink {
    Stdout(File),
    Plain(File),
    Gzip(Box<GzEncoder<File>>),
}

impl Sink {
    fn finish(&mut self) -> io::Result<&File> {
        match self {
            Self::Stdout(file) | Self::Plain(file) => Ok(file),
            Self::Gzip(encoder) => encoder.try_finish().map(|()| encoder.get_ref()),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(file) => file.write(bytes),
            Self::Gzip(encoder) => encoder.write(bytes),
            Self::Stdout(file) => file.write(bytes).inspect_err(|error| {
                STDOUT_CLOSED
                    .fetch_or(error.kind() == io::ErrorKind::BrokenPipe, Ordering::Relaxed);
            }),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
