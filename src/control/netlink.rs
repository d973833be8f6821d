//! The framing of netlink: sockets, messages and attributes.
//!
//! It is done here and not by a crate because those decode whole messages, and lose one that has
//! an attribute newer than they are, or that describes a next-hop object.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use bytemuck::Pod;
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::headers::{nlattr, nlmsghdr};
use crate::port::packet::{instruction, set_filter, set_socket_number};

const HEADER: usize = 16;
const DUMP_ATTEMPTS: usize = 7;
const EVENT_BUFFER_BYTES: usize = 32 << 20;

/// The value at `offset`, or zero if the bytes end before it does.
pub(super) fn field<T: Pod>(bytes: &[u8], offset: usize) -> T {
    bytes.get(offset..offset + size_of::<T>()).map_or(T::zeroed(), bytemuck::pod_read_unaligned)
}

/// Cuts `bytes` into records that start with their own length and are padded to four bytes.
pub(super) fn records(
    mut bytes: &[u8],
    header: usize,
    len: fn(&[u8]) -> usize,
) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..len(bytes)).filter(|record| record.len() >= header)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

#[derive(Clone, Copy)]
pub(super) struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// Those that follow a fixed header of this size.
    pub fn after(header: usize, body: &'a [u8]) -> Self {
        Self(body.get(header..).unwrap_or_default())
    }

    /// Each with its kind.
    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        let all = records(self.0, nlattr::SIZE, |bytes| field::<u16>(bytes, nlattr::LENGTH).into());
        all.map(|record| {
            (
                field::<u16>(record, nlattr::TYPE) & libc::NLA_TYPE_MASK as u16,
                &record[nlattr::SIZE..],
            )
        })
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find(|attribute| attribute.0 == kind).map(|attribute| attribute.1)
    }

    /// It is empty if there is no such attribute.
    pub fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    /// Netfilter's numbers are in network order.
    pub fn network_number(self, kind: u16) -> Option<u32> {
        self.number(kind).map(u32::from_be)
    }

    pub fn number(self, kind: u16) -> Option<u32> {
        self.get(kind).map(|value| field(value, 0))
    }

    /// A string, without its final zero.
    pub fn text(self, kind: u16) -> Option<&'a [u8]> {
        self.get(kind)?.split(|&byte| byte == 0).next()
    }
}

/// A message's body: a fixed header, then these attributes.
pub(super) fn body(header: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut body = header.to_vec();
    for (kind, value) in attributes {
        body.extend([4 + value.len() as u16, *kind].map(u16::to_ne_bytes).as_flattened());
        body.extend(*value);
        body.resize(body.len().next_multiple_of(4), 0);
    }
    body
}

/// The address family, and the address's bytes.
pub(super) fn family_and_bytes(address: IpAddr) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(address) => (libc::AF_INET as u8, address.octets().into()),
        IpAddr::V6(address) => (libc::AF_INET6 as u8, address.octets().into()),
    }
}

