//! The packets of a replay, dealt to the workers by flow as a network card deals them to its queues.

use std::path::PathBuf;
use std::sync::Arc;

use super::arrivals::PortNames;
use super::chunks::ChunkSender;
use super::pacing::Schedule;
use super::reader::{CaptureReader, CapturedPacket};
use crate::error::{Result, fail};
use crate::files::{Input, is_standard_stream};
use crate::hash::scale;
use crate::port::frame::Frame;
use crate::port::frames::Frames;
use crate::wire::flow_hash;

/// Differs from any likely `--ecmp-seed`, so that a flow's worker says nothing about its path.
const WORKER_SEED: u64 = u64::from_le_bytes(*b"fibline!");
const CHUNK_BYTES: usize = 4 << 20;
const MAX_PRELOADED_BYTES: u64 = 4 << 30;

#[inline]
fn worker_for(frame: &[u8], workers: usize) -> usize {
    match workers {
        1 => 0,
        _ => scale(flow_hash(frame, WORKER_SEED), workers as u64) as usize,
    }
}

/// Capture files, to be read one after another.
#[derive(Clone)]
pub(crate) struct Captures {
    paths: Vec<PathBuf>,
    /// With these, each frame has the port by which it came. Otherwise all have port 0.
    pub port_names: Option<PortNames>,
}

impl Captures {
    /// Looks at the start of each file, so that a wrong name is refused before any work.
    pub fn check(paths: &[PathBuf]) -> Result<Self> {
        // What is read from a pipe cannot be read again.
        let is_pipe = |path: &PathBuf| {
            is_standard_stream(path) || (path.exists() && !path.is_file() && !path.is_dir())
        };
        for path in paths.iter().filter(|path| !is_pipe(path)) {
            CaptureReader::new(Input::open(path)?, None)?;
        }
        Ok(Self { paths: paths.to_vec(), port_names: None })
    }

    /// As [`CaptureReader::read`], over all the files. Returns their warnings.
    pub fn read(
        &self,
        mut take: impl FnMut(Option<CapturedPacket>) -> bool,
    ) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        let mut wanted = true;
        for path in &self.paths {
            let input = Input::open_showing_progress(path)?;
            warnings.extend(CaptureReader::new(input, self.port_names.clone())?.read(
                #[inline(always)]
                |packet| {
                    wanted = take(packet);
                    wanted
                },
            )?);
            if !wanted {
                break;
            }
        }
        Ok(warnings)
    }
}

/// The reader thread. It hands over what it has whenever it is about to wait for the file.
pub(super) fn stream(
    captures: Captures,
    mut senders: Vec<ChunkSender>,
    schedule: &Schedule,
) -> Result<Vec<String>> {
    let mut sequence = 0;
    captures.read(
        #[inline(always)]
        |packet| match packet {
            Some(CapturedPacket { mut frame, bytes }) => {
                schedule.first_stamp.get_or_init(|| frame.time);
                frame.sequence = sequence;
                sequence += 1;
                let worker = worker_for(bytes, senders.len());
                senders[worker].chunk.push(frame, bytes);
                true
            }
            None => senders.iter_mut().all(|sender| sender.flush().is_ok()),
        },
    )
}

/// By the time stamps, a pass over so many packets takes their span and one mean gap.
pub(crate) fn loop_period(span: u64, packets: u64) -> u64 {
    span.saturating_add(span / packets.saturating_sub(1).max(1))
}

/// Packets in memory, in chunks for each worker.
#[derive(Default)]
pub(crate) struct Preloaded {
    pub(super) by_worker: Vec<Vec<Arc<Frames>>>,
    packets: u64,
    pub(super) first_stamp: u64,
    latest_stamp: u64,
    /// How long one pass takes, by the time stamps.
    pub(super) period: u64,
}

impl Preloaded {
    pub fn new(workers: usize) -> Self {
        Self { by_worker: (0..workers).map(|_| Vec::new()).collect(), ..Self::default() }
    }

    pub fn load(captures: &Captures, workers: usize) -> Result<(Self, Vec<String>)> {
        let mut loaded = Self::new(workers);
        let mut size = 0;
        let warnings = captures.read(|packet| {
            if let Some(CapturedPacket { frame, bytes }) = packet {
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
        if self.packets == 0 {
            self.first_stamp = frame.time;
        }
        self.latest_stamp = self.latest_stamp.max(frame.time);
        frame.sequence = self.packets;
        self.packets += 1;
        self.period = loop_period(self.latest_stamp - self.first_stamp, self.packets);
        let worker = worker_for(bytes, self.by_worker.len());
        let chunks = &mut self.by_worker[worker];
        match chunks.last_mut().and_then(Arc::get_mut).filter(|chunk| chunk.size() < CHUNK_BYTES) {
            Some(chunk) => chunk.push(frame, bytes),
            None => {
                let mut chunk = Frames::default();
                chunk.push(frame, bytes);
                chunks.push(Arc::new(chunk));
            }
        }
    }

    pub fn len(&self) -> u64 {
        self.packets
    }
}
