//! A file of records that can be read while it grows, written by a thread so that the caller never waits.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crossbeam::channel::{Sender, bounded};
use flate2::write::GzEncoder;

use super::output::{OutputFile, Protected};
use crate::cpu::{Thread, spawn};
use crate::error::{Place, Result};
use crate::incident::Incident;

const QUEUED_RECORDS: usize = 16;

/// A record is there whole or not at all, so each must make sense without those before it.
pub(crate) struct GrowingFile {
    path: PathBuf,
    records: Sender<Vec<u8>>,
    writer: Thread<()>,
}

impl GrowingFile {
    /// Unless it is `continued`, the file is truncated when the first record comes.
    pub fn open(path: &Path, inputs: &Protected, continued: bool) -> Result<Self> {
        OutputFile::check_name(path, inputs)?;
        let file = File::options().create(true).append(true).open(path).at(path.display())?;
        let (records, queue) = bounded::<Vec<u8>>(QUEUED_RECORDS);
        let name = path.to_owned();
        let writer = spawn("file", move || {
            let is_gzip = name.extension().is_some_and(|extension| extension == "gz");
            for (n, record) in queue.iter().enumerate() {
                // This fails on a pipe, which has nothing to truncate.
                _ = (n == 0 && !continued).then(|| file.set_len(0));
                if let Err(error) = append(&file, record, is_gzip) {
                    report_gap(&name, error);
                }
            }
            Ok(())
        })?;
        Ok(Self { path: path.into(), records, writer })
    }

    pub fn append(&self, record: Vec<u8>) {
        if self.records.try_send(record).is_err() {
            report_gap(&self.path, "it is too slow");
        }
    }

    pub fn finish(self) -> Result<()> {
        drop(self.records);
        self.writer.join()
    }
}

fn report_gap(path: &Path, cause: impl std::fmt::Display) {
    let path = path.display();
    Incident::WriteFailed.report(format_args!("{path}: {cause}; it has a gap until that passes"));
}

fn append(mut file: &File, mut record: Vec<u8>, is_gzip: bool) -> io::Result<()> {
    if is_gzip {
        // RFC 1952 section 2.2: a gzip file is a series of members.
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&record)?;
        record = encoder.finish()?;
    }
    let size = file.metadata()?.len();
    // Removes a partial record. If that fails too, the write's error is the one to report.
    file.write_all(&record).inspect_err(|_| _ = file.set_len(size))
}
