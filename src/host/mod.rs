//! A New IP host. It answers neighbour solicitations and echoes, can ping, and through a tun lets
//! the kernel's programs use New IP (`docs/new-ip.md`).

// Each module uses only those above it.
mod link;

mod peers;

mod ip;

mod translate;

#[cfg(test)]
mod tests;

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use crate::addr::NewIpAddress;
use crate::control::{add_address, add_route};
use crate::error::{Place, Result};
use crate::port::packet::Interface;
use crate::port::{Frames, PacketType, Tun};
use crate::wire::icmp::Problem;
use crate::wire::newip::{self, Complaint, ECHO_PORT, Message, View, datagram, header_len};
use crate::wire::offload::Offload;
use crate::wire::{Captured, UDP, ethernet};
use link::Link;
pub(crate) use peers::Naming;
use peers::Peers;
pub(crate) use translate::Translated;
use translate::{Outlets, Refusal, Translator};

const UDP_HEADER: usize = 8;
/// So many packets are taken from the tun before the link has its turn.
const TUN_BURST: usize = 16;
const AGE_EVERY: Duration = Duration::from_millis(50);

/// What became of one of our pings.
pub(crate) struct Answer {
    pub from: NewIpAddress,
    pub outcome: Outcome,
    /// The ping's data, or with a problem, its start.
    pub data: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Echo {
        ttl: u8,
    },
    /// A router dropped it.
    Dropped(Problem),
    /// It never left, since the neighbour that `from` names did not answer.
    Unsent,
}

/// The programs behind the tun, and the link, as a translator's outlets.
struct Wiring<'a> {
    link: &'a mut Link,
    /// Packets for the programs. They wait, since the tun's buffer may be in use.
    deliveries: &'a mut Frames,
    now: Instant,
}

impl Outlets for Wiring<'_> {
    fn to_link(&mut self, destination: &NewIpAddress, packet: &[u8]) {
        self.link.send(destination, packet, self.now);
    }

    fn to_programs(&mut self, packet: &[u8]) {
        self.deliveries.push(Default::default(), packet);
    }
}

pub(crate) struct Host {
    link: Link,
    /// The port that pings come from.
    port: Option<u16>,
    programs: Option<(Tun, Translator)>,
    arrivals: Frames,
    deliveries: Frames,
    aged: Instant,
    /// Whether the last poll found work, in which case more may be waiting.
    is_busy: bool,
    pub answered: u64,
}

impl Host {
    pub fn open(
        interface: &Interface,
        address: NewIpAddress,
        gateway: Option<NewIpAddress>,
    ) -> Result<Self> {
        Ok(Self {
            link: Link::open(interface, address, gateway)?,
            port: None,
            programs: None,
            arrivals: Frames::default(),
            deliveries: Frames::default(),
            aged: Instant::now(),
            is_busy: false,
            answered: 0,
        })
    }

    /// Makes the tun, with its addresses and its routes. Returns its MTU.
    pub fn open_tun(&mut self, name: &str, naming: &Naming) -> Result<usize> {
        let peers = Peers::new(&self.link.address, naming)?;
        let translator = Translator::new(self.link.address, self.link.mtu, peers);
        let mtu = translator.tun_mtu();
        let peers = &translator.peers;
        let tun = Tun::create(name, mtu as u32)?;
        for &own in peers.own.iter().flatten() {
            add_address(tun.index, own).at(format_args!("cannot give {name} the address {own}"))?;
        }
        for (prefix, own) in peers.routes() {
            let network = prefix.ip_range().map_or(own, |range| range.0);
            add_route(tun.index, (network, prefix.length()), own)
                .at(format_args!("cannot route {prefix} to {name}"))?;
        }
        self.programs = Some((tun, translator));
        Ok(mtu)
    }

    pub fn translated(&self) -> Option<Translated> {
        self.programs.as_ref().map(|own| own.1.counts.clone())
    }

    /// The most data that a ping to `destination` can have on this link.
    pub fn ping_room(&self, destination: &NewIpAddress) -> usize {
        self.link
            .mtu
            .saturating_sub(header_len((&self.link.address, destination), UDP) + UDP_HEADER)
    }

    /// Asks `destination` to echo `data`, by UDP (RFC 862).
    pub fn ping(&mut self, destination: &NewIpAddress, ttl: u8, data: &[u8]) {
        let ports = (*self.port.get_or_insert_with(|| fastrand::u16(49152..)), ECHO_PORT);
        let packet = datagram((&self.link.address, destination), ports, ttl, data);
        self.link.send(destination, &packet, Instant::now());
        self.link.flush();
    }

