//! A tester's ports: one that sends, and any number that receive.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use pnet_base::MacAddr;

use crate::addr::Address;
use crate::error::{Result, fail};
use crate::port::{Listening, Port, PortOpener, PortSpec, Queues};
use crate::wire::ethernet;
use crate::wire::neighbour::{self, Discovery};

const PEER_PATIENCE: Duration = Duration::from_secs(10);
/// Deep enough for what a router sends while the tester is kept from its core.
const RING_FRAMES: usize = 16_384;
const DISCOVERY_RING_FRAMES: usize = 256;

pub(super) struct TestPort {
    pub port: Port,
    pub queues: Queues,
    pub mac: MacAddr,
    /// Whether test packets that come by it count.
    pub receives: bool,
    /// Those for which it answers ARP and NDP.
    pub addresses: Vec<Address>,
}

impl TestPort {
    fn kernel_addresses(&self) -> Vec<Address> {
        let index = self.port.interface.as_ref().map(|interface| interface.index);
        let own = pnet_datalink::interfaces().into_iter().filter(|own| Some(own.index) == index);
        own.flat_map(|interface| interface.ips).map(|own| own.ip().into()).collect()
    }

    /// The answer to a frame, if that asks for one of our addresses.
    pub fn answer(&self, frame: &[u8]) -> Option<Vec<u8>> {
        match Discovery::of(frame)? {
            Discovery::Question { asker, wanted } if self.addresses.contains(&wanted) => {
                neighbour::answer((wanted, self.mac), (asker, ethernet::source(frame)))
            }
            _ => None,
        }
    }
}

pub(crate) struct Wiring {
    /// The first is the one that sends.
    pub(super) ports: Vec<TestPort>,
    /// The sockets of memif servers last as long as this does.
    _opener: PortOpener,
}

impl Wiring {
    /// A receiving port with the name of the sending one is that port.
    pub fn open(sending: &PortSpec, receiving: &[PortSpec]) -> Result<Self> {
        let mut opener = PortOpener::new(1, false)?;
        let mut ports: Vec<TestPort> = Vec::new();
        for (n, spec) in [sending].into_iter().chain(receiving).enumerate() {
            if ports.iter().any(|own| own.port.name == spec.name) {
                continue;
            }
            let receives = receiving.iter().any(|own| own.name == spec.name);
            opener.ring_frames = if receives { RING_FRAMES } else { DISCOVERY_RING_FRAMES };
            let mut port = opener.open(spec)?;
            let mut queues = port.queues.remove(0);
            queues.receive.listen(Listening::All)?;
            let made_up = MacAddr::new(2, 0xfb, 0, 0, (n >> 8) as u8, n as u8);
            let mac = port.interface.as_ref().map_or(made_up, |interface| interface.mac);
            ports.push(TestPort { port, queues, mac, receives, addresses: Vec::new() });
        }
        Ok(Self { ports, _opener: opener })
    }

    pub fn bypass_qdisc(&mut self) -> Result<()> {
        self.ports[0].queues.send.iter_mut().try_for_each(|queue| queue.bypass_qdisc())
    }

    pub fn await_peers(&self, stop: &AtomicBool) -> Result<()> {
        let deadline = Instant::now() + PEER_PATIENCE;
        while let Some(name) = self.without_peer() {
            if Instant::now() > deadline || stop.load(Ordering::Relaxed) {
                fail!(
                    "{name} has found no memif peer; one end needs role=client, and both the same path and id"
                );
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// A trial over a link that is gone has measured nothing.
    pub(super) fn check_links(&self) -> Result<()> {
        if let Some(name) = self.without_peer() {
            fail!("the memif peer of {name} went away");
        }
        let all = pnet_datalink::interfaces();
        let is_up = |index| all.iter().any(|own| own.index == index && own.is_lower_up());
        let mut interfaces = self.ports.iter().filter_map(|own| own.port.interface.as_ref());
        match interfaces.find(|own| !is_up(own.index)) {
            Some(down) => fail!("the link of {} is down", down.name),
            None => Ok(()),
        }
    }

    /// Those that the kernel has on the sending port.
    pub fn kernel_addresses(&self) -> Vec<Address> {
        self.ports[0].kernel_addresses()
    }

    /// The name of a memif port that is not connected.
    fn without_peer(&self) -> Option<&str> {
        self.ports.iter().find(|own| own.port.has_peer() == Some(false)).map(|own| &*own.port.name)
    }

    /// The sending port answers for `sources`, and the receiving ones for `destinations`. Addresses
    /// that the kernel has on a port are left to the kernel.
    pub fn answer_for(&mut self, sources: &[Address], destinations: &[Address]) {
        for (n, own) in self.ports.iter_mut().enumerate() {
            let of_kernel = own.kernel_addresses();
            let wanted = sources.iter().filter(|_| n == 0);
            let wanted = wanted.chain(destinations.iter().filter(|_| own.receives));
            own.addresses = wanted.filter(|own| !of_kernel.contains(own)).copied().collect();
        }
    }

    /// The kernel's index for the sending port, if it has one.
    pub fn sending_interface(&self) -> Option<u32> {
        self.ports[0].port.interface.as_ref().map(|interface| interface.index)
    }

    pub fn longest_frame(&self) -> usize {
        let interface = self.ports[0].port.interface.as_ref();
        interface.map_or(usize::MAX, |interface| interface.mtu as usize + ethernet::HEADER)
    }

    pub(super) fn receives(&self) -> bool {
        self.ports.iter().any(|own| own.receives)
    }
}
