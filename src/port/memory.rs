//! A port that lives in memory, so that tests can drive the whole router without a socket.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::frame::{Arrival, Frame, PortId};
use super::frames::Frames;
use super::queue::{Departure, Listening, Queues, ReceiveQueue, Refusals, SendQueue};
use super::wait::Waker;
use crate::cpu::Clock;
use crate::error::Result;
use crate::pipeline::ring::Closed;
use crate::wire::offload::Offload;

/// The frames that the forwarder has yet to receive.
struct Backlog {
    frames: Mutex<Vec<(Vec<u8>, Offload)>>,
    waker: Waker,
}

/// The other end of the link.
pub(crate) struct MemoryPeer {
    pending: Arc<Backlog>,
    /// The frames that the forwarder sent, with their offloads finished.
    pub sent: Receiver<Vec<u8>>,
    /// Those that it handed to the kernel.
    pub punted: Receiver<Vec<u8>>,
}

impl MemoryPeer {
    pub fn new() -> (Self, Queues) {
        let pending = Arc::new(Backlog { frames: Mutex::default(), waker: Waker::new().unwrap() });
        let (sent, punted) = (unbounded(), unbounded());
        let queues = Queues {
            receive: Box::new(MemoryReceiver(pending.clone())),
            send: Some(Box::new(MemorySender { sent: sent.0, punted: punted.0 })),
        };
        (Self { pending, sent: sent.1, punted: punted.1 }, queues)
    }

    /// The frames come together, and so make one burst if they fit it.
    pub fn offer(&self, frames: impl IntoIterator<Item = (Vec<u8>, Offload)>) {
        self.pending.frames.lock().unwrap().extend(frames);
        self.pending.waker.wake();
    }
}

struct MemoryReceiver(Arc<Backlog>);

impl ReceiveQueue for MemoryReceiver {
    fn receive(
        &mut self,
        port: PortId,
        frames: &mut Frames,
        limit: usize,
        _clock: &Clock,
    ) -> Result<(), Closed> {
        let mut pending = self.0.frames.lock().unwrap();
        let count = pending.len().min(limit - frames.len());
        for (bytes, offload) in pending.drain(..count) {
            frames.set_arrival(frames.len(), Arrival { offload, ..Arrival::plain(frames.taken) });
            frames.push(Frame::from_port(port, 0), &bytes);
        }
        Ok(())
    }

    fn listen(&mut self, _wanted: Listening) -> Result<()> {
        Ok(())
    }

    fn prepare_to_sleep<'a>(&'a mut self, _now: u64, wakers: &mut Vec<BorrowedFd<'a>>) -> Duration {
        self.0.waker.clear();
        wakers.push(self.0.waker.as_fd());
        if self.0.frames.lock().unwrap().is_empty() { Duration::MAX } else { Duration::ZERO }
    }
}

struct MemorySender {
    sent: Sender<Vec<u8>>,
    punted: Sender<Vec<u8>>,
}

impl SendQueue for MemorySender {
    fn enqueue(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        _: &mut Refusals,
    ) -> Result<()> {
        for position in departures.iter().map(|departure| departure.frame as usize) {
            let offload = frames.arrival(position).offload;
            // The test may have dropped its end.
            offload.finish(frames.joined(position, &mut Vec::new()), |frame| {
                _ = self.sent.send(frame.to_vec())
            });
        }
        Ok(())
    }

    fn punt(&mut self, frame: &[u8], _is_transit: bool, _now: u64) -> bool {
        // The test may have dropped its end.
        self.punted.send(frame.to_vec()).ok();
        true
    }
}
