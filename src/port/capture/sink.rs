//! Capture files as a send queue. A thread of its own writes them, so workers make no system call.

use std::time::Duration;

use super::chunks::{ChunkSender, chunk_ring};
use super::writer::CaptureWriter;
use crate::cpu::{Thread, spawn};
use crate::error::{Error, Result};
use crate::pipeline::ring::Closed;
use crate::port::frames::Frames;
use crate::port::queue::{Departure, Refusals, SendQueue};

const CHUNK_BYTES: usize = 256 * 1024;
const NAP: Duration = Duration::from_micros(200);

pub(crate) struct CaptureSink(ChunkSender);

impl CaptureSink {
    /// A sink for each worker, and the thread, which gives the writer back once all are dropped.
    pub fn start(
        mut writer: CaptureWriter,
        workers: usize,
    ) -> Result<(Vec<Self>, Thread<CaptureWriter>)> {
        let (senders, mut receivers): (Vec<_>, Vec<_>) = (0..workers).map(|_| chunk_ring()).unzip();
        let write_all = move || {
            while !receivers.is_empty() {
                let mut wrote = false;
                for n in (0..receivers.len()).rev() {
                    match receivers[n].advance() {
                        Ok(true) => wrote = writer.write(&receivers[n].chunk).map(|()| true)?,
                        Ok(false) => {}
                        Err(Closed) => _ = receivers.remove(n),
                    }
                }
                if !wrote {
                    std::thread::sleep(NAP);
                }
            }
            Ok(writer)
        };
        Ok((senders.into_iter().map(Self).collect(), spawn("writer", write_all)?))
    }
}

impl SendQueue for CaptureSink {
    fn enqueue(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        _: &mut Refusals,
    ) -> Result<()> {
        // As a rule every frame leaves, and then one copy does for them all.
        let in_order = departures.iter().zip(0..).all(|(departure, n)| departure.frame == n);
        let is_one_block = in_order && departures.len() == frames.len() && !frames.has_payloads();
        let whole = if is_one_block { frames.len() } else { 0 };
        let first = self.0.chunk.len();
        self.0.chunk.copy_from(frames, 0..whole);
        for (frame, departure) in self.0.chunk.frames[first..].iter_mut().zip(departures) {
            frame.port = departure.port;
        }
        for departure in &departures[whole..] {
            let mut frame = frames.frames[departure.frame as usize];
            frame.port = departure.port;
            self.0.chunk.push_from(frame, frames, departure.frame as usize);
        }
        if self.0.chunk.size() >= CHUNK_BYTES {
            self.0.flush().map_err(|Closed| Error::new("the output has ended"))?;
        }
        Ok(())
    }
}

impl Drop for CaptureSink {
    fn drop(&mut self) {
        // This fails only if the writer has ended, and its thread then returns the error.
        _ = self.0.flush();
    }
}
