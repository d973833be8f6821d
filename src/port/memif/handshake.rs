//! The messages by which a client and a server set a connection up.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::fault::DisconnectReason::{BadMessage, BadRegion, BadRing, Refused};
use super::fault::Fault;
use super::interrupt::Interrupt;
use super::message::{
    AddRegion, AddRing, Channel, ControlMessage, ETHERNET, Hello, Init, TO_SERVER, VERSION,
    read_text, text,
};
use super::region::{Region, use_huge_pages};
use super::ring::{BUFFER_STRIDE, MAX_LOG2_SLOTS, Ring};

const OUR_NAME: &str = concat!("fibline ", env!("CARGO_PKG_VERSION"));
/// A whole handshake may take this long.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REGIONS: usize = 256;
/// Each way.
const MAX_RINGS: usize = 256;
/// The size of the rings that we make as a client.
const LOG2_SLOTS: u8 = 10;
/// Of all a peer's regions together. A page that it names and has never touched is ours to pay for.
const MAX_SHARED_BYTES: u64 = 1 << 32;

pub(super) struct Handshake {
    channel: Arc<Channel>,
    deadline: Instant,
    /// For a client: how many rings towards the server, or from it, were accepted before a refusal.
    pub accepted_rings: Option<usize>,
}

impl Handshake {
    pub fn new(channel: Arc<Channel>) -> Self {
        Self { channel, deadline: Instant::now() + HANDSHAKE_TIMEOUT, accepted_rings: None }
    }

    fn receive(&self) -> Result<(ControlMessage, Option<OwnedFd>), Fault> {
        self.channel.receive(Some(self.deadline))
    }

    fn connection(
        &self,
        peer: &[u8],
        regions: Vec<Region>,
        [receiving, sending]: [Vec<Ring>; 2],
    ) -> Result<Connection, Fault> {
        let watches = receiving.iter().map(|ring| ring.interrupt.watch());
        let watches = watches.collect::<Result<_, _>>().map_err(|error| {
            BadRing.because(format_args!("cannot watch a ring's interrupt: {error}"))
        })?;
        Ok(Connection {
            channel: self.channel.clone(),
            peer: read_text(peer),
            regions,
            receiving,
            sending,
            watches,
            signaller: OnceLock::new(),
            fault: OnceLock::new(),
        })
    }

    /// The server's first step. It returns what the client asks for.
    pub fn greet(&self) -> Result<Init, Fault> {
        let hello = Hello {
            name: text(OUR_NAME),
            min_version: VERSION,
            max_version: VERSION,
            highest_region: MAX_REGIONS as u16 - 1,
            highest_ring_to_client: MAX_RINGS as u16 - 1,
            highest_ring_to_server: MAX_RINGS as u16 - 1,
            max_log2_slots: MAX_LOG2_SLOTS,
        };
        self.channel.send(ControlMessage::Hello(hello), None)?;
        match self.receive()?.0 {
            ControlMessage::Init(init @ Init { version: VERSION, mode: ETHERNET, .. }) => Ok(init),
            ControlMessage::Init(_) => {
                Err(Refused.because("only version 2.0 in Ethernet mode is spoken here"))
            }
            other => Err(other.out_of_turn()),
        }
    }

    /// The server's second step, up to the client's CONNECT. The caller then says CONNECTED.
    pub fn accept(&self, init: &Init) -> Result<Connection, Fault> {
        let mut regions: Vec<Region> = Vec::new();
        let mut rings = [Vec::new(), Vec::new()];
        loop {
            self.channel.send(ControlMessage::Ack, None)?;
            match self.receive()? {
                (ControlMessage::AddRegion(region), Some(file)) => {
                    if usize::from(region.index) != regions.len() || regions.len() == MAX_REGIONS {
                        return Err(BadRegion.because("a region is out of order, or one too many"));
                    }
                    let shared: u64 = regions.iter().map(|region| region.len() as u64).sum();
                    if region.size > MAX_SHARED_BYTES - shared {
                        return Err(BadRegion.because("the regions are past the limit of 4 GiB"));
                    }
                    regions.push(Region::adopt(&file, region.size, &self.channel)?);
                }
                (ControlMessage::AddRing(ring), Some(interrupt)) => {
                    let rings = &mut rings[usize::from(ring.flags & TO_SERVER == 0)];
                    if usize::from(ring.index) != rings.len()
                        || rings.len() == MAX_RINGS
                        || ring.private_header != 0
                    {
                        return Err(BadRing.because(
                            "a ring is out of order, one too many, or has private headers",
                        ));
                    }
                    let interrupt = Interrupt::adopt(interrupt)?;
                    rings.push(Ring::new(
                        ring.region,
                        ring.offset,
                        ring.log2_slots,
                        interrupt,
                        None,
                    ));
                }
                (ControlMessage::Connect(_), _) if rings.iter().any(Vec::is_empty) => {
                    return Err(BadRing.because("there must be a ring each way"));
                }
                (ControlMessage::Connect(_), _) => break,
                (other, _) => return Err(other.out_of_turn()),
            }
        }
        rings.iter().flatten().try_for_each(|ring| ring.view(&regions)?.check_cookie())?;
        use_huge_pages(&regions);
        self.connection(&init.name, regions, rings)
    }

