//! Live ports of any kind: how they are opened and held.

use std::sync::Arc;

use pnet_base::MacAddr;

use super::dpdk::{DpdkOptions, DpdkPort};
use super::events::PeerEvents;
use super::frame::PortId;
use super::memif::{Listeners, MemifPort, MemifSpec, Role};
use super::packet::{self, Interface};
use super::queue::Queues;
use super::setup::PortSetup;
use super::spec::{PortKind, PortSpec};
use super::twin::Twin;
use super::unix::Listener;
use crate::cpu::spawn;
use crate::error::Result;
use crate::wire::ethernet::VlanTag;

/// The frames a second, of one kind from one sender, that a worker passes to a twin.
pub(crate) const KERNEL_RATE: u64 = 10_000;

/// A VLAN interface on a twin. Its frames cross the queues of that twin's port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Vlan {
    pub trunk: PortId,
    pub tag: VlanTag,
}

enum Driver {
    /// An interface, or a port that is not open.
    Kernel,
    Memif(MemifPort),
    Dpdk(DpdkPort),
    Vlan(Vlan),
}

pub(crate) struct Port {
    pub name: String,
    /// What the kernel knows it as.
    pub interface: Option<Interface>,
    /// One for each worker, until the workers take them.
    pub queues: Vec<Queues>,
    /// A port that is not open only keeps its name, for its counters and its routes.
    pub is_open: bool,
    driver: Driver,
}

impl Port {
    #[cfg(test)]
    pub fn in_memory(name: &str, interface: Option<Interface>, queues: Queues) -> Self {
        Self { interface, queues: vec![queues], is_open: true, ..Self::absent(name) }
    }

    pub fn absent(name: &str) -> Self {
        let driver = Driver::Kernel;
        Self { name: name.into(), interface: None, queues: Vec::new(), is_open: false, driver }
    }

    pub fn of_vlan(name: &str, vlan: Vlan) -> Result<Self> {
        let interface = Some(Interface::find(name)?);
        Ok(Self { interface, is_open: true, driver: Driver::Vlan(vlan), ..Self::absent(name) })
    }

    /// For a port whose other end comes and goes: whether it is there.
    pub fn has_peer(&self) -> Option<bool> {
        match &self.driver {
            Driver::Memif(port) => Some(port.has_peer()),
            Driver::Dpdk(port) => Some(port.has_link()),
            Driver::Kernel | Driver::Vlan(_) => None,
        }
    }

    pub fn is_memif(&self) -> bool {
        matches!(self.driver, Driver::Memif(_))
    }

    /// Whether the kernel sees only those of its frames that we pass on.
    pub fn is_userspace(&self) -> bool {
        !matches!(self.driver, Driver::Kernel)
    }

    pub fn vlan(&self) -> Option<Vlan> {
        if let Driver::Vlan(vlan) = self.driver { Some(vlan) } else { None }
    }

    /// The MAC address and the MTU that it had when it was opened. A memif has neither.
    pub fn link(&self) -> Option<(MacAddr, u32)> {
        match (&self.interface, &self.driver) {
            (Some(interface), _) => Some((interface.mac, interface.mtu)),
            (None, Driver::Dpdk(port)) => Some((port.mac(), port.mtu())),
            (None, _) => None,
        }
    }

    /// Has a card take the frames for other MAC addresses too.
    pub fn set_promiscuous(&self, is_wanted: bool) {
        if let Driver::Dpdk(port) = &self.driver {
            port.set_promiscuous(is_wanted);
        }
    }

    /// Whether its frames come with the time at which the kernel received them.
    pub fn has_kernel_stamps(&self) -> bool {
        self.is_open && !self.is_userspace()
    }
}

/// Its clones share their sockets and their events, so any thread can open a port.
#[derive(Clone)]
pub(crate) struct PortOpener {
    workers: usize,
    pub ring_frames: usize,
    pub kernel_rate: u64,
    /// A port that the kernel would not know gets a tap twin.
    with_kernel: bool,
    dpdk: DpdkOptions,
    listeners: Arc<Listeners>,
    pub events: Arc<PeerEvents>,
}

