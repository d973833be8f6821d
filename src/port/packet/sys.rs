//! The system calls and shared memory of a packet socket, behind a safe interface.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc;

use bytemuck::{Pod, Zeroable};
use libc::c_int;
use memmap2::{MmapOptions, MmapRaw};
use rustix::net::{AddressFamily, SocketFlags, SocketType};

use super::interface::missing_capability;
use crate::cpu::spawn;
use crate::error::Result;
use crate::port::shared::{Lender, SharedBuffer, SharedBytes, Slots};
use crate::wire::offload::Offload;

/// How many whole packets one call of [`Socket::receive_many`] takes.
pub(super) const RECEIVE_BATCH: usize = 16;
/// How many frames one call of [`Socket::send_many`] takes.
pub(super) const SEND_BATCH: usize = 64;
const BLOCK_BYTES: usize = 1 << 18;
const STATUS_BYTES: usize = size_of::<u32>();

fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn set_option<T>(socket: BorrowedFd, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let value = std::ptr::from_ref(value).cast();
    let size = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `size` bytes at `value`, which is a live `T`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, size) }).map(drop)
}

fn set_program(
    socket: BorrowedFd,
    level: c_int,
    option: c_int,
    program: &[libc::sock_filter],
) -> io::Result<()> {
    // The kernel only reads the program, and has copied it when the call returns.
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
    set_option(socket, level, option, &program)
}

/// Gives a socket of any kind a classic BPF program that chooses what it receives.
pub(crate) fn set_filter(socket: impl AsFd, program: &[libc::sock_filter]) -> io::Result<()> {
    set_program(socket.as_fd(), libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, program)
}

/// Sets one of the numbers that sockets of any kind have, such as `SO_MARK`.
pub(crate) fn set_socket_number(
    socket: impl AsFd,
    level: c_int,
    option: c_int,
    value: u32,
) -> io::Result<()> {
    set_option(socket.as_fd(), level, option, &value)
}

/// The second field is dropped last, and lets another thread do the slow part of closing.
pub(super) struct Socket(OwnedFd, Option<mpsc::Sender<()>>);

/// Closing a packet socket waits for every core to leave the network stack, which takes tens of
/// milliseconds. Only the last descriptor does so, and a thread of its own gets that one.
impl Drop for Socket {
    fn drop(&mut self) {
        let last = self.0.try_clone();
        let (closed, wait) = mpsc::channel();
        self.1 = Some(closed);
        // Without a thread, the socket is closed here.
        spawn("close", move || {
            // Nothing is sent: this returns when the sender is dropped, after our descriptor.
            wait.recv().ok();
            drop(last);
            Ok(())
        })
        .ok();
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Socket {
    /// With protocol 0, so that it receives nothing until it is bound.
    pub fn open() -> Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        rustix::net::socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)
            .map(|socket| Self(socket, None))
            .map_err(|error| {
                missing_capability("open a packet socket", "CAP_NET_RAW", &error.into())
            })
    }

    /// Only for options whose value holds no pointer.
    pub fn set<T: Pod>(&self, option: c_int, value: T) -> io::Result<()> {
        set_option(self.as_fd(), libc::SOL_PACKET, option, &value)
    }

    pub fn get<T: Pod>(&self, option: c_int) -> io::Result<T> {
        let mut value = T::zeroed();
        let mut size = size_of::<T>() as libc::socklen_t;
        let place = std::ptr::from_mut(&mut value).cast();
        // SAFETY: the kernel writes at most `size` bytes at `place`, and any bytes are a `Pod`.
        checked(unsafe {
            libc::getsockopt(self.0.as_raw_fd(), libc::SOL_PACKET, option, place, &mut size)
        })?;
        Ok(value)
    }

    /// Sets what chooses among the sockets of this one's fanout group.
    pub fn set_fanout(&self, program: &[libc::sock_filter]) -> io::Result<()> {
        set_program(self.as_fd(), libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, program)
    }

