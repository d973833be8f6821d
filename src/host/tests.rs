//! Two translators wired back to back, and one fed damaged packets.

use std::time::{Duration, Instant};

use super::ip::IpPacket;
use super::peers::{AddressMaps, Peers};
use super::translate::{HostIo, Refusal, Translator};
use crate::addr::NewIpAddress;
use crate::testing::fuzz;
use crate::wire::icmp::Problem;
use crate::wire::newip::{self, CONTROL, ECHO_REQUEST, View, datagram};
use crate::wire::offload::Offload;
use crate::wire::{TCP, UDP};

struct Emitted {
    now: Instant,
    link: Vec<Vec<u8>>,
    programs: Vec<Vec<u8>>,
}

impl Emitted {
    fn at(now: Instant) -> Self {
        Self { now, link: Vec::new(), programs: Vec::new() }
    }
}

impl HostIo for Emitted {
    fn now(&self) -> Instant {
        self.now
    }

    fn to_link(&mut self, _: &NewIpAddress, packet: &[u8]) {
        self.link.push(packet.into());
    }

    fn to_programs(&mut self, packet: &[u8]) {
        self.programs.push(packet.into());
    }
}

const MAPS: &str = "2001:db8::5=5 198.18.0.5=5 2001:db8::7=82.7 198.18.0.7=82.7";

fn translator(address: &str, maps: &str, pool: &str) -> Translator {
    let maps = maps.split(' ').map(|map| map.split_once('=').unwrap());
    let address_maps = AddressMaps {
        maps: maps.map(|(ip, address)| (ip.parse().unwrap(), address.parse().unwrap())).collect(),
        pools: vec![pool.parse().unwrap()],
        expiry: Duration::from_secs(60),
    };
    let address = address.parse().unwrap();
    Translator::new(address, 1500, Peers::new(&address, &address_maps).unwrap())
}

/// From port 4000 to port 80, or an echo request, with `data` bytes.
fn ip(from: &str, to: &str, next_header: u8, data: u16) -> Vec<u8> {
    let mut message = match next_header {
        TCP => [&[15, 160, 0, 80, 0, 0, 0, 9, 0, 0, 0, 1, 0x50, 0x19][..], &[0; 6]].concat(),
        UDP => [[15, 160], [0, 80], (data + 8).to_be_bytes(), [0, 0]].concat(),
        _ => vec![ECHO_REQUEST, 0, 0, 0, 1, 2, 0, 1],
    };
    message.extend((0..data).map(|n| n as u8));
    let ends = (from.parse().unwrap(), to.parse().unwrap());
    let mut packet = Vec::new();
    IpPacket::carrying(ends, 64, next_header, &message).unwrap().write(&mut packet);
    packet
}

fn send(translator: &mut Translator, packet: &[u8]) -> Emitted {
    let mut sent = Emitted::at(Instant::now());
    translator.take_ip(Offload::NONE, packet, &mut sent);
    sent
}

fn receive(translator: &mut Translator, packet: &[u8], now: Instant) -> Emitted {
    let mut sent = Emitted::at(now);
    translator.take_newip(&View::new(packet).unwrap(), &mut sent);
    sent
}

#[test]
fn a_packet_comes_out_as_it_went_in() {
    for (maps, from, to) in [
        (MAPS, "2001:db8::5", "2001:db8::7"),
        ("198.18.0.5=5 198.18.0.7=82.7", "198.18.0.5", "198.18.0.7"),
    ] {
        let [mut near, mut far] =
            ["5", "82.7"].map(|address| translator(address, maps, "198.19.0.0/30"));
        for next_header in [TCP, UDP, CONTROL] {
            let packet = ip(from, to, next_header, 33);
            let on_link = send(&mut near, &packet).link.remove(0);
            assert_eq!(receive(&mut far, &on_link, Instant::now()).programs, [packet]);
        }
    }
}

#[test]
fn an_answer_comes_in_the_ip_version_of_its_flow() {
    let mut near = translator("5", MAPS, "198.19.0.0/30");
    let ends = ["82.7", "5"].map(|address| address.parse().unwrap());
    let answer = datagram((&ends[0], &ends[1]), (80, 4000), 9, b"hi");
    for (from, to, version) in [("198.18.0.5", "198.18.0.7", 4), ("2001:db8::5", "2001:db8::7", 6)]
    {
        send(&mut near, &ip(from, to, UDP, 0));
        assert_eq!(receive(&mut near, &answer, Instant::now()).programs[0][0] >> 4, version);
    }
}

#[test]
fn a_pool_is_bounded_and_takes_back_only_what_has_expired() {
    let mut near = translator("5", "198.18.0.5=5", "198.19.0.0/30");
    let start = Instant::now();
    let mut call = |peer: u8, seconds| {
        let ends = [peer.to_string(), "5".into()].map(|address| address.parse().unwrap());
        let call = datagram((&ends[0], &ends[1]), (1, 2), 9, b"");
        let now = start + Duration::from_secs(seconds);
        receive(&mut near, &call, now).programs.pop().map(|packet| packet[15])
    };
    let calls = [(10, 0), (11, 1), (12, 2), (13, 3), (10, 50), (13, 60), (13, 61), (11, 61)];
    let expected = [Some(1), Some(2), Some(3), None, Some(1), None, Some(2), None];
    assert_eq!(calls.map(|(peer, seconds)| call(peer, seconds)), expected);
    assert_eq!(near.counts.dropped, [(Refusal::PoolFull, 3)].into());
}

