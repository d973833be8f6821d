//! Finding the MAC of the router under test.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use pnet_base::MacAddr;

use super::wiring::Wiring;
use crate::addr::Address;
use crate::cpu::Clock;
use crate::error::{Result, fail};
use crate::port::Frames;
use crate::wire::neighbour::{Discovery, question};

const ATTEMPTS: u32 = 8;
const ATTEMPT_TIME: Duration = Duration::from_millis(250);
/// A memif peer that has not answered by then has no stack, and takes any MAC.
const MEMIF_ATTEMPTS: u32 = 1;
const ANY_ROUTER: MacAddr = MacAddr(2, 0, 0, 0, 0, 2);

/// Where a router for `source` usually is: at the first or the last address of its /24, or at the
/// first of its /64.
fn usual_gateways(source: Address) -> Vec<Address> {
    let all = match source {
        Address::Ipv4(own) => [1, 254]
            .map(|host| Address::Ipv4(Ipv4Addr::from(own.to_bits() & !0xff | host)))
            .to_vec(),
        Address::Ipv6(own) => vec![Address::Ipv6(Ipv6Addr::from(own.to_bits() >> 64 << 64 | 1))],
        Address::NewIp(_) => Vec::new(),
    };
    all.into_iter().filter(|&gateway| gateway != source).collect()
}

/// Asks for all of `wanted`, and returns the earliest in that list of those that answer.
fn ask(wiring: &mut Wiring, sources: &[Address], wanted: &[Address]) -> Option<(Address, MacAddr)> {
    let clock = Clock::start();
    let mut frames = Frames::default();
    let sender = &mut wiring.ports[0];
    for &address in wanted {
        // RFC 5227 section 2.1.1: an ARP probe comes from 0.0.0.0. NDP can use a link-local address.
        let anonymous =
            [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0xfb).into()];
        let anonymous = anonymous.map(|own: std::net::IpAddr| Address::from(own));
        let mut askers = sources.iter().chain(&anonymous);
        if let Some(frame) = askers.find_map(|&asker| question((asker, sender.mac), address)) {
            sender.queues.send_one(&frame);
        }
    }
    let mut answers = Vec::new();
    let mut deadline = Instant::now() + ATTEMPT_TIME;
    while Instant::now() < deadline {
        for (n, own) in wiring.ports.iter_mut().enumerate() {
            frames.clear();
            let _never_closed = own.queues.receive.receive(0, &mut frames, 64, &clock);
            for (_, frame) in frames.iter() {
                own.answer(frame).inspect(|answer| own.queues.send_one(answer));
                if let Some(Discovery::Answer { address, mac }) = Discovery::of(frame)
                    && n == 0
                    && wanted.contains(&address)
                {
                    // Another that was asked at the same time would answer soon after.
                    deadline = deadline.min(Instant::now() + ATTEMPT_TIME / 10);
                    answers.push((address, mac));
                }
            }
        }
        std::thread::sleep(Duration::from_micros(200));
    }
    wanted.iter().find_map(|address| answers.iter().find(|own| own.0 == *address).copied())
}

/// The router's MAC, with a note for the user if its address was a guess. Without a `gateway`,
/// `destination` is tried as a neighbour, and then the usual gateways of `sources`.
pub(crate) fn find_router(
    wiring: &mut Wiring,
    sources: &[Address],
    gateway: Option<Address>,
    destination: Option<Address>,
) -> Result<(MacAddr, Option<String>)> {
    let port = &wiring.ports[0].port;
    let name = port.name.clone();
    let is_memif = port.interface.is_none();
    if port.interface.as_ref().is_some_and(|interface| interface.is_tun) {
        return Ok((ANY_ROUTER, None));
    }
    let guesses =
        destination.into_iter().chain(sources.iter().flat_map(|&own| usual_gateways(own)));
    let wanted: Vec<Address> = gateway.map_or_else(|| guesses.collect(), |given| vec![given]);
    let may_do_without = is_memif && gateway.is_none();
    let attempts = if may_do_without { MEMIF_ATTEMPTS } else { ATTEMPTS };
    let mut attempts = (0..attempts).take_while(|_| !wanted.is_empty());
    match attempts.find_map(|_| ask(wiring, sources, &wanted)) {
        Some((address, mac)) => {
            let is_guess = gateway.is_none() && Some(address) != destination;
            Ok((
                mac,
                is_guess
                    .then(|| format!("sending by {address} ({mac}); --via names another router")),
            ))
        }
        None if may_do_without => Ok((ANY_ROUTER, None)),
        None if wanted.is_empty() => {
            fail!(
                "the router on {name} is not known: give its address with --via, or its MAC with --lladdr"
            )
        }
        None => {
            let asked: Vec<String> = wanted.iter().map(Address::to_string).collect();
            fail!(
                "nothing on {name} answers for {}: check that the link is up, and give the router's address with --via or its MAC with --lladdr",
                asked.join(" or ")
            )
        }
    }
}
