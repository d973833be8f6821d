//! What the kernel would do for a port that has addresses under `--standalone`: ARP, NDP and echo.

use std::net::IpAddr;

use super::neighbours::ControlRequest;
use super::packet::SlowPacket;
use crate::addr::Address;
use crate::forward::burst::GeneratedFrame;
use crate::forward::tables::{NeighbourKey, PortState, Tables};
use crate::token_bucket::TokenBucket;
use crate::wire::neighbour::{self, NeighbourMessage};
use crate::wire::{ethernet, icmp, ip_addresses, ipv6};

/// Each kind of answer is limited, so that a flood of questions does not hold up the worker.
const BURST: u64 = 1000;
const NANOS_PER_ANSWER: u64 = 100_000;

fn has_address(port: &PortState, address: IpAddr) -> bool {
    port.addresses.iter().any(|assigned| assigned.address == address)
}

#[derive(Default)]
pub(super) struct Responder {
    discovery: TokenBucket,
    echo: TokenBucket,
}

impl Responder {
    /// Takes a message of neighbour discovery that concerns the port. Returns whether it was one.
    pub fn discover(
        &mut self,
        tables: &Tables,
        packet: &mut SlowPacket,
        requests: &mut Vec<ControlRequest>,
        now: u64,
    ) -> bool {
        let (id, sender) = (packet.frame.port, ethernet::source(packet.bytes));
        let port = tables.port(id);
        // RFC 4861 section 7.1: the hop limit of 255 proves that it has crossed no router.
        let has_crossed_router = matches!(
            ethernet::untagged(packet.bytes),
            Some((ethernet::IPV6, ip)) if ip.get(ipv6::HOP_LIMIT) != Some(&255)
        );
        if port.addresses.is_empty() || !sender.is_unicast() || has_crossed_router {
            return false;
        }
        let is_on_link = |address: &Address| {
            let mut subnets = port.addresses.iter();
            address.ip().is_some_and(|ip| subnets.any(|subnet| subnet.is_on_the_link_of(ip)))
        };
        match NeighbourMessage::of(packet.bytes) {
            Some(NeighbourMessage::Solicitation { asker, wanted })
                if wanted.ip().is_some_and(|wanted| has_address(port, wanted)) =>
            {
                if self.discovery.take(now, BURST, NANOS_PER_ANSWER) {
                    let asked = is_on_link(&asker);
                    requests.push(ControlRequest::Heard {
                        neighbour: (id, asker),
                        mac: sender,
                        asked,
                    });
                    let answer = neighbour::advertise(wanted, port.mac, asker, sender);
                    let position = packet.position;
                    packet
                        .generated
                        .extend(answer.map(|bytes| GeneratedFrame::beside(position, id, bytes)));
                }
                true
            }
            Some(NeighbourMessage::Advertisement { address, mac }) if address.ip().is_some() => {
                requests.push(ControlRequest::Heard {
                    neighbour: (id, address),
                    mac,
                    asked: false,
                });
                true
            }
            _ => false,
        }
    }

    /// Answers a validated packet, if it is an echo request to some port's address.
    pub fn echo(&mut self, tables: &Tables, packet: &mut SlowPacket, start: usize, now: u64) {
        let destination = ip_addresses(&packet.bytes[start..]).1;
        if tables.machine.ports.iter().any(|port| has_address(port, destination))
            && ethernet::source(packet.bytes).is_unicast()
            && self.echo.take(now, BURST, NANOS_PER_ANSWER)
            && let Some(reply) = icmp::echo_reply(&packet.bytes[start..])
        {
            packet.reply(tables.port(packet.frame.port).mac, start, &reply);
        }
    }
}

/// The frame that asks for an IP neighbour, unless the kernel does that.
pub(super) fn solicitation(tables: &Tables, (id, wanted): NeighbourKey) -> Option<Vec<u8>> {
    let (port, ip) = (tables.port(id), wanted.ip().filter(|_| !tables.machine.follows_kernel)?);
    let sources = port.addresses.iter().filter(|source| source.address.is_ipv4() == ip.is_ipv4());
    let source = sources.min_by_key(|source| !source.is_on_the_link_of(ip))?;
    neighbour::solicit(source.address.into(), port.mac, wanted)
}