#[test]
fn what_cannot_be_translated_is_counted() {
    let mut near = translator("5", MAPS, "198.19.0.0/30");
    let good = ip("198.18.0.5", "198.18.0.7", UDP, 20);
    let changed = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    for packet in [
        changed(6, 0x20),
        changed(19, 8),
        changed(30, 99),
        ip("198.18.0.5", "198.18.0.7", UDP, 1490),
    ] {
        assert!(send(&mut near, &packet).link.is_empty());
    }
    let reasons =
        [Refusal::Untranslatable, Refusal::UnknownPeer, Refusal::BadChecksum, Refusal::TooBig];
    assert_eq!(near.counts.dropped, reasons.map(|reason| (reason, 1)).into());
}

#[test]
fn tcp_is_cut_for_a_path_below_what_ipv6_allows() {
    let [mut near, mut far] =
        ["5", "82.7"].map(|address| translator(address, MAPS, "198.19.0.0/30"));
    let packet = ip("2001:db8::5", "2001:db8::7", TCP, 1200);
    let sent = send(&mut near, &packet).link;
    let ends = ["9.1", "5"].map(|address| address.parse().unwrap());
    let error = newip::error(Problem::TooBig { mtu: 700 }, (&ends[0], &ends[1]), &sent[0]);
    let icmp = receive(&mut near, &error, Instant::now()).programs.remove(0);
    assert_eq!((icmp[40], &icmp[44..48]), (2, &1280u32.to_be_bytes()[..]));

    let segments = send(&mut near, &packet).link;
    assert_eq!(segments[0].len(), 700);
    let [first, second] =
        [0, 1].map(|n| receive(&mut far, &segments[n], Instant::now()).programs.remove(0));
    assert_eq!([&first[60..], &second[60..]].concat(), packet[60..]);
    let sequence = 9 + first.len() as u32 - 60;
    assert_eq!((first[53], second[53], &second[44..48]), (0x10, 0x19, &sequence.to_be_bytes()[..]));
}

#[test]
fn damaged_packets_are_counted_or_leave_with_right_checksums() {
    let mut near = translator("5", MAPS, "198.19.0.0/30");
    let pairs = [("2001:db8::5", "2001:db8::7"), ("198.18.0.5", "198.18.0.7")];
    let mut samples: Vec<_> = pairs
        .iter()
        .flat_map(|(from, to)| [TCP, UDP, CONTROL].map(|protocol| ip(from, to, protocol, 9)))
        .collect();
    let ends = ["82.7", "5"].map(|address| address.parse::<NewIpAddress>().unwrap());
    for packet in samples.clone() {
        let outbound = send(&mut near, &packet).link.remove(0);
        let mut inbound = Vec::new();
        View::new(&outbound).unwrap().readdress(Some(ends[0]), Some(ends[1]), &mut inbound);
        let delivered = receive(&mut near, &inbound, Instant::now()).programs.remove(0);
        let local = IpPacket::read(&delivered).unwrap().destination;
        samples.push(crate::wire::icmp::error(Problem::NoPort, local, &delivered));
        let problems = [Problem::TooBig { mtu: 600 }, Problem::TimeExceeded, Problem::NoPort];
        samples
            .extend(problems.map(|problem| newip::error(problem, (&ends[0], &ends[1]), &outbound)));
        samples.push(inbound);
    }
    let mut passed = [0; 2];
    let mut round = 0;
    let now = Instant::now();
    fuzz(&samples, 300_000, |bytes| {
        round += 1;
        let handled =
            |near: &Translator| near.counts.to_ip + near.counts.dropped.values().sum::<u64>();
        let mut sent = Emitted::at(now);
        let before = handled(&near);
        match View::new(bytes).filter(|_| !matches!(bytes[0], 0x45 | 0x60)) {
            // The checksum is put right, so that the damage reaches the parsers behind it.
            Some(view) => {
                let mut sealed = Vec::new();
                let header = (9, view.next_header());
                let ends = (&view.source().unwrap_or(ends[0]), &ends[1]);
                newip::emit(&mut sealed, ends, header, &[&view.bytes()[view.header_len()..]]);
                let Some(view) = View::new(&sealed) else { return };
                near.take_newip(&view, &mut sent);
                assert_eq!(handled(&near), before + 1);
            }
            None => near.take_ip(Offload::pending(TCP, 20, [0, 4][round % 2]), bytes, &mut sent),
        }
        for packet in &sent.link {
            assert!(View::new(packet).unwrap().verified().is_some(), "{bytes:02x?}");
        }
        for packet in &sent.programs {
            assert!(IpPacket::read(packet).unwrap().has_right_checksum(), "{bytes:02x?}");
        }
        passed = [passed[0] + sent.link.len(), passed[1] + sent.programs.len()];
    });
    assert!(passed.iter().all(|&count| count > 10_000), "{passed:?}");
}
