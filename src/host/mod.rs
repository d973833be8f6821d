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
use crate::port::{Frames, PacketType, Tun};
use crate::wire::icmp::Problem;
use crate::wire::newip::{self, ECHO_PORT, ErrorMessage, Message, View, datagram, header_len};
use crate::wire::offload::Offload;
use crate::wire::{Captured, UDP, UDP_HEADER, ethernet};
pub(crate) use link::HostLink;
pub(crate) use peers::AddressMaps;
use peers::Peers;
pub(crate) use translate::Translated;
use translate::{HostIo, Refusal, Translator};

/// So many packets are taken from the tun before the link has its turn.
const TUN_BURST: usize = 16;
const AGE_EVERY: Duration = Duration::from_millis(50);

/// What became of one of our pings.
pub(crate) struct PingResult {
    pub from: NewIpAddress,
    pub outcome: PingOutcome,
    /// The ping's data, or with a problem, its start.
    pub data: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(crate) enum PingOutcome {
    Echo {
        ttl: u8,
    },
    /// A router dropped it.
    Dropped(Problem),
    /// It never left, since the neighbour that `from` names did not answer.
    Unsent,
}

struct LiveIo {
    link: HostLink,
    /// Packets for the programs behind the tun. They wait here, since the tun's buffer may be in use.
    deliveries: Frames,
    /// When the current poll began.
    now: Instant,
}

impl HostIo for LiveIo {
    fn now(&self) -> Instant {
        self.now
    }

    fn to_link(&mut self, destination: &NewIpAddress, packet: &[u8]) {
        self.link.send(destination, packet, self.now);
    }

    fn to_programs(&mut self, packet: &[u8]) {
        self.deliveries.push(Default::default(), packet);
    }
}

pub(crate) struct Host {
    io: LiveIo,
    /// The port that pings come from.
    port: Option<u16>,
    programs: Option<(Tun, Translator)>,
    arrivals: Frames,
    aged: Instant,
    /// Whether the last poll found work, in which case more may be waiting.
    is_busy: bool,
    pub answered: u64,
}

impl Host {
    pub fn new(link: HostLink) -> Self {
        Self {
            io: LiveIo { link, deliveries: Frames::default(), now: Instant::now() },
            port: None,
            programs: None,
            arrivals: Frames::default(),
            aged: Instant::now(),
            is_busy: false,
            answered: 0,
        }
    }

    /// Makes the tun, with its addresses and its routes. Returns its MTU.
    pub fn open_tun(&mut self, name: &str, address_maps: &AddressMaps) -> Result<usize> {
        let peers = Peers::new(&self.io.link.address, address_maps)?;
        let translator = Translator::new(self.io.link.address, self.io.link.mtu, peers);
        let mtu = translator.tun_mtu();
        let peers = &translator.peers;
        let tun = Tun::create(name, mtu as u32)?;
        for &local in peers.local.iter().flatten() {
            add_address(tun.index, local)
                .at(format_args!("cannot give {name} the address {local}"))?;
        }
        for (prefix, local) in peers.routes() {
            let network = prefix.ip_range().map_or(local, |(first, _)| first);
            add_route(tun.index, network, prefix.length(), local)
                .at(format_args!("cannot route {prefix} to {name}"))?;
        }
        self.programs = Some((tun, translator));
        Ok(mtu)
    }

    pub fn translated(&self) -> Option<Translated> {
        self.programs.as_ref().map(|(_, translator)| translator.counts.clone())
    }

    /// The most data that a ping to `destination` can have on this link.
    pub fn max_ping_payload(&self, destination: &NewIpAddress) -> usize {
        let headers = header_len((&self.io.link.address, destination), UDP) + UDP_HEADER;
        self.io.link.mtu.saturating_sub(headers)
    }

    /// Asks `destination` to echo `data`, by UDP (RFC 862).
    pub fn ping(&mut self, destination: &NewIpAddress, ttl: u8, data: &[u8]) {
        let ports = (*self.port.get_or_insert_with(|| fastrand::u16(49152..)), ECHO_PORT);
        let packet = datagram((&self.io.link.address, destination), ports, ttl, data);
        self.io.link.send(destination, &packet, Instant::now());
        self.io.link.flush();
    }

    /// Waits up to `timeout` for packets, deals with them, and returns what became of our pings.
    pub fn poll(&mut self, timeout: Duration) -> Result<Vec<PingResult>> {
        if !self.is_busy {
            self.io.link.wait(self.programs.as_ref().map(|(tun, _)| tun.as_fd()), timeout);
        }
        let now = Instant::now();
        self.io.now = now;
        let mut frames = std::mem::take(&mut self.arrivals);
        let mut answers = Vec::new();
        self.io.link.receive(&mut frames);
        let is_for_us = |&n: &usize| frames.arrival(n).packet_type != Some(PacketType::OtherHost);
        for n in (0..frames.len()).filter(is_for_us) {
            answers.extend(self.take(frames.bytes(n)));
        }
        self.is_busy = !frames.is_empty();
        self.arrivals = frames;
        if now - self.aged >= AGE_EVERY {
            self.aged = now;
            for (neighbour, packet) in self.io.link.age(now) {
                answers.extend(self.give_up(&neighbour, &packet));
            }
        }
        self.serve_programs()?;
        self.io.link.flush();
        Ok(answers)
    }

