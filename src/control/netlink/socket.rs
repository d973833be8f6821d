//! A netlink socket, for events, requests and dumps.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use linux_raw_sys::netlink::{nlmsgerr, nlmsghdr};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::message::{NetlinkMessage, field, messages, request};
use crate::port::packet::{instruction, set_filter, set_socket_number};

const DUMP_ATTEMPTS: usize = 7;
const EVENT_BUFFER_BYTES: usize = 32 << 20;

pub(crate) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
    /// The kernel said that a change has disturbed the last dump.
    pub was_interrupted: bool,
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The result of one read that does not wait.
pub(crate) enum Received {
    Datagram,
    Nothing,
    /// The socket overflowed, and events are missing.
    Overflow,
}

impl Netlink {
    /// A socket that hears these multicast groups; with none, one for requests.
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        Self::open_protocol(None, groups)
    }

    /// `None` stands for `NETLINK_ROUTE`.
    pub fn open_protocol(protocol: Option<net::Protocol>, groups: &[u32]) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC;
        let socket = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, protocol)?;
        let group_mask = groups.iter().map(|group| 1 << (group - 1)).sum();
        net::bind(&socket, &SocketAddrNetlink::new(0, group_mask))?;
        sockopt::set_socket_recv_buffer_size_force(&socket, EVENT_BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, EVENT_BUFFER_BYTES))?;
        Ok(Self { socket, buffer: vec![0; 256 * 1024], was_interrupted: false })
    }

    fn receive(
        &mut self,
        flags: RecvFlags,
    ) -> Result<impl Iterator<Item = NetlinkMessage<'_>>, Errno> {
        let (size, _) =
            rustix::io::retry_on_intr(|| net::recv(&self.socket, &mut self.buffer[..], flags))?;
        Ok(messages(&self.buffer[..size]))
    }

    /// Takes one datagram, without waiting.
    pub fn events(&mut self, take: impl FnMut(NetlinkMessage)) -> io::Result<Received> {
        match self.receive(RecvFlags::DONTWAIT).map(|messages| messages.for_each(take)) {
            Ok(()) => Ok(Received::Datagram),
            Err(Errno::AGAIN) => Ok(Received::Nothing),
            Err(Errno::NOBUFS) => Ok(Received::Overflow),
            Err(error) => Err(error.into()),
        }
    }

    /// No other socket of its protocol in the network namespace has this number.
    pub fn id(&self) -> io::Result<u32> {
        Ok(SocketAddrNetlink::try_from(net::getsockname(&self.socket)?)?.pid())
    }

    /// From now on it hears nothing of the changes that the socket with this id asks for.
    pub fn ignore_changes_by(&self, id: u32) -> io::Result<()> {
        // The program reads words in network order.
        let program = [
            instruction(libc::BPF_LD | libc::BPF_ABS, 0, offset_of!(nlmsghdr, nlmsg_pid) as u32),
            instruction(libc::BPF_JMP | libc::BPF_JEQ, 1, u32::from_be(id)),
            instruction(libc::BPF_RET, 0, 0),
            instruction(libc::BPF_RET, 0, u32::MAX),
        ];
        set_filter(&self.socket, &program)
    }

    /// From now on the kernel leaves out of a dump what does not match the request's header.
    pub fn filter_dumps(&self) -> io::Result<()> {
        set_socket_number(&self.socket, libc::SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK, 1)
    }

    /// Takes all that has come. Returns whether nothing was lost.
    pub fn read_all(&mut self, mut take: impl FnMut(NetlinkMessage)) -> bool {
        let mut is_complete = true;
        loop {
            match self.events(&mut take) {
                Ok(Received::Datagram) => {}
                Ok(Received::Overflow) => is_complete = false,
                Ok(Received::Nothing) => return is_complete,
                Err(_) => return false,
            }
        }
    }

    /// Asks for a change and waits for the kernel's verdict.
    pub fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
        self.ask(kind, flags, body, |_| {})
    }

    /// Asks for one thing, and waits for it.
    pub fn ask(
        &mut self,
        kind: u16,
        flags: i32,
        body: &[u8],
        mut take: impl FnMut(NetlinkMessage),
    ) -> io::Result<()> {
        self.send(&request(kind, flags | libc::NLM_F_ACK, body))?;
        while self.read_answer(&mut take)? == AnswerState::Unfinished {}
        Ok(())
    }

    /// Sends several requests, and calls `refused` with each that fails. The kernel handles them all
    /// before `send` returns, and answers only the failures.
    pub fn send_each(
        &mut self,
        requests: &[u8],
        mut refused: impl FnMut(io::Error, NetlinkMessage),
    ) -> io::Result<()> {
        if sockopt::socket_send_buffer_size(&self.socket)? < 2 * requests.len() {
            sockopt::set_socket_send_buffer_size_force(&self.socket, requests.len())
                .or_else(|_| sockopt::set_socket_send_buffer_size(&self.socket, requests.len()))?;
        }
        self.send(requests)?;
        let is_complete = self.read_all(|answer| {
            let echoed = answer.body.get(offset_of!(nlmsgerr, msg)..).unwrap_or_default();
            let request = messages(echoed).next();
            if let Some(Err(error)) = final_result(answer) {
                refused(error.into(), request.unwrap_or(answer));
            }
        });
        if is_complete { Ok(()) } else { Err(Errno::NOBUFS.into()) }
    }

    pub fn begin_dump(&mut self, kind: u16, header: &[u8]) -> io::Result<()> {
        self.was_interrupted = false;
        self.send(&request(kind, libc::NLM_F_DUMP, header))
    }

    /// Dumps everything of one kind. An interrupted dump may miss entries, so it is tried again;
    /// after the last attempt its result is returned anyway.
    pub fn dump<T>(
        &mut self,
        kind: u16,
        header: &[u8],
        mut read: impl FnMut(NetlinkMessage) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut entries = Vec::new();
        for _ in 0..DUMP_ATTEMPTS {
            entries.clear();
            self.begin_dump(kind, header)?;
            let mut take = |message: NetlinkMessage| entries.extend(read(message));
            while self.read_answer(&mut take)? == AnswerState::Unfinished {}
            if !self.was_interrupted {
                break;
            }
        }
        Ok(entries)
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        rustix::io::retry_on_intr(|| net::send(&self.socket, bytes, SendFlags::empty()))?;
        Ok(())
    }

    /// Takes the next datagram of an answer. The kernel makes each as the one before is read.
    pub fn read_answer(&mut self, mut take: impl FnMut(NetlinkMessage)) -> io::Result<AnswerState> {
        let mut end = None;
        let mut interrupted = false;
        for message in self.receive(RecvFlags::empty())? {
            interrupted |= i32::from(message.flags) & libc::NLM_F_DUMP_INTR != 0;
            match final_result(message) {
                None => take(message),
                ended => end = ended,
            }
        }
        self.was_interrupted |= interrupted;
        Ok(end.transpose()?.map_or(AnswerState::Unfinished, |()| AnswerState::Finished))
    }

    /// Moves the socket to the highest descriptor there is. A dying process releases its files from
    /// the highest down, and each packet socket takes the kernel tens of milliseconds.
    pub fn close_first(&mut self) {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let highest = limit.unwrap_or(u64::MAX).min(4096) as i32 - 1;
        if let Ok(moved) = rustix::io::fcntl_dupfd_cloexec(&self.socket, highest) {
            self.socket = moved;
        }
    }
}

#[derive(PartialEq, Eq)]
pub(crate) enum AnswerState {
    Unfinished,
    Finished,
}

/// The result in a message that ends an answer, or `None` for any other message.
fn final_result(message: NetlinkMessage) -> Option<Result<(), Errno>> {
    let ends = matches!(message.kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR);
    ends.then(|| match field::<i32>(message.body, 0) {
        code @ -4095..0 => Err(Errno::from_raw_os_error(-code)),
        _ => Ok(()),
    })
}