/// A whole request.
pub(super) fn request(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let len = ((HEADER + body.len()) as u32).to_ne_bytes();
    let flags = ((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes();
    [&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat()
}

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    /// Those that follow a fixed header of this size.
    pub fn attributes(self, header: usize) -> Attributes<'a> {
        Attributes::after(header, self.body)
    }
}

/// The messages of one datagram.
pub(super) fn messages(datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    let len = |bytes: &[u8]| field::<u32>(bytes, nlmsghdr::LENGTH) as usize;
    records(datagram, HEADER, len).map(|bytes| Message {
        kind: field(bytes, nlmsghdr::TYPE),
        flags: field(bytes, nlmsghdr::FLAGS),
        body: &bytes[HEADER..],
    })
}

pub(super) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
    interrupted: bool,
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// What came of looking for events.
#[derive(PartialEq, Eq)]
pub(super) enum Events {
    Some,
    None,
    /// The socket overflowed, and events are missing.
    Lost,
}

impl Netlink {
    /// A socket that hears these multicast groups; with none, one for requests.
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        Self::open_protocol(None, groups)
    }

    /// Without a protocol, it is routing.
    pub fn open_protocol(protocol: Option<net::Protocol>, groups: &[u32]) -> io::Result<Self> {
        let socket = net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            protocol,
        )?;
        net::bind(
            &socket,
            &SocketAddrNetlink::new(0, groups.iter().map(|group| 1 << (group - 1)).sum()),
        )?;
        sockopt::set_socket_recv_buffer_size_force(&socket, EVENT_BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, EVENT_BUFFER_BYTES))?;
        Ok(Self { socket, buffer: vec![0; 256 * 1024], interrupted: false })
    }

    fn receive(&mut self, flags: RecvFlags) -> Result<impl Iterator<Item = Message<'_>>, Errno> {
        let (size, _) =
            rustix::io::retry_on_intr(|| net::recv(&self.socket, &mut self.buffer[..], flags))?;
        Ok(messages(&self.buffer[..size]))
    }

    /// Takes one datagram, without waiting.
    pub fn events(&mut self, take: impl FnMut(Message)) -> io::Result<Events> {
        match self.receive(RecvFlags::DONTWAIT).map(|messages| messages.for_each(take)) {
            Ok(()) => Ok(Events::Some),
            Err(Errno::AGAIN) => Ok(Events::None),
            Err(Errno::NOBUFS) => Ok(Events::Lost),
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
            instruction(libc::BPF_LD | libc::BPF_ABS, 0, nlmsghdr::PORT_ID as u32),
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
    pub fn read_all(&mut self, mut take: impl FnMut(Message)) -> bool {
        let mut is_complete = true;
        loop {
            match self.events(&mut take) {
                Ok(Events::Some) => {}
                Ok(Events::Lost) => is_complete = false,
                Ok(Events::None) => return is_complete,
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
        mut take: impl FnMut(Message),
    ) -> io::Result<()> {
        self.send(&request(kind, flags | libc::NLM_F_ACK, body))?;
        while self.read_answer(&mut take)? == Answer::Unfinished {}
        Ok(())
    }

    /// Sends several requests, and calls `refused` with each that fails. The kernel has dealt with
    /// them when `send` returns, and answers only those.
    pub fn send_each(
        &mut self,
        requests: &[u8],
        mut refused: impl FnMut(io::Error, Message),
    ) -> io::Result<()> {
        if sockopt::socket_send_buffer_size(&self.socket)? < 2 * requests.len() {
            sockopt::set_socket_send_buffer_size_force(&self.socket, requests.len())
                .or_else(|_| sockopt::set_socket_send_buffer_size(&self.socket, requests.len()))?;
        }
        self.send(requests)?;
        let is_complete = self.read_all(|answer| {
            // The request follows the error's number.
            let request = messages(answer.body.get(size_of::<i32>()..).unwrap_or_default()).next();
            if let Some(Err(error)) = outcome(answer) {
                refused(error.into(), request.unwrap_or(answer));
            }
        });
        if is_complete { Ok(()) } else { Err(Errno::NOBUFS.into()) }
    }

    pub fn begin_dump(&mut self, kind: u16, header: &[u8]) -> io::Result<()> {
        self.interrupted = false;
        self.send(&request(kind, libc::NLM_F_DUMP, header))
    }

    /// Lists everything of one kind, again if a change meanwhile may have hidden some of it. If the
    /// changes never pause, the last listing has to do.
    pub fn dump<T>(
        &mut self,
        kind: u16,
        header: &[u8],
        mut read: impl FnMut(Message) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut all = Vec::new();
        for _ in 0..DUMP_ATTEMPTS {
            all.clear();
            self.begin_dump(kind, header)?;
            while self.read_answer(|message| all.extend(read(message)))? == Answer::Unfinished {}
            if !self.interrupted {
                break;
            }
        }
        Ok(all)
    }

    /// Whether the kernel said that a change has disturbed the last dump.
    pub fn was_interrupted(&self) -> bool {
        self.interrupted
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        Ok(rustix::io::retry_on_intr(|| net::send(&self.socket, bytes, SendFlags::empty()))
            .map(drop)?)
    }

    /// Takes the next datagram of an answer. The kernel makes each as the one before is read.
    pub fn read_answer(&mut self, mut take: impl FnMut(Message)) -> io::Result<Answer> {
        let mut end = None;
        let mut interrupted = false;
        for message in self.receive(RecvFlags::empty())? {
            interrupted |= i32::from(message.flags) & libc::NLM_F_DUMP_INTR != 0;
            match outcome(message) {
                None => take(message),
                ended => end = ended,
            }
        }
        self.interrupted |= interrupted;
        Ok(end.transpose()?.map_or(Answer::Unfinished, |()| Answer::Finished))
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
pub(super) enum Answer {
    Unfinished,
    Finished,
}

/// What a message that ends an answer says.
fn outcome(message: Message) -> Option<Result<(), Errno>> {
    let ends = matches!(message.kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR);
    ends.then(|| match field::<i32>(message.body, 0) {
        code @ -4095..0 => Err(Errno::from_raw_os_error(-code)),
        _ => Ok(()),
    })
}
