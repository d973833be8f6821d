//! The thread that writes `--drops`.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::cpu::{Thread, spawn};
use crate::error::Result;
use crate::files::GrowingFile;
use crate::forward::{Filter, Tap, TapReader, TraceRecord, Verdict};
use crate::port::capture::{CaptureWriter, pcapng_section};
use crate::wire::DropReason;

/// A live router's drops are written after this time, or once they take this much memory.
const SECTION_TIME: Duration = Duration::from_millis(200);
const SECTION_BYTES: usize = 1 << 20;

/// The names of a live router's ports, by id, which its control thread keeps current.
pub(in crate::cli) type PortNames = Arc<Mutex<Vec<String>>>;

pub(super) enum DropsFile {
    Whole(Box<CaptureWriter>),
    Growing(GrowingFile, PortNames),
}

fn reason(record: &TraceRecord) -> Option<&'static str> {
    if let Verdict::Drop(reason) = record.verdict { Some(reason.name()) } else { None }
}

impl DropsFile {
    /// The thread ends when the workers have let the tap go, and says how many drops it missed.
    pub fn start(mut self) -> Result<(Tap, Thread<(Self, u64)>)> {
        let filter = Filter { prefix: None, reasons: DropReason::ALL.into() };
        let (tap, reader) = Tap::new(filter, u64::MAX, matches!(self, Self::Whole(_)));
        let write = move || self.write(&reader).map(|()| (self, reader.missed()));
        Ok((tap, spawn("drops", write)?))
    }

    fn write(&mut self, reader: &TapReader) -> Result<()> {
        let (file, names) = match self {
            Self::Growing(file, names) => (file, names),
            Self::Whole(writer) => {
                return reader.queue.iter().try_for_each(|record| {
                    writer.write_one(&record.frame, &record.bytes, reason(&record))
                });
            }
        };
        // An empty section makes the file valid from the start.
        file.append(pcapng_section(&[], std::iter::empty())?);
        for first in &reader.queue {
            let deadline = Instant::now() + SECTION_TIME;
            let mut bytes = 0;
            let mut records = vec![first];
            while bytes < SECTION_BYTES
                && let Ok(record) = reader.queue.recv_deadline(deadline)
            {
                bytes += record.bytes.len();
                records.push(record);
            }
            let names = names.lock().unwrap_or_else(PoisonError::into_inner).clone();
            let packets = records.iter().map(|own| (&own.frame, &own.bytes[..], reason(own)));
            file.append(pcapng_section(&names, packets)?);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Whole(writer) => writer.finish().map(drop),
            Self::Growing(file, _) => file.finish(),
        }
    }
}
