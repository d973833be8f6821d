//! Where a replay's workers get their packets: dealt by flow, from files or from memory.

use std::path::PathBuf;
use std::sync::Arc;

use super::conveyor::{Inlet, Outlet};
use crate::error::{Result, fail};
use crate::files::{Input, is_standard_stream};
use crate::hash::scale;
use crate::pipeline::ring::Closed;
use crate::port::capture::{CaptureReader, Packet};
use crate::port::{Frame, Frames};
use crate::wire::flow_hash;

/// Differs from any likely `--ecmp-seed`, so that a flow's worker says nothing about its path.
const WORKER_SEED: u64 = u64::from_le_bytes(*b"fibline!");
const CHUNK_BYTES: usize = 4 << 20;
const MAX_PRELOADED_BYTES: u64 = 4 << 30;

fn worker_for(frame: &[u8], workers: usize) -> usize {
    match workers {
        1 => 0,
        _ => scale(flow_hash(frame, WORKER_SEED), workers as u64) as usize,
    }
}

/// Capture files, to be read one after another.
pub(crate) struct Captures(Vec<PathBuf>);

impl Captures {
    /// Looks at the start of each file, so that a wrong name is refused before any work.
    pub fn check(paths: &[PathBuf]) -> Result<Self> {
        // What is read from a pipe cannot be read again.
        let is_pipe = |path: &PathBuf| {
            is_standard_stream(path) || (path.exists() && !path.is_file() && !path.is_dir())
        };
        for path in paths.iter().filter(|path| !is_pipe(path)) {
            CaptureReader::new(Input::open(path)?)?;
        }
        Ok(Self(paths.to_vec()))
    }

    /// As [`CaptureReader::read`], over all the files. Returns their warnings.
    pub fn read(&self, mut take: impl FnMut(Option<Packet>) -> bool) -> Result<Vec<String>> {
        let (mut warnings, mut wanted) = (Vec::new(), true);
        for path in &self.0 {
            if wanted {
                let reader = CaptureReader::new(Input::open_showing_progress(path)?)?;
                warnings.extend(reader.read(|packet| {
                    wanted = take(packet);
                    wanted
                })?);
            }
        }
        Ok(warnings)
    }
}

/// The reader thread. It hands over what it has whenever it is about to wait for the file.
pub(super) fn stream(captures: Captures, mut outlets: Vec<Outlet>) -> Result<Vec<String>> {
    let mut sequence = 0;
    captures.read(|packet| match packet {
        Some(Packet { mut frame, bytes }) => {
            frame.sequence = sequence;
            sequence += 1;
            let worker = worker_for(bytes, outlets.len());
            outlets[worker].chunk.push(frame, bytes);
            true
        }
        None => outlets.iter_mut().all(|outlet| outlet.flush().is_ok()),
    })
}

/// Packets in memory, dealt to the workers as a network card would deal them to its queues.
pub(crate) struct Preloaded {
    by_worker: Vec<Vec<Frames>>,
    packets: u64,
}

impl Preloaded {
    pub fn new(workers: usize) -> Self {
        Self { by_worker: (0..workers).map(|_| Vec::new()).collect(), packets: 0 }
    }

    pub fn load(captures: &Captures, workers: usize) -> Result<(Self, Vec<String>)> {
        let (mut loaded, mut size) = (Self::new(workers), 0);
        let warnings = captures.read(|packet| {
            if let Some(Packet { frame, bytes }) = packet {
                loaded.push(frame, bytes);
                size += (bytes.len().max(64) + size_of::<Frame>()) as u64;
            }
            size <= MAX_PRELOADED_BYTES
        })?;
        if size > MAX_PRELOADED_BYTES {
            let limit = MAX_PRELOADED_BYTES >> 30;
            fail!(
                "--loop and --duration hold the packets in memory, and these are past the limit of {limit} GiB"
            );
        }
        Ok((loaded, warnings))
    }

