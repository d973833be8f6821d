//! Receiving from one interface, through a memory-mapped TPACKET_V2 ring.
//!
//! V2 hands each frame over by itself. V3 waits for a block to fill, which delays a lone packet.
//!
//! Slots are sized for the MTU. The kernel queues a longer frame (an offloaded one of up to 512 KiB,
//! or one after the MTU was raised) whole on the socket, and one call fetches all those of a burst.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt;

use super::fanout;
use super::interface::Interface;
use super::sys::{FilledSlot, RECEIVE_BATCH, ReceiveRing, SlotHeader, Socket, set_filter};
use crate::cpu::{Clock, wall_nanos};
use crate::error::{Place, Result};
use crate::pipeline::ring::Closed;
use crate::port::frame::{Arrival, Frame, PacketType, PortId};
use crate::port::frames::Frames;
use crate::port::queue::{Listening, ReceiveQueue};
use crate::port::shared::Slots;
use crate::wire::ethernet::{self, MacPair, VLAN_TAG};

/// A slot for offloaded packets holds 64 KiB, their headers and a tag.
const LARGE_SLOT: usize = 65_536 + 192;
/// A ring of larger slots has fewer than were asked for.
const MAX_BYTES_PER_FRAME: usize = 4096;
/// For the slot's header, the offload header, and the Ethernet header with tags.
const SLOT_OVERHEAD: usize = 128;
const QUEUE_BYTES: usize = 16 << 20;
/// With less than this for long frames, as in a user namespace, every slot is made large instead.
const ENOUGH_QUEUE_BYTES: usize = 4 << 20;

pub(super) struct PacketReceiver {
    ring: Arc<ReceiveRing>,
    next: usize,
    is_tun: bool,
    /// For the long frames of a burst: where each goes in the buffer, and its place in the burst.
    queued_parts: Vec<Range<usize>>,
    queued_frames: Vec<usize>,
}

pub(crate) const fn instruction(code: u32, jump_if_false: u8, value: u32) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: 0, jf: jump_if_false, k: value }
}

const REFUSE_ALL: [libc::sock_filter; 1] = [instruction(libc::BPF_RET, 0, 0)];
/// Unlike `PACKET_IGNORE_OUTGOING`, a filter also works inside a fanout group on every kernel.
const REFUSE_OUTGOING: [libc::sock_filter; 4] = [
    instruction(libc::BPF_LD | libc::BPF_ABS, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
    instruction(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::PACKET_OUTGOING as u32),
    instruction(libc::BPF_RET, 0, 0),
    instruction(libc::BPF_RET, 0, u32::MAX),
];
const ONLY_NEWIP: [libc::sock_filter; 7] = [
    instruction(libc::BPF_LD | libc::BPF_ABS, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL) as u32),
    instruction(libc::BPF_JMP | libc::BPF_JEQ, 4, ethernet::NEWIP as u32),
    REFUSE_OUTGOING[0],
    REFUSE_OUTGOING[1],
    REFUSE_OUTGOING[2],
    REFUSE_OUTGOING[3],
    REFUSE_ALL[0],
];

impl PacketReceiver {
    /// Receivers that share the interface's frames by flow. They take none until told to listen.
    pub fn open_group(interface: &Interface, count: usize, frames: usize) -> Result<Vec<Self>> {
        let mut group = None;
        let open = |_| {
            let opened = Self::open(Socket::open()?, interface, frames).and_then(|receiver| {
                if count > 1 {
                    group = Some(receiver.join(group)?);
                }
                Ok(receiver)
            });
            opened.at(format_args!("cannot receive from {}", interface.name))
        };
        (0..count).map(open).collect()
    }

