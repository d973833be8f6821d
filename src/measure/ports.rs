//! A tester's ports: one that sends, and any number that receive.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use pnet_base::MacAddr;

use crate::addr::Address;
use crate::cpu::Clock;
use crate::error::{Result, fail};
use crate::port::{Frames, Listening, Port, PortOpener, PortSpec, Queues};
use crate::wire::ethernet;
use crate::wire::neighbour::{self, NeighbourMessage};

const PEER_TIMEOUT: Duration = Duration::from_secs(10);
/// Deep enough for what a router sends while the tester is kept from its core.
const RING_FRAMES: usize = 16_384;
const DISCOVERY_RING_FRAMES: usize = 256;

pub(super) struct TestPort {
    pub port: Port,
    pub queues: Queues,
    pub mac: MacAddr,
    /// Whether test packets that come by it count.
    pub receives: bool,
    /// The addresses for which it answers ARP and NDP.
    pub addresses: Vec<Address>,
}

impl TestPort {
    fn kernel_addresses(&self) -> Vec<Address> {
        let index = self.port.interface.as_ref().map(|interface| interface.index);
        let mut interfaces = pnet_datalink::interfaces().into_iter();
        let interface = interfaces.find(|interface| Some(interface.index) == index);
        interface.iter().flat_map(|interface| &interface.ips).map(|net| net.ip().into()).collect()
    }

    /// Replaces `frames` by up to `limit` received ones.
    #[inline(always)]
    pub fn receive(&mut self, frames: &mut Frames, limit: usize, clock: &Clock) {
        frames.clear();
        // Only a capture's queue can close.
        _ = self.queues.receive.receive(0, frames, limit, clock);
    }

    /// The answer to a frame, if that asks for one of our addresses.
    pub fn answer(&self, frame: &[u8]) -> Option<Vec<u8>> {
        match NeighbourMessage::of(frame)? {
            NeighbourMessage::Solicitation { asker, wanted }
                if self.addresses.contains(&wanted) =>
            {
                neighbour::advertise(wanted, self.mac, asker, ethernet::source(frame))
            }
            _ => None,
        }
    }
}

pub(crate) struct TestPorts {
    /// The first is the one that sends.
    pub(super) ports: Vec<TestPort>,
    /// The sockets of memif servers last as long as this does.
    _opener: PortOpener,
}

impl TestPorts {
    /// A receiving port with the name of the sending one is that port.
    pub fn open(
        sending: &PortSpec,
        receiving: &[PortSpec],
        dpdk_arguments: &[String],
    ) -> Result<Self> {
        let mut opener = PortOpener::new(1, false)?;
        opener.plan_dpdk(dpdk_arguments, [sending].into_iter().chain(receiving));
        let mut ports: Vec<TestPort> = Vec::new();
        for (n, spec) in [sending].into_iter().chain(receiving).enumerate() {
            if ports.iter().any(|opened| opened.port.name == spec.name) {
                continue;
            }
            let receives = receiving.iter().any(|receiver| receiver.name == spec.name);
            opener.ring_frames = if receives { RING_FRAMES } else { DISCOVERY_RING_FRAMES };
            let mut port = opener.open(spec)?;
            let mut queues = port.queues.remove(0);
            queues.receive.listen(Listening::All)?;
            let made_up = MacAddr::new(2, 0xfb, 0, 0, (n >> 8) as u8, n as u8);
            let mac = port.link().map_or(made_up, |(mac, _)| mac);
            ports.push(TestPort { port, queues, mac, receives, addresses: Vec::new() });
        }
        Ok(Self { ports, _opener: opener })
    }

    pub fn bypass_qdisc(&mut self) -> Result<()> {
        self.ports[0].queues.send.iter_mut().try_for_each(|queue| queue.bypass_qdisc())
    }

    pub fn await_peers(&self, stop: &AtomicBool) -> Result<()> {
        let deadline = Instant::now() + PEER_TIMEOUT;
        while let Some(port @ Port { name, .. }) = self.without_peer() {
            if Instant::now() > deadline || stop.load(Ordering::Relaxed) {
                if !port.is_memif() {
                    fail!("{name} has no link; check its cable, or start its peer");
                }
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
        match self.without_peer() {
            Some(port) if port.is_memif() => fail!("the memif peer of {} went away", port.name),
            Some(port) => fail!("the link of {} is down", port.name),
            None => {}
        }
        let links = pnet_datalink::interfaces();
        let is_up = |index| links.iter().any(|link| link.index == index && link.is_lower_up());
        let mut interfaces = self.ports.iter().filter_map(|port| port.port.interface.as_ref());
        match interfaces.find(|interface| !is_up(interface.index)) {
            Some(down) => fail!("the link of {} is down", down.name),
            None => Ok(()),
        }
    }

    /// The addresses that the kernel has on the sending port.
    pub fn kernel_addresses(&self) -> Vec<Address> {
        self.ports[0].kernel_addresses()
    }

    /// A memif port that is not connected, or a DPDK port without a link.
    fn without_peer(&self) -> Option<&Port> {
        let mut ports = self.ports.iter().map(|test_port| &test_port.port);
        ports.find(|port| port.has_peer() == Some(false))
    }

    /// The sending port answers for `sources`, and the receiving ones for `destinations`. Addresses
    /// that the kernel has on a port are left to the kernel.
    pub fn answer_for(&mut self, sources: &[Address], destinations: &[Address]) {
        for (n, port) in self.ports.iter_mut().enumerate() {
            let of_kernel = port.kernel_addresses();
            let wanted = sources.iter().filter(|_| n == 0);
            let wanted = wanted.chain(destinations.iter().filter(|_| port.receives));
            port.addresses =
                wanted.filter(|address| !of_kernel.contains(address)).copied().collect();
        }
    }

    /// The kernel's index for the sending port, if it has one.
    pub fn sending_interface(&self) -> Option<u32> {
        self.ports[0].port.interface.as_ref().map(|interface| interface.index)
    }

    pub fn longest_frame(&self) -> usize {
        self.ports[0].port.link().map_or(usize::MAX, |(_, mtu)| mtu as usize + ethernet::HEADER)
    }

    pub(super) fn receives(&self) -> bool {
        self.ports.iter().any(|port| port.receives)
    }
}
