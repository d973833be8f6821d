//! The control messages, and the socket that carries them.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Instant;

use bytemuck::{Pod, Zeroable};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, sockopt,
};

use super::fault::DisconnectReason::{BadMessage, PeerLeft};
use super::fault::Fault;

pub(super) const VERSION: u16 = 0x0200;
pub(super) const MESSAGE_BYTES: usize = 128;
/// The mode of [`Init`] in which frames have Ethernet headers.
pub(super) const ETHERNET: u8 = 0;
/// The flag of [`AddRing`] for a ring from the client to the server.
pub(super) const TO_SERVER: u16 = 1;

/// Text that ends at its first zero, or fills the field.
pub(super) fn text<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|n| text.as_bytes().get(n).copied().filter(|_| n + 1 < N).unwrap_or(0))
}

pub(super) fn read_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct Hello {
    pub name: [u8; 32],
    pub min_version: u16,
    pub max_version: u16,
    pub highest_region: u16,
    pub highest_ring_to_client: u16,
    pub highest_ring_to_server: u16,
    pub max_log2_slots: u8,
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct Init {
    pub version: u16,
    pub id: u32,
    pub mode: u8,
    pub secret: [u8; 24],
    pub name: [u8; 32],
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct AddRegion {
    pub index: u16,
    pub size: u64,
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct AddRing {
    pub flags: u16,
    pub index: u16,
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
    pub private_header: u16,
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct Disconnect {
    pub code: u32,
    pub reason: [u8; 96],
}

#[derive(Debug, Clone, Copy)]
pub(super) enum ControlMessage {
    Ack,
    Hello(Hello),
    Init(Init),
    /// It comes with a memfd.
    AddRegion(AddRegion),
    /// It comes with an eventfd.
    AddRing(AddRing),
    /// Both have the name of the sender's port.
    Connect([u8; 32]),
    Connected([u8; 32]),
    Disconnect(Disconnect),
}

impl ControlMessage {
    pub fn encode(&self) -> [u8; MESSAGE_BYTES] {
        let (kind, body): (u16, &[u8]) = match self {
            Self::Ack => (1, &[]),
            Self::Hello(body) => (2, bytemuck::bytes_of(body)),
            Self::Init(body) => (3, bytemuck::bytes_of(body)),
            Self::AddRegion(body) => (4, bytemuck::bytes_of(body)),
            Self::AddRing(body) => (5, bytemuck::bytes_of(body)),
            Self::Connect(name) => (6, name),
            Self::Connected(name) => (7, name),
            Self::Disconnect(body) => (8, bytemuck::bytes_of(body)),
        };
        let mut bytes = [0; MESSAGE_BYTES];
        bytes[..2].copy_from_slice(&kind.to_ne_bytes());
        bytes[2..][..body.len()].copy_from_slice(body);
        bytes
    }

    fn decode(bytes: &[u8; MESSAGE_BYTES]) -> Result<Self, Fault> {
        fn body<T: Pod>(bytes: &[u8; MESSAGE_BYTES]) -> T {
            bytemuck::pod_read_unaligned(&bytes[2..][..size_of::<T>()])
        }
        Ok(match u16::from_ne_bytes([bytes[0], bytes[1]]) {
            1 => Self::Ack,
            2 => Self::Hello(body(bytes)),
            3 => Self::Init(body(bytes)),
            4 => Self::AddRegion(body(bytes)),
            5 => Self::AddRing(body(bytes)),
            6 => Self::Connect(body(bytes)),
            7 => Self::Connected(body(bytes)),
            8 => Self::Disconnect(body(bytes)),
            kind => {
                return Err(BadMessage.because(format_args!("a message of unknown type {kind}")));
            }
        })
    }

    pub fn out_of_turn(&self) -> Fault {
        let kind = u16::from_ne_bytes([self.encode()[0], self.encode()[1]]);
        BadMessage.because(format_args!(
            "a message of type {kind} out of turn, or without its descriptor"
        ))
    }
}

/// A connected `SOCK_SEQPACKET` socket.
pub(super) struct Channel(pub OwnedFd);

impl Channel {
    /// It never waits: each message is answered before the next, so only a stuck peer has no room.
    pub fn send(&self, message: ControlMessage, file: Option<BorrowedFd>) -> Result<(), Fault> {
        self.send_bytes(&message.encode(), file)
    }

    pub fn send_bytes(&self, bytes: &[u8], file: Option<BorrowedFd>) -> Result<(), Fault> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        net::sendmsg(&self.0, &[IoSlice::new(bytes)], &mut control, flags)
            .map(drop)
            .map_err(|error| PeerLeft.because(error))
    }

    /// The next message with its descriptor, if it has one. A goodbye is a fault like any other end.
    pub fn receive(
        &self,
        deadline: Option<Instant>,
    ) -> Result<(ControlMessage, Option<OwnedFd>), Fault> {
        let late = || BadMessage.because("the peer did not finish the handshake in time");
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        sockopt::set_socket_timeout(&self.0, sockopt::Timeout::Recv, timeout)
            .map_err(|_| late())?;
        let mut bytes = [0; MESSAGE_BYTES];
        let mut space =
            [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1), ScmCredentials(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            let buffers = &mut [IoSliceMut::new(&mut bytes)];
            net::recvmsg(&self.0, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)
        });
        let file = control.drain().find_map(|extra| match extra {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        match received.map(|got| (got.bytes, got.flags.contains(ReturnFlags::TRUNC))) {
            Err(rustix::io::Errno::AGAIN) => Err(late()),
            Err(_) | Ok((0, _)) => Err(PeerLeft.because("the socket was closed")),
            Ok((MESSAGE_BYTES, false)) => match ControlMessage::decode(&bytes)? {
                ControlMessage::Disconnect(Disconnect { reason, .. }) => {
                    Err(PeerLeft.because(format_args!("it said `{}`", read_text(&reason))))
                }
                message => Ok((message, file)),
            },
            Ok(_) => Err(BadMessage.because("a message that is not 128 bytes long")),
        }
    }

    pub fn disconnect(&self, fault: &Fault) {
        let goodbye = Disconnect { code: 0, reason: text(&fault.detail) };
        // Both fail only if the peer has gone already.
        self.send(ControlMessage::Disconnect(goodbye), None).ok();
        net::shutdown(&self.0, net::Shutdown::Both).ok();
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
