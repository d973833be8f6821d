//! Carries chunks of frames from one thread to another, and the empty buffers back.

use std::mem;
use std::sync::Arc;

use crate::pipeline::ring::{Closed, Receiver, Sender, ring};
use crate::port::frames::Frames;

const CHUNKS_IN_FLIGHT: usize = 16;

pub(super) struct ChunkSender {
    /// The chunk being filled.
    pub chunk: Frames,
    full: Sender<Frames>,
    empty: Receiver<Frames>,
}

pub(super) struct ChunkReceiver {
    /// The chunk being read.
    pub chunk: Arc<Frames>,
    full: Receiver<Frames>,
    empty: Sender<Frames>,
}

pub(super) fn chunk_ring() -> (ChunkSender, ChunkReceiver) {
    let (send_full, receive_full) = ring(CHUNKS_IN_FLIGHT);
    // There is room for every chunk that can exist: those in flight, and two at each end.
    let (send_empty, receive_empty) = ring(CHUNKS_IN_FLIGHT + 4);
    (
        ChunkSender { chunk: Frames::default(), full: send_full, empty: receive_empty },
        ChunkReceiver { chunk: Arc::default(), full: receive_full, empty: send_empty },
    )
}

impl ChunkSender {
    /// Sends the chunk if it holds anything, waiting while the other end is behind.
    pub fn flush(&mut self) -> Result<(), Closed> {
        if self.chunk.is_empty() {
            return Ok(());
        }
        let mut next = self.empty.try_receive()?.unwrap_or_default();
        next.clear();
        self.full.send_or_nap(mem::replace(&mut self.chunk, next))
    }
}

impl ChunkReceiver {
    /// Moves on to the next chunk, if there is one yet and this one is not on loan.
    pub fn advance(&mut self) -> Result<bool, Closed> {
        let Some(chunk) = Arc::get_mut(&mut self.chunk) else { return Ok(false) };
        let Some(next) = self.full.try_receive()? else {
            return Ok(false);
        };
        // A sender that has ended needs no more buffers.
        _ = self.empty.send(mem::replace(chunk, next));
        Ok(true)
    }
}
