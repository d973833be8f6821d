//! The `native` engine with another answer for every prefix: its position in a list.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::batch::{converted, look_up};
use super::default_route::WithDefaultRoute;
use super::native::{NativeIpv4, NativeIpv6, NativeNewIp, WIDE_ESCAPE};
use super::{MISS, Table};
use crate::addr::{Address, AnyPrefix, NewIpAddress, Prefix};
use crate::cpu::Simd;
use crate::rib::{HopId, Routes};

pub(crate) struct Positions {
    ipv4: WithDefaultRoute<NativeIpv4<u32>>,
    ipv6: WithDefaultRoute<NativeIpv6>,
    newip: NativeNewIp,
    simd: Simd,
}

fn id(position: usize) -> HopId {
    assert!(position < WIDE_ESCAPE as usize - 2, "the map has too many prefixes");
    HopId::nth(position)
}

/// A miss gives a position past the end of any list.
#[inline(always)]
fn position(word: u32) -> usize {
    word.wrapping_sub(1) as usize
}

#[inline(always)]
fn item_of<'a, V>(list: &'a [V]) -> impl Fn(u32) -> Option<&'a V> {
    |word| list.get(position(word))
}

impl Positions {
    pub fn build(prefixes: &[Prefix]) -> Self {
        let mut routes = Routes::new();
        let simd = Simd::best();
        for (position, prefix) in prefixes.iter().enumerate() {
            routes.set(prefix.clone(), id(position));
        }
        Self {
            ipv4: WithDefaultRoute::build::<u32>(&routes.ipv4, simd, NativeIpv4::build),
            ipv6: WithDefaultRoute::build::<u128>(&routes.ipv6, simd, NativeIpv6::build),
            newip: NativeNewIp::build(&routes.newip, simd),
            simd,
        }
    }

    /// `None` removes the prefix.
    pub fn set(&mut self, prefix: &Prefix, position: Option<usize>) {
        let word = position.map_or(MISS, |position| id(position).word());
        // `native` refuses no route.
        _ = match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => Table::<u32>::set(&mut self.ipv4, prefix, word),
            AnyPrefix::Ipv6(prefix) => Table::<u128>::set(&mut self.ipv6, prefix, word),
            AnyPrefix::NewIp(prefix) => self.newip.set(prefix, word),
        };
    }

    pub fn of_ipv4<'a, V>(&self, keys: &[Ipv4Addr], out: &mut [Option<&'a V>], list: &'a [V]) {
        look_up(&self.ipv4, self.simd, keys, converted::<_, u32>, out, item_of(list));
    }

    pub fn of_ipv6<'a, V>(&self, keys: &[Ipv6Addr], out: &mut [Option<&'a V>], list: &'a [V]) {
        look_up(&self.ipv6, self.simd, keys, converted::<_, u128>, out, item_of(list));
    }

    pub fn of_newip<'a, V>(&self, keys: &[NewIpAddress], out: &mut [Option<&'a V>], list: &'a [V]) {
        look_up(&self.newip, self.simd, keys, |keys, _, _| keys, out, item_of(list));
    }

    #[inline]
    pub fn of(&self, address: &Address) -> usize {
        position(match address {
            Address::Ipv4(address) => self.ipv4.lookup(address.to_bits()),
            Address::Ipv6(address) => self.ipv6.lookup(address.to_bits()),
            Address::NewIp(address) => self.newip.lookup(*address),
        })
    }
}
