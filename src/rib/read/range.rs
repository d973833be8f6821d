//! A range of addresses, and the prefixes that cover it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::addr::Prefix;
use crate::error::{Quoted, Result, fail};

#[derive(Clone, Copy)]
pub(super) struct Range {
    pub first: IpAddr,
    pub last: IpAddr,
}

pub(super) fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// If the two make a range, the bits of the largest block on whose borders it starts and ends.
pub(super) fn aligned_bits(first: IpAddr, last: IpAddr) -> Option<u32> {
    (first.is_ipv4() == last.is_ipv4() && first <= last)
        .then(|| bits(first).trailing_zeros().min(bits(last).trailing_ones()))
}

impl Range {
    /// Its ends are addresses, or the numbers that they make.
    pub fn new(first_text: &str, last_text: &str) -> Result<Self> {
        let (first, last) = match (first_text.parse::<u128>(), last_text.parse::<u128>()) {
            (Ok(first), Ok(last)) => match (u32::try_from(first), u32::try_from(last)) {
                (Ok(first), Ok(last)) => {
                    (Ipv4Addr::from(first).into(), Ipv4Addr::from(last).into())
                }
                _ => (Ipv6Addr::from(first).into(), Ipv6Addr::from(last).into()),
            },
            _ => match (first_text.parse(), last_text.parse()) {
                (Ok(first), Ok(last)) => (first, last),
                (Err(_), _) => {
                    fail!("{} is not the IP address that starts a range", Quoted(first_text))
                }
                (_, Err(_)) => {
                    fail!("{} is not the IP address that ends a range", Quoted(last_text))
                }
            },
        };
        if aligned_bits(first, last).is_none() {
            fail!("{first} to {last} is no range: its ends must be of one family, and ascend");
        }
        Ok(Self { first, last })
    }

    /// The lines of two ranges that overlap, if any do.
    pub fn overlap(mut all: Vec<(Self, u64)>) -> Option<(u64, u64)> {
        all.sort_unstable_by_key(|(range, line)| (range.first, *line));
        let pair = all.windows(2).find(|pair| pair[1].0.first <= pair[0].0.last)?;
        Some((pair[0].1, pair[1].1))
    }

    /// The fewest prefixes that cover it exactly.
    pub fn prefixes(self) -> Vec<Prefix> {
        let mut next = bits(self.first);
        let last = bits(self.last);
        let mut all = Vec::new();
        loop {
            let room = (last - next).checked_add(1).map_or(128, u128::ilog2);
            let host_bits = next.trailing_zeros().min(room);
            all.push(match self.first {
                IpAddr::V4(_) => {
                    Prefix::of_ip(Ipv4Addr::from(next as u32).into(), 32 - host_bits as u8)
                }
                IpAddr::V6(_) => Prefix::of_ip(Ipv6Addr::from(next).into(), 128 - host_bits as u8),
            });
            match 1u128.checked_shl(host_bits).and_then(|size| next.checked_add(size)) {
                Some(following) if following <= last => next = following,
                _ => return all,
            }
        }
    }
}
