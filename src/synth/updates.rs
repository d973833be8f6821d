//! Update streams, and the IPv6 tables that the BPFL paper derives from IPv4 ones.

use fastrand::Rng;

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
        let wanted =
            |route: &(Prefix, HopId)| families.is_empty() || families.contains(&route.0.family());
        let present: Vec<_> = routes.iter().filter(wanted).collect();
        if present.is_empty() {
            fail!("updates are drawn from --routes, which has no route in the families asked for");
        }
        let hops = Family::ALL.map(|family| {
            let own = present.iter().filter(|route| route.0.family() == family);
            let mut hops: Vec<_> = own.map(|route| route.1).collect();
            hops.sort_unstable_by_key(|hop| hop.word());
            hops.dedup();
            hops
        });
        Ok(Self {
            present,
            withdrawn: Vec::new(),
            hops,
            fresh: TableMaker::new(mix(seed)),
            random: Rng::with_seed(seed),
        })
    }

    fn pick(&mut self, count: usize) -> usize {
        self.random.u64(..count as u64) as usize
    }
}

impl Iterator for UpdateMaker {
    type Item = Update;

    fn next(&mut self) -> Option<Update> {
        let route = self.pick(self.present.len());
        let family = self.present[route].0.family();
        let choice = self.pick(self.hops[family as usize].len());
        let [hop, other] = [choice, choice + 1].map(|n| {
            let hops = &self.hops[family as usize];
            hops[n % hops.len()]
        });
        let (prefix, hop) = match self.random.u32(..10) {
            0..2 if self.present.len() > 1 => {
                let gone = self.present.swap_remove(route);
                self.withdrawn.push(gone.clone());
                return Some(Update { prefix: gone.0, hop: None });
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
