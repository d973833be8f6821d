//! The framing of rtnetlink: sockets, messages and attributes.
//!
//! It is done here and not by a crate because those decode whole messages, and lose one that has
//! an attribute newer than they are, or that describes a next-hop object.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use bytemuck::Pod;
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

const HEADER: usize = 16;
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

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        let mut all = records(self.0, 4, |bytes| field::<u16>(bytes, 0).into());
        all.find(|record| field::<u16>(record, 2) & libc::NLA_TYPE_MASK as u16 == kind)
            .map(|record| &record[4..])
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

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub body: &'a [u8],
}

pub(super) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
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
        Ok(Self { socket, buffer: vec![0; 256 * 1024] })
    }

    fn receive(&mut self, flags: RecvFlags) -> Result<impl Iterator<Item = Message<'_>>, Errno> {
        let (size, _) =
            rustix::io::retry_on_intr(|| net::recv(&self.socket, &mut self.buffer[..], flags))?;
        let messages =
            records(&self.buffer[..size], HEADER, |bytes| field::<u32>(bytes, 0) as usize);
        Ok(messages.map(|bytes| Message {
            kind: field(bytes, 4),
            flags: field(bytes, 6),
            body: &bytes[HEADER..],
        }))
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

    /// Asks for a change and waits for the kernel's verdict.
    pub fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
        self.exchange(kind, flags | libc::NLM_F_ACK, body, |_| {}).map(drop)
    }

    /// Lists everything of one kind. Returns false if a change meanwhile may have hidden some of it.
    pub fn dump(
        &mut self,
        kind: u16,
        header: &[u8],
        take: impl FnMut(Message),
    ) -> io::Result<bool> {
        self.exchange(kind, libc::NLM_F_DUMP, header, take)
    }

    fn exchange(
        &mut self,
        kind: u16,
        flags: i32,
        body: &[u8],
        mut take: impl FnMut(Message),
    ) -> io::Result<bool> {
        let len = ((HEADER + body.len()) as u32).to_ne_bytes();
        let flags = ((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes();
        net::send(
            &self.socket,
            &[&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat(),
            SendFlags::empty(),
        )?;
        let mut consistent = true;
        loop {
            for message in self.receive(RecvFlags::empty())? {
                consistent &= i32::from(message.flags) & libc::NLM_F_DUMP_INTR == 0;
                match (message.kind.into(), field::<i32>(message.body, 0)) {
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, 0..) => return Ok(consistent),
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, code) => {
                        return Err(io::Error::from_raw_os_error(code.wrapping_neg()));
                    }
                    _ => take(message),
                }
            }
        }
    }
}
