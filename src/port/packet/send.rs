//! Sending to one interface, many frames to a system call.
//!
//! Each frame is the kernel's own once it is sent, so one that a shaper holds back blocks no other.

use std::io;

use rustix::net::sockopt;

use super::interface::Interface;
use super::sys::{SEND_BATCH, Socket};
use crate::error::{Place, Result};
use crate::port::frames::Frames;
use crate::port::queue::{Departure, Refusals, SendQueue};
use crate::port::shared::SharedBytes;
use crate::wire::DropReason;
use crate::wire::offload::Offload;

/// A socket is charged for its frames while they are queued. Only the queue should set a limit.
const SEND_BUFFER_BYTES: usize = 1 << 30;
/// Where the kernel grants less, as in a user namespace, further sockets make up for it.
const MAX_SOCKETS: usize = 64;
/// Up to this size, copying a frame behind its offload header is quicker than naming two pieces.
const JOINED_BYTES: usize = 256;

pub(super) struct PacketSender {
    interface: u32,
    /// The first is the one in use.
    sockets: Vec<Socket>,
    /// The offload headers of a batch, each followed by its frame if that is short.
    joined: Vec<u8>,
}

fn open_socket(interface: u32) -> Result<Socket> {
    let socket = Socket::open()?;
    // A smaller buffer only means that more sockets are opened.
    sockopt::set_socket_send_buffer_size_force(&socket, SEND_BUFFER_BYTES)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER_BYTES))
        .ok();
    let bound = socket.set(libc::PACKET_VNET_HDR, 1).and_then(|()| socket.bind(interface, 0));
    bound.map(|()| socket).at("a packet socket")
}

impl PacketSender {
    pub fn open(interface: &Interface) -> Result<Self> {
        let socket =
            open_socket(interface.index).at(format_args!("cannot send to {}", interface.name))?;
        Ok(Self { interface: interface.index, sockets: vec![socket], joined: Vec::new() })
    }

    /// After a refusal: if the socket was the cause, moves on to one with room and returns true.
    #[cold]
    fn make_room(&mut self) -> bool {
        if !self.sockets[0].is_nearly_full() {
            return false;
        }
        if self.sockets.iter().all(Socket::is_nearly_full) && self.sockets.len() < MAX_SOCKETS {
            self.sockets.extend(open_socket(self.interface));
        }
        let free = self.sockets.iter().position(|socket| !socket.is_nearly_full());
        free.inspect(|&free| self.sockets.swap(0, free)).is_some()
    }

    /// Returns how many frames went before the first that the kernel refused.
    fn send_batch<'f>(
        &mut self,
        frames: impl Iterator<Item = (Offload, &'f [u8], SharedBytes<'f>)>,
    ) -> io::Result<usize> {
        let mut places = [(0, 0, SharedBytes::default()); SEND_BATCH];
        let mut count = 0;
        self.joined.clear();
        for (place, (offload, head, tail)) in places.iter_mut().zip(frames) {
            let start = self.joined.len();
            let len = head.len() + tail.len();
            self.joined.extend_from_slice(bytemuck::bytes_of(&offload.for_sending(len)));
            let (copied, rest) = match tail.is_empty() && len > JOINED_BYTES {
                true => (&[][..], head.into()),
                false => (head, tail),
            };
            self.joined.extend_from_slice(copied);
            *place = (start, self.joined.len(), rest);
            count += 1;
        }
        self.sockets[0].send_many(
            places[..count]
                .iter()
                .map(|&(start, end, rest)| [self.joined[start..end].into(), rest]),
        )
    }

    /// Returns whether it went.
    pub fn send_one(&mut self, offload: Offload, [head, tail]: [&[u8]; 2]) -> bool {
        let frame = (offload, head, tail.into());
        let send = |sender: &mut Self| sender.send_batch([frame].into_iter()).is_ok();
        send(self) || (self.make_room() && send(self))
    }

    /// Returns whether all its parts went.
    #[inline(never)]
    fn send_repacked(&mut self, offload: Offload, frame: &[u8]) -> bool {
        let mut all_went = true;
        offload.repack(frame, |offload, pieces| all_went &= self.send_one(offload, pieces));
        all_went
    }
}

impl SendQueue for PacketSender {
    fn bypass_qdisc(&mut self) -> Result<()> {
        let bypass = |socket: &Socket| socket.set(libc::PACKET_QDISC_BYPASS, 1);
        self.sockets.iter().try_for_each(bypass).at("cannot bypass the qdisc")
    }

    fn enqueue(
        &mut self,
        frames: &Frames,
        mut departures: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()> {
        let parts = |departure: &Departure| {
            let position = departure.frame as usize;
            let (head, payload) = frames.pieces(position);
            (frames.arrival(position).offload, head, payload)
        };
        while let Some(first) = departures.first() {
            let batch = departures.iter().take(SEND_BATCH).map(parts);
            // A frame that stands for several segments has no payload on loan.
            let count =
                batch.clone().take_while(|(offload, frame, _)| offload.is_sendable(frame)).count();
            let (sent, refused) = if count == 0 {
                let (offload, frame, _) = parts(first);
                if self.send_repacked(offload, frame) { (1, false) } else { (0, true) }
            } else {
                let sent = self.send_batch(batch.take(count)).unwrap_or(0);
                (sent, sent < count && !self.make_room())
            };
            departures = &departures[sent..];
            if refused && let Some(departure) = departures.split_off_first() {
                refusals.push((departure.frame, DropReason::SendFailed));
            }
        }
        Ok(())
    }
}