    pub fn bind(&self, interface: u32, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: interface as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `size` bytes of a live `sockaddr_ll`.
        checked(unsafe {
            libc::bind(self.0.as_raw_fd(), std::ptr::from_ref(&address).cast(), size)
        })
        .map(drop)
    }

    /// Reads the next queued packets into these parts of `buffer`, and says which filled theirs exactly.
    pub fn receive_many(
        &self,
        buffer: &mut [u8],
        parts: &[Range<usize>],
    ) -> io::Result<[bool; RECEIVE_BATCH]> {
        let mut offload = [0u8; size_of::<Offload>()];
        let header = libc::iovec { iov_base: offload.as_mut_ptr().cast(), iov_len: offload.len() };
        let mut vectors = [[header; 2]; RECEIVE_BATCH];
        // SAFETY: an `mmsghdr` is integers and pointers, for which zero is valid.
        let mut messages: [libc::mmsghdr; RECEIVE_BATCH] = unsafe { std::mem::zeroed() };
        let start = buffer.as_mut_ptr();
        let size = buffer.len();
        let mut count = 0;
        for ((part, vector), message) in parts.iter().zip(&mut vectors).zip(&mut messages) {
            let len = part.end.min(size).saturating_sub(part.start);
            vector[1] =
                libc::iovec { iov_base: start.wrapping_add(part.start).cast(), iov_len: len };
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (vector.as_mut_ptr(), 2);
            count += 1;
        }
        let socket = self.0.as_raw_fd();
        let flags = libc::MSG_TRUNC as _;
        // SAFETY: each of the first `count` messages points at its own pair of vectors, and those at
        // `offload` or inside `buffer`. All are borrowed mutably for the length of the call.
        checked(unsafe {
            libc::recvmmsg(socket, messages.as_mut_ptr(), count, flags, std::ptr::null_mut())
        })?;
        Ok(std::array::from_fn(|n| {
            parts
                .get(n)
                .is_some_and(|part| messages[n].msg_len as usize == offload.len() + part.len())
        }))
    }

    /// Whether the frames that the kernel still holds take most of what the socket may have.
    pub fn is_nearly_full(&self) -> bool {
        let mut held: c_int = 0;
        // SAFETY: the kernel writes one `int`. For a socket, this request is `SIOCOUTQ`.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TIOCOUTQ, &raw mut held) };
        rustix::net::sockopt::socket_send_buffer_size(self)
            .is_ok_and(|most| held as usize > most / 4 * 3)
    }

    /// Sends messages that are each in two pieces, and returns how many the kernel took.
    pub fn send_many<'a>(
        &self,
        pieces: impl Iterator<Item = [SharedBytes<'a>; 2]>,
    ) -> io::Result<usize> {
        // The kernel only reads what these point at.
        let vector_of = |bytes: SharedBytes| libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let mut vectors = [[vector_of(SharedBytes::default()); 2]; SEND_BATCH];
        // SAFETY: an `mmsghdr` is integers and pointers, for which zero is valid.
        let mut messages: [libc::mmsghdr; SEND_BATCH] = unsafe { std::mem::zeroed() };
        let mut count = 0;
        for ((vector, message), pieces) in vectors.iter_mut().zip(&mut messages).zip(pieces) {
            *vector = pieces.map(vector_of);
            message.msg_hdr.msg_iov = vector.as_mut_ptr();
            message.msg_hdr.msg_iovlen = if pieces[1].is_empty() { 1 } else { 2 };
            count += 1;
        }
        // SAFETY: each of the first `count` messages points at its own pair of vectors, and those at
        // bytes that outlive the call.
        let sent = unsafe { libc::sendmmsg(self.0.as_raw_fd(), messages.as_mut_ptr(), count, 0) };
        checked(sent).map(|sent| sent as usize)
    }
}

