//! The `native` engine with another answer for every prefix: its position in a list.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::Table;
use super::batch::{converted, look_up};
use super::default_route::DefaultApart;
use super::native::{NativeIpv4, NativeIpv6, NativeNewIp, WIDE_ESCAPE};
use crate::addr::{Address, AnyPrefix, Key, NewIpAddress, Prefix};
use crate::cpu::Simd;
use crate::rib::{HopId, Routes};

pub(crate) struct Positions {
    ipv4: DefaultApart<NativeIpv4<u32>>,
    ipv6: DefaultApart<NativeIpv6>,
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

fn set<K: Key>(table: &mut impl Table<K>, prefix: &K::Prefix, position: Option<usize>) {
    match position {
        Some(position) => _ = table.insert(prefix, id(position).word()),
        None => table.remove(prefix),
    }
}

impl Positions {
    pub fn build(prefixes: &[Prefix]) -> Self {
        let mut routes = Routes::new();
        let simd = Simd::best();
        for (position, prefix) in prefixes.iter().enumerate() {
            routes.set(prefix.clone(), id(position));
        }
        Self {
            ipv4: DefaultApart::build::<u32>(&routes.ipv4, |own| NativeIpv4::build(own, simd)),
            ipv6: DefaultApart::build::<u128>(&routes.ipv6, |own| NativeIpv6::build(own, simd)),
            newip: NativeNewIp::build(&routes.newip, simd),
            simd,
        }
    }

    /// `None` removes the prefix. `native` refuses no route, so this cannot fail.
    pub fn set(&mut self, prefix: &Prefix, position: Option<usize>) {
        match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => set::<u32>(&mut self.ipv4, prefix, position),
            AnyPrefix::Ipv6(prefix) => set::<u128>(&mut self.ipv6, prefix, position),
            AnyPrefix::NewIp(prefix) => set(&mut self.newip, prefix, position),
        }
    }

    #[inline]
    pub fn of(&self, address: &Address) -> usize {
        position(match address {
            Address::Ipv4(address) => self.ipv4.lookup(address.to_bits()),
            Address::Ipv6(address) => self.ipv6.lookup(address.to_bits()),
            Address::NewIp(address) => self.newip.lookup(*address),
        })
    }

    pub fn of_ipv4<'a, V>(
        &self,
        addresses: &[Ipv4Addr],
        answers: &mut [Option<&'a V>],
        list: &'a [V],
    ) {
        let item = |word| list.get(position(word));
        look_up((&self.ipv4, self.simd), (addresses, converted::<_, u32>), answers, item);
    }

    pub fn of_ipv6<'a, V>(
        &self,
        addresses: &[Ipv6Addr],
        answers: &mut [Option<&'a V>],
        list: &'a [V],
    ) {
        let item = |word| list.get(position(word));
        look_up((&self.ipv6, self.simd), (addresses, converted::<_, u128>), answers, item);
    }

    pub fn of_newip<'a, V>(
        &self,
        addresses: &[NewIpAddress],
        answers: &mut [Option<&'a V>],
        list: &'a [V],
    ) {
        let item = |word| list.get(position(word));
        look_up((&self.newip, self.simd), (addresses, |own, _, _| own), answers, item);
    }
}
