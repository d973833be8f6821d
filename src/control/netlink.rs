//! The framing of netlink: sockets, messages and attributes.
//!
//! The netlink crates decode whole messages, and reject one that has an attribute newer than they
//! are or that describes a next-hop object. So the framing is done here.

use std::io;
use std::mem::offset_of;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use bytemuck::Pod;
use linux_raw_sys::netlink::{nlattr, nlmsgerr, nlmsghdr};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use crate::port::packet::{instruction, set_filter, set_socket_number};

const HEADER: usize = size_of::<nlmsghdr>();
/// Neither `libc` nor `linux-raw-sys` has these two headers.
const NFGENMSG_BYTES: usize = 4;
pub(super) const NHMSG_BYTES: usize = 8;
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
        let len = |bytes: &[u8]| field::<u16>(bytes, offset_of!(nlattr, nla_len)).into();
        records(self.0, size_of::<nlattr>(), len).map(|record| {
            let kind = field::<u16>(record, offset_of!(nlattr, nla_type));
            (kind & libc::NLA_TYPE_MASK as u16, &record[size_of::<nlattr>()..])
        })
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find_map(|(candidate, value)| (candidate == kind).then_some(value))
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

    pub fn ip(self, kind: u16) -> Option<IpAddr> {
        self.get(kind).and_then(ip_from_bytes)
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
        let len = (size_of::<nlattr>() + value.len()) as u16;
        body.extend([len, *kind].map(u16::to_ne_bytes).as_flattened());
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

pub(super) fn ip_from_bytes(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// A header of type `T` that is zero but for its first byte, the address family.
pub(super) fn header_for<T>(family: i32) -> Vec<u8> {
    let mut header = vec![0; size_of::<T>()];
    header[0] = family as u8;
    header
}

/// The body of an `RTM_GETROUTE` for the route that a packet to `destination` takes.
pub(super) fn route_query(destination: IpAddr, flags: u32) -> Vec<u8> {
    let (family, address) = family_and_bytes(destination);
    let header = [[family, 8 * address.len() as u8, 0, 0], [0; 4], flags.to_ne_bytes()];
    body(header.as_flattened(), &[(libc::RTA_DST, &address)])
}

/// An `ndmsg`, followed by the neighbour's address.
pub(super) fn neighbour_body(interface: u32, address: IpAddr, state: u16, flags: u8) -> Vec<u8> {
    let (family, address) = family_and_bytes(address);
    let [low, high] = state.to_ne_bytes();
    let header = [[family, 0, 0, 0], interface.to_ne_bytes(), [low, high, flags, 0]];
    body(header.as_flattened(), &[(libc::NDA_DST, &address)])
}

/// A whole request.
pub(super) fn request(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let len = ((HEADER + body.len()) as u32).to_ne_bytes();
    let flags = ((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes();
    [&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat()
}

#[derive(Clone, Copy)]
pub(super) struct NetlinkMessage<'a> {
    pub kind: u16,
    pub flags: u16,
    pub body: &'a [u8],
}

impl<'a> NetlinkMessage<'a> {
    /// Those that follow a fixed header of this size.
    pub fn attributes(self, header: usize) -> Attributes<'a> {
        Attributes::after(header, self.body)
    }

    pub fn netfilter_attributes(self) -> Attributes<'a> {
        self.attributes(NFGENMSG_BYTES)
    }

    /// Every fixed header of routing and netfilter starts with it.
    pub fn family(self) -> u8 {
        field(self.body, 0)
    }
}

/// The messages of one datagram.
pub(super) fn messages(datagram: &[u8]) -> impl Iterator<Item = NetlinkMessage<'_>> {
    let len = |bytes: &[u8]| field::<u32>(bytes, offset_of!(nlmsghdr, nlmsg_len)) as usize;
    records(datagram, HEADER, len).map(|bytes| NetlinkMessage {
        kind: field(bytes, offset_of!(nlmsghdr, nlmsg_type)),
        flags: field(bytes, offset_of!(nlmsghdr, nlmsg_flags)),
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

/// The result of one read that does not wait.
pub(super) enum Received {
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
        Ok(Self { socket, buffer: vec![0; 256 * 1024], interrupted: false })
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
        self.interrupted = false;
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
            while self.read_answer(|message| entries.extend(read(message)))?
                == AnswerState::Unfinished
            {}
            if !self.interrupted {
                break;
            }
        }
        Ok(entries)
    }

    /// Whether the kernel said that a change has disturbed the last dump.
    pub fn was_interrupted(&self) -> bool {
        self.interrupted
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
        self.interrupted |= interrupted;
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
pub(super) enum AnswerState {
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
