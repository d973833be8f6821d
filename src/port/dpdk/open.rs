//! Opening and closing a DPDK port.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use pnet_base::MacAddr;

use super::card;
use super::monitor::{DeviceStatus, Monitor};
use super::pools::PortPool;
use super::queues::share_out;
use super::spec::{DpdkOptions, DpdkSpec};
use super::start::prepare;
use crate::cpu::{Thread, spawn};
use crate::error::{Place, Result, fail};
use crate::port::queue::Queues;
use crate::port::rte::{Abilities, Probed, QueueCounts};
use crate::port::setup::PortSetup;
use crate::port::unix::Listener;
use crate::port::wait::Waker;

const RING_SLOTS: u16 = 1024;
const MAX_SOCKET_PATH: usize = 107;
const LARGEST_MTU: u16 = 9500;
const MAX_QUEUES: u32 = 64;
const USUAL_MTU: u16 = 1500;
/// These copy each frame, and so take buffers from any memory.
const COPYING_DRIVERS: [&str; 4] = ["net_vhost", "net_memif", "net_null", "net_pcap"];

/// Dropping it ends its thread. The device goes with the last of its queues.
pub(crate) struct DpdkPort {
    status: Arc<DeviceStatus>,
    closing: Arc<Waker>,
    monitor: Option<Thread<()>>,
    mac: MacAddr,
    mtu: u32,
    _pool: PortPool,
    _claim: Option<File>,
}

/// A card gets a queue each way for each worker, as far as it can fill them by flow. The peer of a
/// virtual device must agree on the number, so that is the user's to give.
fn queue_counts(spec: &DpdkSpec, abilities: &Abilities, workers: usize) -> QueueCounts {
    let workers = u16::try_from(workers).unwrap_or(u16::MAX);
    let (receive, send) = match (spec.is_card(), spec.option("queues")) {
        (true, _) if abilities.has_rss => (workers, workers),
        // It does not ask how many queues its peer has, and would lose what it sends on the others.
        (false, Some(_)) if spec.name().contains("virtio_user") => (u16::MAX, 1),
        (false, Some(_)) => (u16::MAX, u16::MAX),
        _ => (1, 1),
    };
    QueueCounts {
        receive: receive.min(abilities.receive_queues).max(1),
        send: send.min(abilities.send_queues).max(1),
        slots: RING_SLOTS,
    }
}

/// The path at which a vhost device listens.
fn vhost_socket(spec: &DpdkSpec) -> Option<&Path> {
    let is_server = spec.option("client").is_none_or(|value| value == "0");
    spec.option("iface").filter(|_| spec.name().contains("_vhost") && is_server).map(Path::new)
}

impl DpdkPort {
    /// Finds what would keep the port from opening even once its device is free.
    pub fn check(spec: &DpdkSpec) -> Result<()> {
        if spec.is_card() {
            card::check(spec.name())?;
        }
        if spec.name().contains("_vhost") && spec.option("iface").is_none() {
            fail!("{0} needs the path of its socket, as in {0},iface=vm.sock", spec.name());
        }
        if spec.name().contains("virtio_user") && spec.option("server").is_some_and(|is| is != "0")
        {
            fail!(
                "with server=1, {} would hold up all of DPDK until its peer comes; let the peer listen",
                spec.name()
            );
        }
        if spec.option("queues").is_some_and(|count| {
            !count.parse().is_ok_and(|count| (1..=MAX_QUEUES).contains(&count))
        }) {
            fail!("{} can have 1 to {MAX_QUEUES} queues", spec.name());
        }
        // DPDK would cut a longer path without a word.
        if vhost_socket(spec).is_some_and(|path| path.as_os_str().len() > MAX_SOCKET_PATH) {
            fail!(
                "the path of {}'s socket is past the limit of {MAX_SOCKET_PATH} bytes",
                spec.name()
            );
        }
        vhost_socket(spec).map_or(Ok(()), Listener::check_place)
    }

    pub(in crate::port) fn open(
        setup: &PortSetup,
        spec: &DpdkSpec,
        options: &DpdkOptions,
    ) -> Result<(Self, Vec<Queues>)> {
        Self::check(spec)?;
        let (eal, claim) = prepare(spec, options)?;
        vhost_socket(spec).map_or(Ok(()), Listener::clear_place)?;
        let probed = Probed::new(eal, spec.name(), &spec.0).at(spec.name())?;
        let abilities = probed.abilities().at(spec.name())?;
        let counts = queue_counts(spec, &abilities, setup.workers);
        let copies = COPYING_DRIVERS.iter().any(|driver| spec.name().starts_with(driver));
        let is_private = copies && !eal.has_huge_pages();
        let pool = PortPool::take(eal, counts, setup.workers, probed.node(), is_private).or_else(
            |error| {
                let remedy =
                    if spec.is_card() { card::MORE_HUGE_PAGES } else { "--dpdk-args '-m 4096'" };
                fail!("{error}; give it more memory, as by `{remedy}`")
            },
        )?;
        // Many cards must stop for a new MTU, so they get their largest at once. The virtual devices
        // chain buffers whatever they are told.
        let mtu = if spec.is_card() { abilities.mtu.min(LARGEST_MTU) } else { LARGEST_MTU };
        let told = if spec.is_card() { mtu } else { USUAL_MTU };
        let (device, receivers, senders) = probed.start(counts, told, pool.pool).at(spec.name())?;
        let (mac, mtu) = (MacAddr::from(abilities.mac.0), mtu.into());
        if let Some(twin) = &setup.twin {
            twin.adopt_mac(mac).at(setup.name)?;
        }
        let status = Arc::new(DeviceStatus::default());
        let queues = share_out(receivers, senders, setup.workers, &pool, &status);
        let monitor = Monitor {
            name: setup.name.into(),
            device,
            status: status.clone(),
            twin: setup.twin.clone(),
            events: setup.events.clone(),
            mac,
            mtu,
        };
        let closing = Arc::new(Waker::new()?);
        let waker = closing.clone();
        let monitor = spawn("dpdk-monitor", move || {
            monitor.run(&waker);
            Ok(())
        })?;
        let monitor = Some(monitor);
        Ok((Self { status, closing, monitor, mac, mtu, _pool: pool, _claim: claim }, queues))
    }

    pub fn has_link(&self) -> bool {
        self.status.has_link.load(Ordering::Relaxed)
    }

    /// The device's own.
    pub fn mac(&self) -> MacAddr {
        self.mac
    }

    /// The largest that the device takes.
    pub fn mtu(&self) -> u32 {
        self.mtu
    }

    pub fn set_promiscuous(&self, is_wanted: bool) {
        self.status.wants_promiscuous.store(is_wanted, Ordering::Relaxed);
    }
}

impl Drop for DpdkPort {
    fn drop(&mut self) {
        self.status.is_closed.store(true, Ordering::Relaxed);
        self.closing.wake();
        // The monitor returns no error.
        self.monitor.take().map(Thread::join);
    }
}
