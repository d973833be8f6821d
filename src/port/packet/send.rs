//! Sending to one interface: frames gather in the ring, and one system call sends them all.
//!
//! The kernel stops at the first slot that it cannot send and stays there, so slots are filled
//! strictly in order, and a refused frame is taken out of the way.

use rustix::net::sockopt;

use super::sys::{Direction, Ring, SlotHeader, Socket};
use super::{Interface, LARGE_SLOT};
use crate::error::{Place, Result};
use crate::wire::offload::Offload;

const SLOTS: usize = 256;
const SEND_BUFFER_BYTES: usize = 16 << 20;
/// After this many refusals in one flush the link is taken to be failing, and the rest are dropped.
const MAX_REFUSALS: usize = 8;

/// Each frame has a `T`, which comes back with the news of whether it was sent.
pub(crate) struct Transmitter<T> {
    ring: Ring,
    /// The slot at which the kernel will go on.
    head: usize,
    tickets: Vec<T>,
}

impl<T> Transmitter<T> {
    pub fn open(interface: &Interface) -> Result<Self> {
        let socket = Socket::open()?;
        let _best_effort = sockopt::set_socket_send_buffer_size_force(&socket, SEND_BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER_BYTES));
        let ring = Ring::new(socket, Direction::Send, LARGE_SLOT, SLOTS)
            .and_then(|ring| ring.socket.bind(interface.index, 0).map(|()| ring))
            .at(format_args!("cannot send to {}", interface.name))?;
        Ok(Self { tickets: Vec::with_capacity(ring.len()), ring, head: 0 })
    }

    fn slot(&self, position: usize) -> usize {
        let slot = self.head + position;
        if slot >= self.ring.len() { slot - self.ring.len() } else { slot }
    }

    /// Queues the frame made of `parts`, first flushing if the ring is full.
    pub fn queue(
        &mut self,
        offload: Offload,
        parts: &[&[u8]],
        ticket: T,
        mut report: impl FnMut(T, bool),
    ) {
        if self.tickets.len() == self.ring.len() {
            self.flush(&mut report);
        }
        let (slot, len) =
            (self.slot(self.tickets.len()), parts.iter().map(|part| part.len()).sum());
        let (offload, size) = (offload.for_sending(len), size_of::<Offload>() + len);
        let Some(contents) =
            self.ring.contents(slot).filter(|room| SlotHeader::SEND_DATA + size <= room.len())
        else {
            return report(ticket, false);
        };
        contents[..4].copy_from_slice(&(size as u32).to_ne_bytes());
        let mut at = SlotHeader::SEND_DATA;
        for part in [bytemuck::bytes_of(&offload)].iter().chain(parts) {
            contents[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        self.ring.set_status(slot, libc::TP_STATUS_SEND_REQUEST);
        self.tickets.push(ticket);
    }

    /// Sends what is queued, and reports on each frame in order.
    pub fn flush(&mut self, mut report: impl FnMut(T, bool)) {
        const UNSENT: u32 = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_WRONG_FORMAT;
        let mut refusals = 0;
        while !self.tickets.is_empty() {
            self.ring.send();
            let queued = self.tickets.len();
            let sent =
                (0..queued).take_while(|&n| self.ring.status(self.slot(n)) & UNSENT == 0).count();
            self.head = self.slot(sent);
            self.tickets.drain(..sent).for_each(|ticket| report(ticket, true));
            if sent < queued {
                refusals += 1;
                let dropped = if refusals < MAX_REFUSALS { 1 } else { queued - sent };
                self.close_up(dropped);
                self.tickets.drain(..dropped).for_each(|ticket| report(ticket, false));
            }
        }
    }

    /// Moves the queued frames forward over the first `dropped` of them.
    fn close_up(&mut self, dropped: usize) {
        let mut moved = Vec::new();
        for position in 0..self.tickets.len() {
            let mut status = libc::TP_STATUS_AVAILABLE;
            if position + dropped < self.tickets.len() {
                if let Some(from) = self.ring.contents(self.slot(position + dropped)) {
                    let size = bytemuck::pod_read_unaligned::<u32>(&from[..4]) as usize;
                    from[..SlotHeader::SEND_DATA + size].clone_into(&mut moved);
                }
                if let Some(to) = self.ring.contents(self.slot(position)) {
                    to[..moved.len()].copy_from_slice(&moved);
                }
                status = libc::TP_STATUS_SEND_REQUEST;
            }
            self.ring.set_status(self.slot(position), status);
        }
    }
}
