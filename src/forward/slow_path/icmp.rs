//! Whether an ICMP error is sent, and from which address.

use std::net::{IpAddr, Ipv4Addr};

use super::neighbours::Request;
use super::newip;
use super::packet::Packet;
use crate::addr::{Address, Prefix, common_bits};
use crate::forward::tables::{OwnAddress, Tables};
use crate::port::{PacketType, PortId};
use crate::wire::icmp::{self, Problem};
use crate::wire::{Captured, DropReason, ethernet, ip_addresses};

/// RFC 7600: the source of errors from a router that has no IPv4 address.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

const BURST: u64 = 50;
const NANOS_PER_ERROR: u64 = 1_000_000;
const NANOS_PER_ERROR_TO_ONE_SENDER: u64 = 10_000_000;
const SENDER_BUCKETS: usize = 32;
/// The kernel's own limits come after these, which only keep a flood from occupying a thread.
const KERNEL_BURST: u64 = 1000;
const NANOS_PER_ERROR_FOR_KERNEL: u64 = 100_000;

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Default)]
struct Bucket(u64);

impl Bucket {
    fn take(&mut self, now: u64, burst: u64, cost: u64) -> bool {
        let allowed = self.0 <= now + (burst - 1) * cost;
        if allowed {
            self.0 = self.0.max(now) + cost;
        }
        allowed
    }
}

#[derive(Default)]
struct Allowance {
    all: Bucket,
    by_sender: [Bucket; SENDER_BUCKETS],
}

/// Too-big errors have an allowance of their own, so that no flood stops path MTU discovery.
#[derive(Default)]
pub(crate) struct ErrorLimiter([Allowance; 2]);

impl ErrorLimiter {
    pub fn allows(&mut self, problem: Problem, sender: Address, now: u64) -> bool {
        let allowance = &mut self.0[usize::from(matches!(problem, Problem::TooBig { .. }))];
        let bucket = Prefix::from(sender).stable_hash() as usize % SENDER_BUCKETS;
        allowance.by_sender[bucket].take(now, BURST, NANOS_PER_ERROR_TO_ONE_SENDER)
            && allowance.all.take(now, BURST, NANOS_PER_ERROR)
    }
}

#[derive(Default)]
pub(super) struct ErrorSender {
    /// For the errors that no kernel has a say in.
    limiter: ErrorLimiter,
    /// For those that go by way of the kernel: the too-big ones, and the others.
    through_kernel: [Bucket; 2],
}

impl ErrorSender {
    /// Sees to it that the sender of a validated packet hears of a problem, if it may. Returns what
    /// the control thread must do for that.
    pub fn answer(
        &mut self,
        tables: &Tables,
        packet: &mut Packet,
        why: DropReason,
        problem: Problem,
        now: u64,
    ) -> Option<Request> {
        let (kind, start) = ethernet::payload(Captured::whole(packet.bytes)).ok()?;
        if kind == ethernet::NEWIP {
            let allows = |sender| self.limiter.allows(problem, sender, now);
            newip::complain(tables, packet, (start, problem), allows);
            return None;
        }
        let ip = &packet.bytes[start..];
        let neighbour = ethernet::source(packet.bytes);
        let sender = ip_addresses(ip).0;
        let id = packet.frame.port;
        let port = tables.port(id);
        if !(packet.packet_type == PacketType::Host
            && neighbour.is_unicast()
            && icmp::deserves_error(ip))
        {
            return None;
        }
        if !tables.machine.follows_kernel {
            self.limiter.allows(problem, sender.into(), now).then_some(())?;
            let error = icmp::error(problem, error_source(tables, id, sender)?, ip);
            let macs = ethernet::mac_pair(neighbour, port.mac);
            packet.add(id, ethernet::frame(&macs, &packet.bytes[12..start], &error));
            return None;
        }
        let bucket = &mut self.through_kernel[usize::from(why == DropReason::TooBig)];
        bucket.take(now, KERNEL_BURST, NANOS_PER_ERROR_FOR_KERNEL).then_some(())?;
        let kernel_forwards = port.settings.kernel_forwards[usize::from(sender.is_ipv6())];
        packet.is_answered_by_kernel = match why {
            // The guard drops these packets before the kernel could find the fault.
            DropReason::NoNeighbour | DropReason::LinkDown | DropReason::NotAPort => false,
            // Linux gives these IPv6 errors even with its forwarding off.
            DropReason::NoRoute | DropReason::Unreachable | DropReason::Prohibit => {
                kernel_forwards || sender.is_ipv6()
            }
            _ => kernel_forwards,
        };
        // A socket cannot be told which link such an address is on.
        if packet.is_answered_by_kernel || problem == Problem::BeyondScope {
            return None;
        }
        Some(Request::Send(icmp::error(problem, error_source(tables, id, sender)?, ip)))
    }
}

/// The source of an error about a packet that came by `port`, much as in RFC 6724 section 5.
fn error_source(tables: &Tables, port: PortId, sender: IpAddr) -> Option<IpAddr> {
    let is_link_local =
        |address: IpAddr| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    let on_port = tables.port(port).addresses.iter().map(|own| (own, true));
    let elsewhere = tables
        .machine
        .addresses
        .iter()
        .map(|(_, assigned)| assigned)
        .filter(|own| !is_link_local(own.address))
        .map(|own| (own, false));
    let usable = on_port
        .chain(elsewhere)
        .filter(|(own, _)| own.address.is_ipv4() == sender.is_ipv4() && !own.address.is_loopback());
    let faults = |&(own, is_on_port): &(&OwnAddress, bool)| {
        let distance = if sender.is_ipv6() {
            128 - common_bits(own.address, sender).min(own.length.into())
        } else {
            0
        };
        (
            is_link_local(own.address) != is_link_local(sender),
            own.deprecated,
            !is_on_port,
            !own.is_on_the_link_of(sender),
            distance,
        )
    };
    usable
        .min_by_key(faults)
        .map(|(own, _)| own.address)
        .or(sender.is_ipv4().then_some(DUMMY_ADDRESS.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_a_burst_then_a_steady_rate_and_starves_nobody_else() {
        let mut limiter = ErrorLimiter::default();
        let flooder = "198.18.0.1".parse().unwrap();
        let second = (0..100_000).map(|n| n * 10_000);
        assert_eq!(
            second.filter(|&now| limiter.allows(Problem::TimeExceeded, flooder, now)).count(),
            149
        );
        assert!(limiter.allows(Problem::TooBig { mtu: 1280 }, flooder, 999_999_999));
        assert!(limiter.allows(Problem::TimeExceeded, "198.18.0.2".parse().unwrap(), 999_999_999));
    }
}
