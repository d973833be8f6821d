//! The lease without which the guard drops nothing, so that the kernel forwards if we stop.
//!
//! It is a set element with a timeout. A commit would make other programs' dumps of the ruleset
//! start again, so a datagram renews it instead. The guard drops that datagram at the output hook.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::netlink::NETFILTER;

use super::rules::{LEASE, heartbeat_rules};
use super::transaction::has_elements;
use crate::control::netlink::Netlink;
use crate::cpu::Clock;
use crate::forward::Gate;
use crate::port::packet::set_socket_number;

pub(super) const KERNEL_LEASE: Duration = Duration::from_millis(1500);
/// The workers stop a little before the kernel may begin, whose clock is coarse.
const WORKERS_LEASE: Duration = Duration::from_millis(1470);
pub(in crate::control) const LEASE_PERIOD: Duration = Duration::from_millis(100);

const LOOPBACK_INDEX: u32 = 1;
const DISCARD_PORT: u16 = 9;
const MARK_BASE: u32 = 0xfb00_0000;

pub(in crate::control) struct Heartbeat {
    socket: UdpSocket,
    /// Reads the lease back.
    netlink: Netlink,
    table: String,
    renewing_mark: u32,
    ending_mark: u32,
}

impl Heartbeat {
    /// `id` tells this router's heartbeats from another's.
    pub(super) fn open(id: u32, table: String) -> io::Result<Self> {
        use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            UdpSocket::from(socket_with(AddressFamily::INET, SocketType::DGRAM, flags, None)?);
        socket.set_broadcast(true)?;
        let netlink = Netlink::open_protocol(Some(NETFILTER), &[])?;
        let renewing_mark = MARK_BASE ^ id << 1;
        Ok(Self { socket, netlink, table, renewing_mark, ending_mark: renewing_mark | 1 })
    }

    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        heartbeat_rules(self.renewing_mark, self.ending_mark)
    }

    /// A broadcast needs no address and no route, only an interface that is up.
    fn send(&self, mark: u32, interfaces: &[u32]) -> io::Result<()> {
        set_socket_number(&self.socket, libc::SOL_SOCKET, libc::SO_MARK, mark)?;
        for &index in [LOOPBACK_INDEX].iter().chain(interfaces) {
            set_socket_number(&self.socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, index)?;
            let sent = self.socket.send_to(&[], (Ipv4Addr::BROADCAST, DISCARD_PORT));
            // That is how a drop by netfilter shows.
            if sent.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
                return Ok(());
            }
        }
        Err(io::ErrorKind::NetworkDown.into())
    }
}

/// Keeps the kernel's lease and the workers' gate in step: the gate is open only within the lease.
pub(in crate::control) struct Lease {
    heartbeat: Heartbeat,
    gate: Arc<Gate>,
    clock: Clock,
    /// Those of the ports, for when the loopback interface is down.
    pub interfaces: Vec<u32>,
    /// On the workers' clock, while we hold it.
    expiry: Option<u64>,
}

impl Lease {
    pub fn new(heartbeat: Heartbeat, gate: Arc<Gate>, clock: Clock) -> Self {
        Self { heartbeat, gate, clock, interfaces: Vec::new(), expiry: None }
    }

    pub fn is_held(&self) -> bool {
        self.expiry.is_some_and(|expiry| self.clock.nanos() < expiry)
    }

    /// Returns the times at which the renewed lease begins and ends, on the workers' clock.
    fn send_heartbeat(&mut self) -> io::Result<(u64, u64)> {
        let expiry = self.clock.nanos() + WORKERS_LEASE.as_nanos() as u64;
        self.heartbeat.send(self.heartbeat.renewing_mark, &self.interfaces)?;
        Ok((self.clock.nanos(), expiry))
    }

    /// An IPsec policy can stop the heartbeat with the same error as the guard does.
    fn verify(&mut self) -> io::Result<()> {
        let Heartbeat { netlink, table, .. } = &mut self.heartbeat;
        match has_elements(netlink, table, LEASE)? {
            true => Ok(()),
            false => Err(io::Error::other("its heartbeat does not reach the output hook")),
        }
    }

    /// It fails with `NetworkDown` while no interface is up.
    pub fn acquire(&mut self) -> io::Result<()> {
        let (since, expiry) = self.send_heartbeat()?;
        self.gate.open(since, expiry);
        self.expiry = Some(expiry);
        self.verify().inspect_err(|_| self.revoke())
    }

    /// A lease that has run out is not renewed, since the kernel may have forwarded meanwhile.
    pub fn renew(&mut self) {
        if self.expiry.is_none() {
            return;
        }
        let renewed = self.is_held().then(|| self.send_heartbeat().ok()).flatten();
        match renewed.filter(|_| self.is_held() && self.verify().is_ok()) {
            Some((_, expiry)) => {
                self.expiry = Some(expiry);
                self.gate.extend(expiry);
            }
            None => self.revoke(),
        }
    }

    /// Gives the traffic to the kernel. The workers still forward what came before.
    pub fn release(&mut self) {
        if self.expiry.take().is_some() {
            self.gate.close(self.clock.nanos());
            // Without a heartbeat the lease runs out by itself.
            self.heartbeat.send(self.heartbeat.ending_mark, &self.interfaces).ok();
        }
    }

    /// Gives the traffic to the kernel. The workers forward nothing more.
    pub fn revoke(&mut self) {
        self.gate.close_at_once();
        self.release();
    }
}
