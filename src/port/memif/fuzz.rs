//! A client that may send any messages and put anything in its rings.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::event::{EventfdFlags, eventfd};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};

use super::connection::{Connection, HeldConnection};
use super::fault::Fault;
use super::handshake::Handshake;
use super::message::{AddRegion, AddRing, Channel, ControlMessage, Init, TO_SERVER, VERSION, text};
use super::region::Region;
use super::ring::DESCRIPTORS;
use super::writer::RingWriter;
use crate::port::frame::Frame;
use crate::port::frames::Frames;
use crate::port::shared::Slots;

/// Every number of a message lies within this many bytes of its start.
const FIELD_BYTES: usize = 16;

thread_local! {
    static LAYOUT: RingLayout = RingLayout::new();
}

/// The start of each message of a sound handshake, and then the rings.
pub fn samples() -> Vec<Vec<u8>> {
    let layout = RingLayout::new();
    let starts =
        layout.script().into_iter().flat_map(|(message, _)| message.into_iter().take(FIELD_BYTES));
    vec![starts.chain(RingLayout::rings()).collect()]
}

/// Has a server meet the client of a damaged sample. Returns whether frames could then be exchanged.
pub fn check(mut sample: &[u8]) -> bool {
    LAYOUT.with(|layout| {
        let mut script = layout.script();
        for (message, _) in &mut script {
            let Some(start) = sample.split_off(..FIELD_BYTES) else { return false };
            message[..FIELD_BYTES].copy_from_slice(start);
        }
        let mut memory = RingLayout::rings();
        memory.resize(RingLayout::SIZE, 0);
        layout.region.bytes().write(0, &memory).unwrap();
        accept(&script).and_then(|connection| layout.check_rings(&held(connection), sample)).is_ok()
    })
}

pub(super) fn held(connection: Connection) -> Arc<HeldConnection> {
    Arc::new(HeldConnection(Arc::new(connection)))
}

/// A server's end of a socket on which these messages, with their files, are already waiting.
pub(super) fn accept(script: &[(Vec<u8>, Option<&OwnedFd>)]) -> Result<Connection, Fault> {
    let (ours, theirs) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None).unwrap();
    let client = Channel(theirs);
    script
        .iter()
        .for_each(|(bytes, file)| client.send_bytes(bytes, file.map(AsFd::as_fd)).unwrap());
    rustix::net::shutdown(&client, rustix::net::Shutdown::Write).unwrap();
    let handshake = Handshake::new(Arc::new(Channel(ours)));
    handshake.accept(&handshake.greet()?)
}

/// A small region with a ring of 8 slots each way, and the files that a client would send.
pub(super) struct RingLayout {
    pub region: Region,
    memory: OwnedFd,
    event: OwnedFd,
}

impl RingLayout {
    pub const SIZE: usize = 4096;
    pub const RINGS: [u32; 2] = [0, 256];
    pub const BUFFERS: u32 = 512;

    pub fn new() -> Self {
        let (region, memory) = Region::create(Self::SIZE).unwrap();
        let peer = Self { region, memory, event: eventfd(0, EventfdFlags::CLOEXEC).unwrap() };
        peer.region.bytes().write(0, &Self::rings()).unwrap();
        peer
    }

    /// Both rings, with all slots published or offered.
    pub fn rings() -> Vec<u8> {
        let mut words = [0u32; 64];
        words[..2].copy_from_slice(&[0x3e3_1f20, 8 << 16]);
        for slot in 0..8 {
            let descriptor = [u32::from(slot % 3 == 0), 100, Self::BUFFERS + 400 * slot as u32, 0];
            words[DESCRIPTORS / 4 + 4 * slot..][..4].copy_from_slice(&descriptor);
        }
        bytemuck::cast_slice(&words).repeat(2)
    }

    /// Overwrites the rings of a connection and uses them. Only bytes of the region may come out.
    pub fn check_rings(&self, connection: &Arc<HeldConnection>, rings: &[u8]) -> Result<(), Fault> {
        let mut memory = rings.to_vec();
        memory.resize(Self::SIZE, 0xa5);
        self.region.bytes().write(0, &memory).unwrap();
        let frames = exercise(connection)?;
        // Receiving a chain clears its flags, so a frame that lies over them may have zeros.
        let mut is_there = [false; 256];
        memory.into_iter().chain([0]).for_each(|byte| is_there[usize::from(byte)] = true);
        assert!(frames.iter().flat_map(|frame| frame.1).all(|&byte| is_there[usize::from(byte)]));
        Ok(())
    }

    pub fn script(&self) -> Vec<(Vec<u8>, Option<&OwnedFd>)> {
        let ring = |flags, offset| {
            ControlMessage::AddRing(AddRing {
                flags,
                index: 0,
                region: 0,
                offset,
                log2_slots: 3,
                private_header: 0,
            })
        };
        let messages = [
            (
                ControlMessage::Init(Init {
                    version: VERSION,
                    name: text("a"),
                    ..bytemuck::Zeroable::zeroed()
                }),
                None,
            ),
            (
                ControlMessage::AddRegion(AddRegion { index: 0, size: Self::SIZE as u64 }),
                Some(&self.memory),
            ),
            (ring(TO_SERVER, Self::RINGS[0]), Some(&self.event)),
            (ring(0, Self::RINGS[1]), Some(&self.event)),
            (ControlMessage::Connect(text("b")), None),
        ];
        messages.map(|(message, file)| (message.encode().into(), file)).into()
    }
}

/// Receives and sends once. Returns the frames that came.
pub(super) fn exercise(connection: &Arc<HeldConnection>) -> Result<Frames, Fault> {
    let mut frames = Frames::default();
    let view = connection.receiving[0].view(&connection.regions)?;
    frames.begin_loan(connection.clone());
    view.receive(view.waiting(1)?, Frame::default(), &mut frames, 256)?;
    frames.finish_loan(Slots::default());
    let mut writer = RingWriter::new(connection.sending[0].view(&connection.regions)?, 2)?;
    [&[7; 60][..], &[7; 250]]
        .into_iter()
        .try_for_each(|frame| writer.push(frame, Default::default()).map(drop))?;
    writer.publish();
    Ok(frames)
}