    fn open(socket: Socket, interface: &Interface, frames: usize) -> io::Result<Self> {
        sockopt::set_socket_recv_buffer_size_force(&socket, QUEUE_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, QUEUE_BYTES))?;
        let slot_bytes = match sockopt::socket_recv_buffer_size(&socket)? {
            ENOUGH_QUEUE_BYTES.. => (interface.mtu as usize + SLOT_OVERHEAD).min(LARGE_SLOT),
            _ => LARGE_SLOT,
        };
        socket.set(libc::PACKET_COPY_THRESH, 1)?;
        set_filter(&socket, &REFUSE_ALL)?;
        let slots = (frames * MAX_BYTES_PER_FRAME).div_ceil(slot_bytes).min(frames);
        let ring = ReceiveRing::new(socket, slot_bytes, slots)?;
        ring.socket.bind(interface.index, libc::ETH_P_ALL as u16)?;
        Ok(Self {
            ring: Arc::new(ring),
            next: 0,
            is_tun: interface.is_tun,
            queued_parts: Vec::with_capacity(RECEIVE_BATCH),
            queued_frames: Vec::with_capacity(RECEIVE_BATCH),
        })
    }

    /// Joins a fanout group, or starts one under an id that the kernel chooses. Returns the id.
    fn join(&self, group: Option<u16>) -> io::Result<u16> {
        let socket = &self.ring.socket;
        let unique = if group.is_none() { libc::PACKET_FANOUT_FLAG_UNIQUEID } else { 0 };
        let join = |flags: u32| {
            let mode = libc::PACKET_FANOUT_CBPF | unique | flags;
            socket.set(libc::PACKET_FANOUT, mode << 16 | u32::from(group.unwrap_or(0)))
        };
        // The flag, from Linux 6.2 on, spares the kernel a clone of each frame that we send.
        join(libc::PACKET_FANOUT_FLAG_IGNORE_OUTGOING).or_else(|_| join(0))?;
        if group.is_none() {
            socket.set_fanout(&fanout::program())?;
        }
        socket.get::<u32>(libc::PACKET_FANOUT).map(|id| id as u16)
    }

    fn fetch_queued(&mut self, frames: &mut Frames) {
        // The first call may only report that the link went down earlier.
        let mut fetch = || self.ring.socket.receive_many(&mut frames.buffer, &self.queued_parts);
        let whole = fetch().or_else(|_| fetch()).unwrap_or_default();
        for ((part, position), whole) in
            self.queued_parts.drain(..).zip(self.queued_frames.drain(..)).zip(whole)
        {
            let frame = &mut frames.frames[position];
            let tag = frame.len as usize - part.len();
            place_tag(&mut frames.buffer, part.start - tag, tag);
            frame.wire_len += u32::from(!whole);
        }
    }
}

impl ReceiveQueue for PacketReceiver {
    fn listen(&mut self, wanted: Listening) -> Result<()> {
        // Like the fanout flag, this only saves work, so an old kernel may refuse it.
        self.ring.socket.set(libc::PACKET_IGNORE_OUTGOING, 1).ok();
        let filter: &[_] = match wanted {
            Listening::Off => &REFUSE_ALL,
            Listening::NewIp => &ONLY_NEWIP,
            Listening::All => &REFUSE_OUTGOING,
        };
        set_filter(&self.ring.socket, filter).at("cannot set a socket filter")
    }

    fn take_drops(&mut self) -> u64 {
        let statistics = self.ring.socket.get::<[u32; 2]>(libc::PACKET_STATISTICS);
        statistics.map_or(0, |[_, drops]| drops.into())
    }