    fn request(&self, message: ControlMessage, file: Option<BorrowedFd>) -> Result<(), Fault> {
        self.channel.send(message, file)?;
        match self.receive()?.0 {
            ControlMessage::Ack => Ok(()),
            other => Err(other.out_of_turn()),
        }
    }

    /// The client's whole part. It lays out `workers` rings each way, and adds up to `queues`.
    pub fn connect(
        &mut self,
        id: u32,
        port: &str,
        workers: usize,
        queues: usize,
    ) -> Result<Connection, Fault> {
        let hello = match self.receive()?.0 {
            ControlMessage::Hello(hello)
                if (hello.min_version..=hello.max_version).contains(&VERSION) =>
            {
                hello
            }
            ControlMessage::Hello(_) => {
                return Err(BadMessage.because("the server does not speak version 2.0"));
            }
            other => return Err(other.out_of_turn()),
        };
        let queues = queues
            .min(usize::from(hello.highest_ring_to_client.min(hello.highest_ring_to_server)) + 1);
        let log2_slots = LOG2_SLOTS.min(hello.max_log2_slots);
        // DPDK's server goes on polling where the rings of a refused attempt were, so every attempt
        // has the same layout.
        let (region, file, [mut sending, mut receiving]) =
            lay_out(workers, log2_slots).map_err(|error| {
                BadRegion.because(format_args!("cannot make shared memory: {error}"))
            })?;
        let regions = vec![region];
        use_huge_pages(&regions);
        for ring in sending.iter().chain(&receiving) {
            ring.view(&regions)?.initialise();
        }
        sending.truncate(queues);
        receiving.truncate(queues);

        let init =
            Init { version: VERSION, id, mode: ETHERNET, secret: [0; 24], name: text(OUR_NAME) };
        self.request(ControlMessage::Init(init), None)?;
        let size = regions[0].len() as u64;
        self.request(ControlMessage::AddRegion(AddRegion { index: 0, size }), Some(file.as_fd()))?;
        for (flags, rings) in [(TO_SERVER, &sending), (0, &receiving)] {
            for (index, ring) in (0..).zip(rings) {
                let added = AddRing {
                    flags,
                    index,
                    region: 0,
                    offset: ring.offset,
                    log2_slots,
                    private_header: 0,
                };
                self.request(ControlMessage::AddRing(added), Some(ring.interrupt.as_fd()))
                    .inspect_err(|_| self.accepted_rings = Some(index.into()))?;
            }
        }
        self.channel.send(ControlMessage::Connect(text(port)), None)?;
        match self.receive()?.0 {
            ControlMessage::Connected(_) => {
                self.connection(&hello.name, regions, [receiving, sending])
            }
            other => Err(other.out_of_turn()),
        }
    }
}

/// One region: the rings towards the server, those from it, and then the buffers of each.
fn lay_out(queues: usize, log2_slots: u8) -> std::io::Result<(Region, OwnedFd, [Vec<Ring>; 2])> {
    let ring_bytes = Ring::bytes(log2_slots);
    let buffer_bytes = BUFFER_STRIDE << log2_slots;
    let buffers = (2 * queues * ring_bytes).next_multiple_of(4096);
    let (region, file) = Region::create(buffers + 2 * queues * buffer_bytes)?;
    let ring = |n: usize| {
        let interrupt = Interrupt::new()?;
        let first_buffer = buffers + n * buffer_bytes;
        Ok(Ring::new(0, (n * ring_bytes) as u32, log2_slots, interrupt, Some(first_buffer)))
    };
    let rings = |first: usize| (first..first + queues).map(ring).collect::<std::io::Result<_>>();
    Ok((region, file, [rings(0)?, rings(queues)?]))
}
