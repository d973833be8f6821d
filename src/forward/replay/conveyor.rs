//! Carries chunks of frames from one thread to another, and the empty buffers back.

use std::mem;

use crate::pipeline::ring::{Closed, Receiver, Sender, ring};
use crate::port::Frames;

const CHUNKS_IN_FLIGHT: usize = 16;

pub(super) struct Outlet {
    /// The chunk being filled.
    pub chunk: Frames,
    full: Sender<Frames>,
    empty: Receiver<Frames>,
}

pub(super) struct Inlet {
    chunk: Frames,
    full: Receiver<Frames>,
    empty: Sender<Frames>,
}

pub(super) fn conveyor() -> (Outlet, Inlet) {
    let (full_sender, full_receiver) = ring(CHUNKS_IN_FLIGHT);
    // Room for every chunk there can be: those in flight, and two at each end.
    let (empty_sender, empty_receiver) = ring(CHUNKS_IN_FLIGHT + 4);
    let outlet = Outlet { chunk: Frames::default(), full: full_sender, empty: empty_receiver };
    let inlet = Inlet { chunk: Frames::default(), full: full_receiver, empty: empty_sender };
    (outlet, inlet)
}

impl Outlet {
    /// Sends the chunk if it holds anything, waiting while the other end is behind.
    pub fn flush(&mut self) -> Result<(), Closed> {
        if self.chunk.is_empty() {
            return Ok(());
        }
        let mut next = self.empty.try_receive()?.unwrap_or_default();
        next.clear();
        self.full.send(mem::replace(&mut self.chunk, next))
    }
}

impl Inlet {
    pub fn current(&self) -> &Frames {
        &self.chunk
    }

    /// Moves on to the next chunk, if there is one yet.
    pub fn advance(&mut self) -> Result<bool, Closed> {
        let Some(next) = self.full.try_receive()? else {
            return Ok(false);
        };
        // An outlet that has ended needs no more buffers.
        let _ended = self.empty.send(mem::replace(&mut self.chunk, next));
        Ok(true)
    }
}