    fn prepare_to_sleep<'a>(&'a mut self, _now: u64, wakers: &mut Vec<BorrowedFd<'a>>) -> Duration {
        // A link that goes down leaves an error on the socket, which would end every sleep at once.
        // Reading the error clears it.
        sockopt::socket_error(&self.ring.socket).ok();
        wakers.push(self.ring.socket.as_fd());
        Duration::MAX
    }

    /// Each frame has any VLAN tag back in its place. One that could not be had whole has a
    /// `wire_len` above its length.
    fn receive(
        &mut self,
        port: PortId,
        frames: &mut Frames,
        limit: usize,
        clock: &Clock,
    ) -> Result<(), Closed> {
        if frames.len() >= limit || self.ring.filled(self.next).is_none() {
            return Ok(());
        }
        let (first, first_slot) = (frames.len(), self.next);
        // A slot on loan still looks filled, so no receive may go round the ring.
        let limit = limit.min(first + self.ring.len());
        let clock_start = wall_nanos().wrapping_sub(clock.nanos());
        frames.begin_loan(self.ring.clone());
        while frames.len() < limit && self.queued_parts.len() < RECEIVE_BATCH && !frames.is_full() {
            let Some(slot) = self.ring.filled(self.next) else { break };
            let FilledSlot { status, header, mut offload, bytes, offset } = slot;
            let time = u64::from(header.seconds) * 1_000_000_000 + u64::from(header.nanoseconds);
            // This is what the frame lacks: a tag that the kernel took off, or a whole header.
            let tag = match status & libc::TP_STATUS_VLAN_VALID {
                _ if self.is_tun => ethernet::HEADER,
                0 => 0,
                _ => VLAN_TAG,
            };
            let mut frame = Frame::new(time, header.len + tag as u32);
            frame.port = port;
            let queued = status & libc::TP_STATUS_COPY != 0;
            let is_ready =
                tag == 0 && !offload.is_segmented() && bytes.len() == header.len as usize;
            let lend = |frames: &mut Frames| {
                u32::try_from(offset).map_or(0, |offset| {
                    frames.push_lent(0, [&[offset], &[header.len]], |_, _| frame)
                })
            };
            if !is_ready || lend(frames) == 0 {
                let len = if queued { header.len as usize } else { bytes.len() };
                let room = frames.push_room(frame, tag + len);
                bytes.read(0, &mut frames.buffer[room.start + tag..][..bytes.len()]);
                restore_header(status, &header, tag, &mut frames.buffer[room.clone()]);
                offload.shift(tag as u16);
                if queued {
                    self.queued_parts.push(room.start + tag..room.end);
                    self.queued_frames.push(frames.len() - 1);
                } else {
                    place_tag(&mut frames.buffer, room.start, tag);
                }
            }
            let packet_type = Some(match header.packet_type {
                libc::PACKET_HOST => PacketType::Host,
                libc::PACKET_BROADCAST => PacketType::Broadcast,
                libc::PACKET_MULTICAST => PacketType::Multicast,
                _ => PacketType::OtherHost,
            });
            let since = time.wrapping_sub(clock_start);
            frames.set_arrival(frames.len() - 1, Arrival { since, offload, packet_type });
            self.next = if self.next + 1 == self.ring.len() { 0 } else { self.next + 1 };
        }
        if !self.queued_parts.is_empty() {
            self.fetch_queued(frames);
        }
        frames
            .finish_loan(Slots { ring: 0, numbers: first_slot..first_slot + frames.len() - first });
        let received = frames.frames.iter_mut().zip(&mut frames.arrivals).skip(first);
        for (frame, arrival) in
            received.filter(|(frame, arrival)| arrival.offload.is_segmented() && frame.is_whole())
        {
            let left_over = arrival.offload.normalise(frame.bytes_mut(&mut frames.buffer));
            frame.skip(left_over);
        }
        Ok(())
    }
}

/// Fills the first `missing` bytes of a frame. A VLAN tag is parked there until the rest has come.
fn restore_header(status: u32, header: &SlotHeader, missing: usize, frame: &mut [u8]) {
    if missing == ethernet::HEADER {
        let is_ipv6 = frame.get(missing).is_some_and(|first| first >> 4 == 6);
        let kind = if is_ipv6 { ethernet::IPV6 } else { ethernet::IPV4 };
        let (macs, rest) = frame.split_at_mut(size_of::<MacPair>());
        macs.fill(0);
        rest[..2].copy_from_slice(&kind.to_be_bytes());
    } else if missing == VLAN_TAG {
        let known = status & libc::TP_STATUS_VLAN_TPID_VALID != 0;
        let fields = [if known { header.vlan_tpid } else { 0x8100 }, header.vlan_tci];
        frame[..missing].copy_from_slice(fields.map(u16::to_be_bytes).as_flattened());
    }
}

/// Moves the `tag` bytes at `start` to behind the MAC addresses that follow them.
fn place_tag(buffer: &mut [u8], start: usize, tag: usize) {
    if tag == VLAN_TAG {
        buffer[start..][..tag + size_of::<MacPair>()].rotate_left(tag);
    }
}