/// A socket and its receive ring. Each slot starts with a status word that says whose turn it is.
pub(super) struct ReceiveRing {
    /// It holds the socket open, so it must go first.
    map: MmapRaw,
    pub socket: Socket,
    slot_bytes: usize,
    offsets: Vec<usize>,
}

impl ReceiveRing {
    /// A ring of at least `slots` slots, in which each frame has an [`Offload`] before it.
    pub fn new(socket: Socket, slot_bytes: usize, slots: usize) -> io::Result<Self> {
        let slot_bytes = slot_bytes.clamp(128, BLOCK_BYTES).next_multiple_of(64);
        let per_block = BLOCK_BYTES / slot_bytes;
        let blocks = slots.div_ceil(per_block);
        socket.set(libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as c_int)?;
        socket.set(libc::PACKET_VNET_HDR, 1)?;
        let request = [BLOCK_BYTES, blocks, slot_bytes, blocks * per_block].map(|n| n as u32);
        socket.set(libc::PACKET_RX_RING, request)?;
        let map = MmapOptions::new().len(blocks * BLOCK_BYTES).map_raw(socket.0.as_raw_fd())?;
        let offsets = (0..blocks * per_block)
            .map(|n| n / per_block * BLOCK_BYTES + n % per_block * slot_bytes);
        Ok(Self { socket, map, slot_bytes, offsets: offsets.collect() })
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    fn status_word(&self, slot: usize) -> &AtomicU32 {
        // SAFETY: the offset is that of a slot, so inside the mapping and aligned to 64. The word
        // is only ever used atomically, here and by the kernel.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(self.offsets[slot]).cast()) }
    }

    /// A slot that the kernel has filled.
    pub fn filled(&self, slot: usize) -> Option<FilledSlot<'_>> {
        // This pairs with the kernel's barrier before it hands a slot over.
        let status = self.status_word(slot).load(Ordering::Acquire);
        if status & libc::TP_STATUS_USER == 0 {
            return None;
        }
        let contents = self.region(0).part(self.offsets[slot], self.slot_bytes)?;
        let mut header = SlotHeader::zeroed();
        contents.read(STATUS_BYTES, bytemuck::bytes_of_mut(&mut header))?;
        let start = usize::from(header.mac);
        let mut offload = Offload::NONE;
        contents
            .read(start.wrapping_sub(size_of::<Offload>()), bytemuck::bytes_of_mut(&mut offload));
        let bytes = contents.skip(start).up_to(header.snap_len as usize);
        Some(FilledSlot { status, header, offload, bytes, offset: self.offsets[slot] + start })
    }
}

impl Lender for ReceiveRing {
    fn region(&self, _number: usize) -> SharedBytes<'_> {
        // SAFETY: the mapping lives as long as `self`, and only its status words are referred to.
        *unsafe { SharedBuffer::new(self.map.as_mut_ptr(), self.map.len()) }
    }

    fn take_back(&self, slots: Slots) {
        for slot in slots.numbers {
            self.status_word(slot % self.len()).store(libc::TP_STATUS_KERNEL, Ordering::Release);
        }
    }
}

pub(super) struct FilledSlot<'a> {
    pub status: u32,
    pub header: SlotHeader,
    pub offload: Offload,
    /// As much of the frame as the slot holds, and where that is in the ring.
    pub bytes: SharedBytes<'a>,
    pub offset: usize,
}

/// `tpacket2_hdr` and the `sockaddr_ll` that follows it, without the status word.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct SlotHeader {
    pub len: u32,
    snap_len: u32,
    mac: u16,
    _network: u16,
    pub seconds: u32,
    pub nanoseconds: u32,
    pub vlan_tci: u16,
    pub vlan_tpid: u16,
    _padding_and_address: [u8; 14],
    pub packet_type: u8,
    _hardware_address: [u8; 9],
}

const _: () = assert!(STATUS_BYTES + size_of::<SlotHeader>() == libc::TPACKET2_HDRLEN);