    /// Waits up to `timeout` for packets, deals with them, and returns what became of our pings.
    pub fn poll(&mut self, timeout: Duration) -> Result<Vec<Answer>> {
        if !self.is_busy {
            self.link.wait(self.programs.as_ref().map(|own| own.0.as_fd()), timeout);
        }
        let now = Instant::now();
        let mut frames = std::mem::take(&mut self.arrivals);
        let mut answers = Vec::new();
        self.link.receive(&mut frames);
        for n in (0..frames.len())
            .filter(|&n| frames.arrival(n).packet_type != Some(PacketType::OtherHost))
        {
            answers.extend(self.take(frames.bytes(n), now));
        }
        self.is_busy = !frames.is_empty();
        self.arrivals = frames;
        if now - self.aged >= AGE_EVERY {
            self.aged = now;
            for (neighbour, packet) in self.link.age(now) {
                answers.extend(self.give_up(&neighbour, &packet, now));
            }
        }
        self.serve_programs(now)?;
        self.link.flush();
        Ok(answers)
    }

    /// Delivers what came for the programs, then takes what they have sent.
    fn serve_programs(&mut self, now: Instant) -> Result<()> {
        let Some((tun, translator)) = &mut self.programs else { return Ok(()) };
        let refused =
            self.deliveries.iter().filter(|own| !tun.deliver(Offload::NONE, own.1)).count();
        translator
            .refuse(Refusal::SendFailed, refused as u64 + std::mem::take(&mut self.link.lost));
        self.deliveries.clear();
        let mut wiring = Wiring { link: &mut self.link, deliveries: &mut self.deliveries, now };
        for _ in 0..TUN_BURST {
            let Some((offload, packet)) = tun.receive()? else { break };
            translator.take_ip(offload, packet, now, &mut wiring);
            self.is_busy = true;
        }
        Ok(())
    }

    /// The data of a ping of ours that a complaint is about.
    fn own_ping(&self, Complaint { quote, .. }: &Complaint) -> Option<Vec<u8>> {
        let ports = [self.port?, ECHO_PORT].map(u16::to_be_bytes);
        let is_ours = quote.next_header == UDP && quote.message.starts_with(ports.as_flattened());
        is_ours.then(|| quote.message[UDP_HEADER..].into())
    }

    /// Treats a packet whose neighbour never answered as if that neighbour had refused it.
    fn give_up(&mut self, neighbour: &NewIpAddress, packet: &[u8], now: Instant) -> Option<Answer> {
        let error = newip::error(Problem::NoNeighbour, (neighbour, &self.link.address), packet);
        let complaint = Complaint::read(View::new(&error)?.verified()?)?;
        if let Some(data) = self.own_ping(&complaint) {
            return Some(Answer { from: *neighbour, outcome: Outcome::Unsent, data });
        }
        let (_, translator) = self.programs.as_mut()?;
        translator.refuse(Refusal::NoNeighbour, 1);
        View::new(packet)?.complainant()?;
        let mut wiring = Wiring { link: &mut self.link, deliveries: &mut self.deliveries, now };
        let _counted_already = translator.complain(neighbour, &complaint, now, &mut wiring);
        None
    }

    fn take(&mut self, frame: &[u8], now: Instant) -> Option<Answer> {
        let is_newip =
            ethernet::payload(Captured::whole(frame)) == Ok((ethernet::NEWIP, ethernet::HEADER));
        let view = View::new(frame.get(ethernet::HEADER..).filter(|_| is_newip)?)?;
        let address = self.link.address;
        (view.is_broadcast() || view.destination() == address).then_some(())?;
        // Only these can be the host's own, and all else is spared a second checksum.
        let ports = view.bytes().get(view.header_len()..).and_then(|own| own.first_chunk::<4>());
        let is_echo = view.next_header() == UDP
            && ports.is_some_and(|own| own.chunks(2).any(|port| port == ECHO_PORT.to_be_bytes()));
        let message =
            (is_echo || view.next_header() == newip::CONTROL).then(|| view.message()).flatten();
        match message {
            Some((from, Message::Advertisement { mac })) => self.link.heard(&from, mac, now),
            Some((from, Message::Datagram { source_port: ECHO_PORT, destination_port, data }))
                if Some(destination_port) == self.port =>
            {
                return Some(Answer {
                    from,
                    outcome: Outcome::Echo { ttl: view.ttl() },
                    data: data.into(),
                });
            }
            Some((from, Message::Complaint(complaint))) if self.own_ping(&complaint).is_some() => {
                let data = self.own_ping(&complaint)?;
                return Some(Answer { from, outcome: Outcome::Dropped(complaint.problem), data });
            }
            Some((_, Message::Solicitation { .. })) => {
                self.link.send_to(ethernet::source(frame), &view.answer(&[address], self.link.mac)?)
            }
            // Behind a tun, the kernel answers the echoes that stand for ICMP's.
            Some((_, message))
                if matches!(message, Message::Datagram { destination_port: ECHO_PORT, .. })
                    || (matches!(message, Message::EchoRequest { .. })
                        && self.programs.is_none()) =>
            {
                self.link
                    .send_to(ethernet::source(frame), &view.answer(&[address], self.link.mac)?);
                self.answered += 1;
            }
            _ => {
                let (_, translator) = self.programs.as_mut().filter(|_| !view.is_broadcast())?;
                let mut wiring =
                    Wiring { link: &mut self.link, deliveries: &mut self.deliveries, now };
                translator.take_newip(&view, now, &mut wiring);
            }
        }
        None
    }
}
