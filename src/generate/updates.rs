//! Update streams, and the IPv6 tables that the BPFL paper derives from IPv4 ones.

use fastrand::Rng;
use itertools::Itertools;

use super::TableMaker;
use crate::addr::{Family, IpKey, IpPrefix, Key, Prefix};
use crate::error::{Result, fail};
use crate::hash::mix;
use crate::rib::{HopId, Routes, Update};

/// An endless stream in which a table keeps its size: of five updates, three give a route another
/// of its family's next hops, one withdraws a route, and one announces a new or a withdrawn one.
pub(crate) struct UpdateMaker {
    present: Vec<(Prefix, HopId)>,
    withdrawn: Vec<(Prefix, HopId)>,
    /// By family, since a gateway of one may not suit another.
    hops: [Vec<HopId>; 3],
    fresh: TableMaker,
    random: Rng,
}

impl UpdateMaker {
    /// For the routes of `families`, or if none is given, for all.
    pub fn new(routes: &Routes, families: &[Family], seed: u64) -> Result<Self> {
        let wanted = |family| families.is_empty() || families.contains(&family);
        let present: Vec<_> = routes.iter().filter(|(prefix, _)| wanted(prefix.family())).collect();
        if present.is_empty() {
            fail!("updates are drawn from --routes, which has no route in the families asked for");
        }
        let hops = Family::ALL.map(|family| {
            let routes = present.iter().filter(|(prefix, _)| prefix.family() == family);
            routes.map(|&(_, hop)| hop).sorted_unstable().dedup().collect()
        });
        let (fresh, random) = (TableMaker::new(mix(seed)), Rng::with_seed(seed));
        Ok(Self { present, withdrawn: Vec::new(), hops, fresh, random })
    }

    fn pick(&mut self, count: usize) -> usize {
        self.random.u64(..count as u64) as usize
    }
}

impl Iterator for UpdateMaker {
    type Item = Update;

    fn next(&mut self) -> Option<Update> {
        let route = self.pick(self.present.len());
        let (prefix, _) = &self.present[route];
        let family = prefix.family();
        let choice = self.pick(self.hops[family as usize].len());
        let hops = &self.hops[family as usize];
        let (hop, other) = (hops[choice], hops[(choice + 1) % hops.len()]);
        let (prefix, hop) = match self.random.u32(..10) {
            0..2 if self.present.len() > 1 => {
                let (prefix, hop) = self.present.swap_remove(route);
                self.withdrawn.push((prefix.clone(), hop));
                return Some(Update { prefix, hop: None });
            }
            2 if !self.withdrawn.is_empty() => {
                let back = self.pick(self.withdrawn.len());
                self.withdrawn.swap_remove(back)
            }
            2..4 => (self.fresh.prefix(family), hop),
            _ => {
                let (prefix, old) = self.present.swap_remove(route);
                (prefix, if hop == old { other } else { hop })
            }
        };
        self.present.push((prefix.clone(), hop));
        Some(Update { prefix, hop: Some(hop) })
    }
}

/// Čiča, Milinković and Smiljanić, section IV: the length is doubled, and a quarter of the lengths
/// are made odd. Each bit is followed by one that depends on all before it, which keeps the nesting.
pub(crate) fn derive_ipv6(prefix: IpPrefix<u32>, seed: u64) -> Prefix {
    let noise = |length: u32| {
        mix(u32::to_prefix(IpPrefix::new(prefix.first(), length)).stable_hash() ^ seed)
    };
    let pair = |bit: u32| u128::from(prefix.first().bit(bit)) << 1 | u128::from(noise(bit + 1) & 1);
    let address =
        (0..prefix.length()).fold(0, |address, bit| address | pair(bit) << (126 - 2 * bit));
    let odd = noise(prefix.length()) >> 62 == 0;
    u128::to_prefix(IpPrefix::new(address, (2 * prefix.length()).saturating_sub(odd.into())))
}
