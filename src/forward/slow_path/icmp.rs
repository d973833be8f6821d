//! Whether an ICMP error is sent, and from which address.

use std::net::{IpAddr, Ipv4Addr};

use crate::addr::{Address, Prefix, common_bits};
use crate::forward::tables::{OwnAddress, Tables};
use crate::port::PortId;
use crate::wire::icmp::Problem;

/// RFC 7600: the source of errors from a router that has no IPv4 address.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

const BURST: u64 = 50;
const NANOS_PER_ERROR: u64 = 1_000_000;
const NANOS_PER_ERROR_TO_ONE_SENDER: u64 = 10_000_000;
const SENDER_BUCKETS: usize = 32;

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Default)]
struct Bucket(u64);

impl Bucket {
    fn take(&mut self, now: u64, cost: u64) -> bool {
        let allowed = self.0 <= now + (BURST - 1) * cost;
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
        allowance.by_sender[bucket].take(now, NANOS_PER_ERROR_TO_ONE_SENDER)
            && allowance.all.take(now, NANOS_PER_ERROR)
    }
}

/// The source of an error that leaves by `port`, chosen much as in RFC 6724 section 5.
pub(super) fn error_source(tables: &Tables, port: PortId, sender: IpAddr) -> Option<IpAddr> {
    let is_link_local =
        |address: IpAddr| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    let on_port = tables.port(port).addresses.iter().map(|own| (own, true));
    let elsewhere = tables
        .machine
        .addresses
        .iter()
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
