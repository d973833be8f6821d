//! Linux interfaces as ports, through AF_PACKET sockets.

mod fanout;
mod interface;
mod receive;
mod send;
#[allow(unsafe_code)]
mod sys;
mod tun;

pub(crate) use interface::{Interface, missing_capability};
pub(crate) use receive::instruction;
pub(crate) use sys::{set_filter, set_socket_number};

use super::queue::{Queues, SendQueue};
use crate::error::Result;

/// The frames that a receive ring holds, unless there are many ports or a flag says otherwise.
pub(crate) const RING_FRAMES: usize = 4096;

/// Queues for each worker, which share the interface's frames by flow.
pub(crate) fn open(
    interface: &Interface,
    workers: usize,
    ring_frames: usize,
) -> Result<Vec<Queues>> {
    let pair = |receiver| {
        let sender = send::PacketSender::open(interface)?;
        let send: Box<dyn SendQueue> =
            if interface.is_tun { Box::new(tun::TunSender::new(sender)) } else { Box::new(sender) };
        Ok(Queues { receive: Box::new(receiver), send: Some(send) })
    };
    let receivers = receive::PacketReceiver::open_group(interface, workers, ring_frames)?;
    receivers.into_iter().map(pair).collect()
}