    pub fn push(&mut self, mut frame: Frame, bytes: &[u8]) {
        frame.sequence = self.packets;
        self.packets += 1;
        let worker = worker_for(bytes, self.by_worker.len());
        let chunks = &mut self.by_worker[worker];
        if chunks.last().is_none_or(|chunk| chunk.buffer.len() >= CHUNK_BYTES) {
            chunks.push(Frames::default());
        }
        let last = chunks.len() - 1;
        chunks[last].push(frame, bytes);
    }

    pub fn len(&self) -> u64 {
        self.packets
    }
}

enum Chunks {
    Streamed(Inlet),
    Looped { packets: Arc<Preloaded>, worker: usize, chunk: usize, pass: u64, passes: u64 },
}

/// One worker's packets, in order.
pub(super) struct Source {
    chunks: Chunks,
    /// The next frame of the current chunk.
    cursor: usize,
}

impl Source {
    pub fn streamed(inlet: Inlet) -> Self {
        Self { chunks: Chunks::Streamed(inlet), cursor: 0 }
    }

    pub fn looped(packets: Arc<Preloaded>, worker: usize, passes: u64) -> Self {
        let chunks = Chunks::Looped { packets, worker, chunk: 0, pass: 0, passes };
        Self { chunks, cursor: 0 }
    }

    /// A chunk with frames left and what to add to their sequence numbers, or none as yet.
    #[inline]
    fn current<'a>(
        chunks: &'a mut Chunks,
        cursor: &mut usize,
    ) -> Result<Option<(&'a Frames, u64)>, Closed> {
        match chunks {
            Chunks::Streamed(inlet) => {
                if *cursor == inlet.current().len() {
                    if !inlet.advance()? {
                        return Ok(None);
                    }
                    *cursor = 0;
                }
                Ok(Some((inlet.current(), 0)))
            }
            Chunks::Looped { packets, worker, chunk, pass, passes } => {
                let all = &packets.by_worker[*worker];
                if *cursor == all.get(*chunk).ok_or(Closed)?.len() {
                    (*cursor, *chunk) = (0, (*chunk + 1) % all.len());
                    *pass += u64::from(*chunk == 0);
                }
                if pass >= passes {
                    return Err(Closed);
                }
                Ok(Some((&all[*chunk], pass.wrapping_mul(packets.len()))))
            }
        }
    }

    /// The sequence number of the next packet, if it is there yet.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<u64>, Closed> {
        let current = Self::current(&mut self.chunks, &mut self.cursor)?;
        Ok(current.map(|(chunk, base)| base + chunk.frames[self.cursor].sequence))
    }

    /// Passes over the packets before sequence number `end`, and returns how many there were.
    pub fn skip(&mut self, end: u64) -> u64 {
        let mut skipped = 0;
        while let Ok(Some((chunk, base))) = Self::current(&mut self.chunks, &mut self.cursor) {
            let count =
                chunk.frames[self.cursor..].partition_point(|frame| base + frame.sequence < end);
            if count == 0 {
                break;
            }
            (self.cursor, skipped) = (self.cursor + count, skipped + count as u64);
        }
        skipped
    }

    /// Copies packets into `burst`, up to `limit` of them, and none from sequence number `due` on.
    #[inline]
    pub fn take(&mut self, burst: &mut Frames, limit: usize, due: Option<u64>) {
        burst.clear();
        while burst.len() < limit && !burst.is_full() {
            let Ok(Some((chunk, base))) = Self::current(&mut self.chunks, &mut self.cursor) else {
                return;
            };
            let next = &chunk.frames[self.cursor..];
            let mut count = next.len().min(limit - burst.len());
            while count > 1
                && chunk.extent(self.cursor..self.cursor + count).len() > Frames::BURST_BYTES
            {
                count /= 2;
            }
            if let Some(due) = due {
                count = next[..count].partition_point(|frame| base + frame.sequence < due);
            }
            if count == 0 {
                return;
            }
            let first = burst.len();
            burst.copy_from(chunk, self.cursor..self.cursor + count);
            if due.is_some() {
                burst.frames[first..].iter_mut().for_each(|frame| frame.sequence += base);
            }
            self.cursor += count;
        }
    }
}
