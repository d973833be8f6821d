//! A host's interface: frames in and out, and the neighbours that packets wait for.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use pnet_base::MacAddr;

use crate::addr::NewIpAddress;
use crate::cpu::Clock;
use crate::error::Result;
use crate::port::packet::{self, Interface};
use crate::port::{Departure, Frame, Frames, Listening, Queues, Refusals, wait_for_input};
use crate::wire::ethernet;
use crate::wire::newip::solicitation;

const BURST: usize = 128;
const MAX_NEIGHBOURS: usize = 1024;
const MAX_WAITING: usize = 64;
/// A neighbour is asked for again after this long, so that a change of MAC address is noticed.
const FRESH_FOR: Duration = Duration::from_secs(30);
const ASK_EVERY: Duration = Duration::from_millis(500);
/// A neighbour that has not answered so many solicitations is given up.
const MAX_UNANSWERED: u32 = 5;

struct HostNeighbour {
    mac: Option<MacAddr>,
    /// When it last answered, or was last asked.
    since: Instant,
    unanswered: u32,
    waiting: Vec<Vec<u8>>,
}

pub(crate) struct HostLink {
    pub mac: MacAddr,
    pub mtu: usize,
    pub address: NewIpAddress,
    gateway: Option<NewIpAddress>,
    queues: Queues,
    clock: Clock,
    /// Only those that we have sent to.
    neighbours: HashMap<NewIpAddress, HostNeighbour>,
    outgoing: Frames,
    departures: Vec<Departure>,
    refusals: Refusals,
    /// The packets that found no room to wait, or that the interface refused.
    pub lost: u64,
}

impl HostLink {
    pub fn open(
        interface: &Interface,
        address: NewIpAddress,
        gateway: Option<NewIpAddress>,
    ) -> Result<Self> {
        let mut queues = packet::open(interface, 1, packet::RING_FRAMES)?.remove(0);
        queues.receive.listen(Listening::All)?;
        Ok(Self {
            mac: interface.mac,
            mtu: interface.mtu as usize,
            address,
            gateway,
            queues,
            clock: Clock::start(),
            neighbours: HashMap::default(),
            outgoing: Frames::default(),
            departures: Vec::new(),
            refusals: Vec::new(),
            lost: 0,
        })
    }

    /// The packet leaves with the next [`HostLink::flush`].
    pub fn send_to(&mut self, mac: MacAddr, packet: &[u8]) {
        let len = ethernet::HEADER + packet.len();
        self.departures.push(Departure { frame: self.outgoing.len() as u32, port: 0 });
        let room = self.outgoing.push_room(Frame::default(), len.max(ethernet::MIN_FRAME));
        let frame = &mut self.outgoing.buffer[room];
        frame[..12].copy_from_slice(&ethernet::mac_pair(mac, self.mac));
        frame[12..ethernet::HEADER].copy_from_slice(&ethernet::NEWIP.to_be_bytes());
        frame[ethernet::HEADER..len].copy_from_slice(packet);
        frame[len..].fill(0);
    }

    pub fn flush(&mut self) {
        if let Some(queue) = self.queues.send.as_mut().filter(|_| !self.departures.is_empty()) {
            // A frame that cannot be sent is lost, as it could be on any link.
            _ = queue.send(&self.outgoing, &self.departures, &mut self.refusals);
        }
        self.lost += self.refusals.drain(..).count() as u64;
        self.outgoing.clear();
        self.departures.clear();
    }

    fn ask_for(&mut self, neighbour: &NewIpAddress) {
        self.send_to(MacAddr::broadcast(), &solicitation(&self.address, neighbour, false));
    }

    /// An address that differs from ours only in its last segment is on the link; so is any, if
    /// there is no gateway. A neighbour's old MAC address is used while it is checked.
    pub fn send(&mut self, destination: &NewIpAddress, packet: &[u8], now: Instant) {
        let gateway = self.gateway.filter(|_| !self.address.is_sibling_of(destination));
        let next = gateway.unwrap_or(*destination);
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&next) {
            self.lost += 1;
            return;
        }
        let unknown =
            || HostNeighbour { mac: None, since: now, unanswered: 0, waiting: Vec::new() };
        let neighbour = self.neighbours.entry(next).or_insert_with(unknown);
        let is_due = neighbour.unanswered == 0
            && (neighbour.mac.is_none() || now - neighbour.since >= FRESH_FOR);
        if is_due {
            (neighbour.since, neighbour.unanswered) = (now, 1);
        }
        match neighbour.mac {
            Some(mac) => self.send_to(mac, packet),
            None if neighbour.waiting.len() < MAX_WAITING => neighbour.waiting.push(packet.into()),
            None => self.lost += 1,
        }
        if is_due {
            self.ask_for(&next);
        }
    }

    /// An advertisement that nobody asked for creates nothing.
    pub fn learn(&mut self, address: &NewIpAddress, mac: MacAddr, now: Instant) {
        let Some(neighbour) = self.neighbours.get_mut(address) else { return };
        (neighbour.mac, neighbour.since, neighbour.unanswered) = (Some(mac), now, 0);
        std::mem::take(&mut neighbour.waiting).iter().for_each(|packet| self.send_to(mac, packet));
    }

    /// Asks again for silent neighbours. Returns each packet that waited in vain, with its neighbour.
    pub fn age(&mut self, now: Instant) -> Vec<(NewIpAddress, Vec<u8>)> {
        let (mut asked, mut given_up) = (Vec::new(), Vec::new());
        self.neighbours.retain(|&address, neighbour| {
            match (neighbour.unanswered, now - neighbour.since) {
                (0, idle) => idle < 2 * FRESH_FOR,
                (_, waited) if waited < ASK_EVERY => true,
                (..MAX_UNANSWERED, _) => {
                    (neighbour.since, neighbour.unanswered) = (now, neighbour.unanswered + 1);
                    asked.push(address);
                    true
                }
                _ => {
                    given_up.extend(neighbour.waiting.drain(..).map(|packet| (address, packet)));
                    false
                }
            }
        });
        asked.iter().for_each(|address| self.ask_for(address));
        given_up
    }

    /// Sleeps until there is a frame or `other` has input, for up to `timeout`.
    pub fn wait(&mut self, other: Option<BorrowedFd>, timeout: Duration) {
        let mut wakers = Vec::from_iter(other);
        self.queues.receive.prepare_to_sleep(0, &mut wakers);
        wait_for_input(wakers, timeout);
    }

    pub fn receive(&mut self, frames: &mut Frames) {
        frames.clear();
        // Only a capture's queue can close.
        _ = self.queues.receive.receive(0, frames, BURST, &self.clock);
    }
}