    /// Delivers what came for the programs, then takes what they have sent.
    fn serve_programs(&mut self) -> Result<()> {
        let Some((tun, translator)) = &mut self.programs else { return Ok(()) };
        let refused =
            self.io.deliveries.iter().filter(|(_, packet)| !tun.deliver(Offload::NONE, packet));
        let lost = refused.count() as u64 + std::mem::take(&mut self.io.link.lost);
        translator.refuse(Refusal::SendFailed, lost);
        self.io.deliveries.clear();
        for _ in 0..TUN_BURST {
            let Some((offload, packet)) = tun.receive()? else { break };
            translator.take_ip(offload, packet, &mut self.io);
            self.is_busy = true;
        }
        Ok(())
    }

    /// The data of the ping that an error quotes, if this host sent that ping.
    fn quoted_ping(&self, ErrorMessage { quote, .. }: &ErrorMessage) -> Option<Vec<u8>> {
        let ports = [self.port?, ECHO_PORT].map(u16::to_be_bytes);
        let is_ping = quote.next_header == UDP && quote.message.starts_with(ports.as_flattened());
        is_ping.then(|| quote.message[UDP_HEADER..].into())
    }

    /// Treats a packet whose neighbour never answered as if that neighbour had refused it.
    fn give_up(&mut self, neighbour: &NewIpAddress, packet: &[u8]) -> Option<PingResult> {
        let error = newip::error(Problem::NoNeighbour, (neighbour, &self.io.link.address), packet);
        let error_message = ErrorMessage::read(View::new(&error)?.verified()?)?;
        if let Some(data) = self.quoted_ping(&error_message) {
            return Some(PingResult { from: *neighbour, outcome: PingOutcome::Unsent, data });
        }
        let (_, translator) = self.programs.as_mut()?;
        translator.refuse(Refusal::NoNeighbour, 1);
        View::new(packet)?.error_recipient()?;
        // The packet was counted as dropped above, whether or not its program can be told.
        _ = translator.deliver_error(neighbour, &error_message, &mut self.io);
        None
    }

    fn take(&mut self, frame: &[u8]) -> Option<PingResult> {
        let is_newip =
            ethernet::payload(Captured::whole(frame)) == Ok((ethernet::NEWIP, ethernet::HEADER));
        let view = View::new(frame.get(ethernet::HEADER..).filter(|_| is_newip)?)?;
        let address = self.io.link.address;
        (view.is_broadcast() || view.destination() == address).then_some(())?;
        // The host itself handles only echoes and control messages, so nothing else is verified twice.
        let ports = view.bytes().get(view.header_len()..).and_then(<[u8]>::first_chunk::<4>);
        let has_echo_port =
            |ports: &[u8; 4]| ports.chunks(2).any(|port| port == ECHO_PORT.to_be_bytes());
        let is_echo = view.next_header() == UDP && ports.is_some_and(has_echo_port);
        let message =
            (is_echo || view.next_header() == newip::CONTROL).then(|| view.message()).flatten();
        let answer = |link: &mut HostLink| {
            view.answer(&[address], link.mac)
                .map(|packet| link.send_to(ethernet::source(frame), &packet))
        };
        let is_ping = |message: &Message| match message {
            Message::Datagram { destination_port, .. } => *destination_port == ECHO_PORT,
            // Behind a tun, the kernel answers the echoes that stand for ICMP's.
            other => matches!(other, Message::EchoRequest { .. }) && self.programs.is_none(),
        };
        match message {
            Some((from, Message::Advertisement { mac })) => {
                self.io.link.learn(&from, mac, self.io.now)
            }
            Some((from, Message::Datagram { source_port: ECHO_PORT, destination_port, data }))
                if Some(destination_port) == self.port =>
            {
                let outcome = PingOutcome::Echo { ttl: view.ttl() };
                return Some(PingResult { from, outcome, data: data.into() });
            }
            Some((from, Message::Error(error))) if self.quoted_ping(&error).is_some() => {
                let outcome = PingOutcome::Dropped(error.problem);
                return Some(PingResult { from, outcome, data: self.quoted_ping(&error)? });
            }
            Some((_, Message::Solicitation { .. })) => answer(&mut self.io.link)?,
            Some((_, message)) if is_ping(&message) => {
                answer(&mut self.io.link)?;
                self.answered += 1;
            }
            _ => {
                let (_, translator) = self.programs.as_mut().filter(|_| !view.is_broadcast())?;
                translator.take_newip(&view, &mut self.io);
            }
        }
        None
    }
}