impl PortOpener {
    pub fn new(workers: usize, with_kernel: bool) -> Result<Self> {
        Ok(Self {
            workers,
            ring_frames: packet::RING_FRAMES,
            kernel_rate: KERNEL_RATE,
            with_kernel,
            dpdk: DpdkOptions::default(),
            listeners: Arc::default(),
            events: Arc::new(PeerEvents::new()?),
        })
    }

    /// Says what DPDK is to be started with, should a port need it.
    pub fn plan_dpdk<'a>(
        &mut self,
        arguments: &[String],
        ports: impl IntoIterator<Item = &'a PortSpec>,
    ) {
        self.dpdk.arguments = arguments.into();
        for port in ports {
            if let PortKind::Dpdk(device) = &port.kind
                && device.is_card()
                && !self.dpdk.cards.contains(device)
            {
                self.dpdk.cards.push(device.clone());
            }
        }
    }

    /// The work of opening an interface, which waits for the kernel and suits another thread.
    pub fn interface_opener(&self, name: &str) -> impl FnOnce() -> Result<Port> + Send + use<> {
        let port = Port::absent(name);
        let workers = self.workers;
        let ring_frames = self.ring_frames;
        move || {
            let interface = Interface::find(&port.name)?;
            let queues = packet::open(&interface, workers, ring_frames)?;
            Ok(Port { interface: Some(interface), queues, is_open: true, ..port })
        }
    }

    /// Opens the interfaces side by side. The other ports are only checked unless `with_userspace`.
    pub fn open_all(&self, specs: &[PortSpec], with_userspace: bool) -> Result<Vec<Port>> {
        specs.iter().try_for_each(check)?;
        let begin = |spec: &PortSpec| {
            (!spec.is_userspace())
                .then(|| spawn("open", self.interface_opener(&spec.name)))
                .transpose()
        };
        let threads = specs.iter().map(begin).collect::<Result<Vec<_>>>()?;
        let each = specs.iter().zip(threads).map(|(spec, thread)| match thread {
            Some(thread) => thread.join(),
            None if with_userspace => self.open(spec),
            None => Ok(Port::absent(&spec.name)),
        });
        each.collect()
    }

    pub fn open(&self, port @ PortSpec { name, kind }: &PortSpec) -> Result<Port> {
        check(port)?;
        match kind {
            PortKind::Interface | PortKind::Pattern(_) => self.interface_opener(name)(),
            PortKind::Memif(spec) => self.open_userspace(name, |setup| {
                let (port, queues) = MemifPort::open(setup, spec, &self.listeners)?;
                Ok((Driver::Memif(port), queues))
            }),
            PortKind::Dpdk(spec) => self.open_userspace(name, |setup| {
                let (port, queues) = DpdkPort::open(setup, spec, &self.dpdk)?;
                Ok((Driver::Dpdk(port), queues))
            }),
        }
    }

    fn open_userspace(
        &self,
        name: &str,
        open: impl FnOnce(&PortSetup) -> Result<(Driver, Vec<Queues>)>,
    ) -> Result<Port> {
        let Self { workers, kernel_rate, with_kernel, .. } = *self;
        let twin = with_kernel.then(|| Twin::open(name, workers, kernel_rate));
        let (twin, ends) = twin.transpose()?.unzip();
        let setup = PortSetup { name, workers, twin: twin.map(Arc::new), events: &self.events };
        let (driver, mut queues) = open(&setup)?;
        if let Some(ends) = ends {
            queues = ends.into_iter().zip(queues).map(|(end, queues)| end.attach(queues)).collect();
        }
        let interface = with_kernel.then(|| Interface::find(name)).transpose()?;
        Ok(Port { name: name.into(), interface, queues, is_open: true, driver })
    }
}

/// Finds what would keep a port from opening even once its socket or its device is free.
fn check(spec: &PortSpec) -> Result<()> {
    match &spec.kind {
        PortKind::Memif(MemifSpec { socket, role: Role::Server, .. }) => {
            Listener::check_place(socket)
        }
        PortKind::Dpdk(device) => DpdkPort::check(device),
        _ => Ok(()),
    }
}
