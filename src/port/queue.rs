//! The two traits that every kind of port meets. Each worker has its own queues on each port.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::frame::{Frame, PortId};
use super::frames::Frames;
use crate::cpu::Clock;
use crate::error::Result;
use crate::pipeline::ring::Closed;
use crate::wire::DropReason;

/// Which frames a queue takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listening {
    Off,
    /// Only New IP is needed, since the kernel forwards all else. A queue may still give more.
    NewIp,
    All,
}

pub(crate) trait ReceiveQueue: Send {
    /// Appends waiting frames, marked with `port`, until there are `limit` or `frames` is full.
    /// Only a queue that will never have another frame is `Closed`.
    fn receive(
        &mut self,
        port: PortId,
        frames: &mut Frames,
        limit: usize,
        clock: &Clock,
    ) -> Result<(), Closed>;

    /// Frames that were already taken can still be received.
    fn listen(&mut self, wanted: Listening) -> Result<()>;

    /// The frames lost to a full ring since the last call.
    fn take_drops(&mut self) -> u64 {
        0
    }

    /// How many frames it holds, for a queue whose sender drops the rest without our knowing.
    fn capacity(&self) -> Option<usize> {
        None
    }

    /// Adds what becomes readable when a frame comes, and returns how long the worker may sleep.
    fn prepare_to_sleep<'a>(&'a mut self, now: u64, wakers: &mut Vec<BorrowedFd<'a>>) -> Duration;
}

/// A frame that is to leave, by its position in the burst.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Departure {
    pub frame: u32,
    pub port: PortId,
}

/// The positions of the frames that could not be sent, each with the reason.
pub(crate) type Refusals = Vec<(u32, DropReason)>;

pub(crate) trait SendQueue: Send {
    /// Takes frames in the order given, finishing any offloads that the port cannot pass on. They
    /// may not be noticed before [`SendQueue::flush`].
    fn enqueue(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()>;

    /// The waits of several queues overlap if all are flushed after all have their frames.
    fn flush(&mut self) {}

    fn send(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()> {
        self.enqueue(frames, departures, refusals).map(|()| self.flush())
    }

    /// How many of `wanted` frames would find room now, as far as it can tell beforehand.
    fn room(&mut self, wanted: usize) -> usize {
        wanted
    }

    /// From now on, frames go straight to the driver, if there is one.
    fn bypass_qdisc(&mut self) -> Result<()> {
        Ok(())
    }

    /// Hands the kernel a frame that came by this port, unless it has seen the frame by itself.
    /// `is_transit` if the kernel may have to forward it. Returns false if the frame is over a limit.
    fn punt(&mut self, _frame: &[u8], _is_transit: bool, _now: u64) -> bool {
        true
    }

    /// Sends the kernel's own frames, unless it can send them by itself.
    fn relay(&mut self) {}
}

/// One worker's queues on one port.
pub(crate) struct Queues {
    pub receive: Box<dyn ReceiveQueue>,
    /// Without one, frames are counted as sent and discarded.
    pub send: Option<Box<dyn SendQueue>>,
}

impl Queues {
    /// Sends a frame that we made.
    pub fn send_one(&mut self, frame: &[u8]) {
        let mut frames = Frames::default();
        frames.push(Frame::default(), frame);
        if let Some(queue) = &mut self.send {
            // A frame that the port refuses is lost, as on any link.
            queue.send(&frames, &[Departure { frame: 0, port: 0 }], &mut Vec::new()).ok();
        }
    }
}
