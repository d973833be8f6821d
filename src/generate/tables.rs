//! Tables that look like the Internet's, and the New IP table of the CAM paper.

use fastrand::Rng;
use foldhash::HashSet;
use ruint::aliases::U256;

use crate::addr::newip::encode_number;
use crate::addr::{Family, IpKey, IpPrefix, Key, NewIpAddress, NewIpPrefix, Prefix};
use crate::error::Result;
use crate::rib::{Routes, SeededHops};

/// Routes of each length in 100,000, from RIPE RIS (peer AS3333, 11 May 2026).
#[rustfmt::skip]
const IPV4_LENGTHS: &[(u32, u32)] = &[
    (8, 2), (9, 1), (10, 4), (11, 9), (12, 28), (13, 56), (14, 115), (15, 204), (16, 1308),
    (17, 801), (18, 1284), (19, 2448), (20, 4377), (21, 5033), (22, 10912), (23, 10349), (24, 63067),
];
#[rustfmt::skip]
const IPV6_LENGTHS: &[(u32, u32)] = &[
    (20, 6), (24, 17), (28, 65), (29, 2208), (30, 336), (31, 139), (32, 10862), (33, 2196),
    (34, 2111), (35, 746), (36, 3828), (37, 491), (38, 1087), (39, 743), (40, 9382), (41, 689),
    (42, 1188), (43, 590), (44, 10099), (45, 1832), (46, 2291), (47, 3625), (48, 45442),
];
/// The first 12 bits of the regional registries' IPv6 blocks.
const IPV6_REGISTRIES: [u128; 6] = [0x200, 0x240, 0x260, 0x280, 0x2a0, 0x2c0];

/// How many values each segment has, from continent to room (Zhang, Gong, Tian and Tang, section IV-B).
const NEWIP_EXPANSION: [u32; 8] = [8, 64, 32, 16, 16, 32, 1024, 512];

/// Appends a random segment for this position of an address.
pub(super) fn push_newip_segment(body: &mut Vec<u8>, position: usize, random: &mut Rng) {
    let values = NEWIP_EXPANSION.get(position).copied().unwrap_or(16);
    encode_number(U256::from(random.u32(..values)), body);
}

/// Makes distinct prefixes. As on the Internet, IP ones come in clusters, nested and side by side.
pub(crate) struct TableMaker {
    random: Rng,
    /// Hashes of the prefixes made so far.
    seen: HashSet<u64>,
    ipv4_block: IpPrefix<u32>,
    ipv6_block: IpPrefix<u128>,
}

impl TableMaker {
    pub fn new(seed: u64) -> Self {
        Self {
            random: Rng::with_seed(seed),
            seen: HashSet::default(),
            ipv4_block: IpPrefix::new(198 << 24, 16),
            ipv6_block: IpPrefix::new(0x2001 << 112, 32),
        }
    }

    /// `count` routes in all, most of them in the first of the families.
    pub fn prefixes(mut self, families: &[Family], count: usize) -> impl Iterator<Item = Prefix> {
        let weight = |family: &Family| if *family == Family::Ipv4 { 4 } else { 1 };
        let total: usize = families.iter().map(weight).sum();
        let mut shares: Vec<_> =
            families.iter().map(|family| (*family, count * weight(family) / total)).collect();
        let rest = count - shares.iter().map(|(_, share)| share).sum::<usize>();
        shares.iter_mut().take(1).for_each(|(_, share)| *share += rest);
        let sequence =
            shares.into_iter().flat_map(|(family, share)| std::iter::repeat_n(family, share));
        sequence.map(move |family| self.prefix(family))
    }

    pub(super) fn prefix(&mut self, family: Family) -> Prefix {
        let length = match family {
            Family::Ipv4 => self.weighted(IPV4_LENGTHS),
            Family::Ipv6 => self.weighted(IPV6_LENGTHS),
            Family::NewIp => 0,
        };
        let mut attempt = 0;
        loop {
            // Once a length is used up, as in a table of tens of millions, take longer ones.
            let length = length + attempt / 16;
            let crowded = attempt >= 4;
            let prefix = match family {
                Family::Ipv4 => self.ipv4(length, crowded),
                Family::Ipv6 => self.ipv6(length, crowded),
                Family::NewIp => self.newip(),
            };
            if self.seen.insert(prefix.stable_hash()) {
                return prefix;
            }
            attempt += 1;
        }
    }

    fn weighted(&mut self, weights: &[(u32, u32)]) -> u32 {
        let mut point = self.random.u32(..weights.iter().map(|(_, weight)| weight).sum::<u32>());
        let chosen = weights.iter().find(|(_, weight)| {
            let inside = point < *weight;
            point = point.saturating_sub(*weight);
            inside
        });
        chosen.map_or(0, |&(length, _)| length)
    }

    fn ipv4(&mut self, length: u32, crowded: bool) -> Prefix {
        if crowded || self.random.u32(..12) == 0 {
            let network = self.random.u32(1..223);
            let address = (network + u32::from(network >= 127)) << 24 | self.random.u32(..1 << 24);
            self.ipv4_block = IpPrefix::new(address, self.random.u32(16..=21));
        }
        u32::to_prefix(IpPrefix::new(random_ip_in(self.ipv4_block, &mut self.random), length))
    }

    fn ipv6(&mut self, length: u32, crowded: bool) -> Prefix {
        if crowded || self.random.u32(..6) == 0 {
            let registry =
                IPV6_REGISTRIES[self.random.u32(..IPV6_REGISTRIES.len() as u32) as usize];
            // Registries fill their blocks from the bottom, and networks theirs.
            let member = self.random.u128(..1 << 20) >> self.random.u32(..4);
            let site = self.random.u128(..1 << 16) >> self.random.u32(..16);
            let address = registry << 116 | member << 96 | site << 80;
            self.ipv6_block = IpPrefix::new(address, self.random.u32(32..=44));
        }
        u128::to_prefix(IpPrefix::new(random_ip_in(self.ipv6_block, &mut self.random), length))
    }

    fn newip(&mut self) -> Prefix {
        let mut body = Vec::new();
        for position in 0..self.random.u32(1..=NEWIP_EXPANSION.len() as u32) {
            push_newip_segment(&mut body, position as usize, &mut self.random);
        }
        let prefix = NewIpAddress::from_body(&body).as_ref().and_then(NewIpPrefix::under);
        NewIpAddress::to_prefix(prefix.unwrap_or_default())
    }
}

pub(super) fn random_ip_in<K: IpKey>(prefix: IpPrefix<K>, random: &mut Rng) -> K {
    prefix.first() | (K::from_left_aligned(random.u128(..)) & K::host_mask(prefix.length()))
}

/// What `gen routes` writes, as a table.
pub(crate) fn table(
    families: &[Family],
    count: usize,
    hops: SeededHops,
    seed: u64,
) -> Result<Routes> {
    let mut routes = Routes::new();
    for prefix in TableMaker::new(seed).prefixes(families, count) {
        let next_hop = hops.pick(&prefix, seed);
        routes.insert(prefix, next_hop)?;
    }
    Ok(routes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_have_the_count_asked_for_and_the_shape_of_the_internet() {
        let routes = table(&Family::ALL, 60_001, SeededHops::default(), 1).unwrap();
        assert_eq!(Family::ALL.map(|family| routes.count(family)), [40_001, 10_000, 10_000]);
        let share = |family, length| {
            let matching =
                routes.iter().filter(|(p, _)| p.family() == family && p.length() == length);
            100 * matching.count() / routes.count(family)
        };
        assert!((60..=66).contains(&share(Family::Ipv4, 24)));
        assert!((42..=48).contains(&share(Family::Ipv6, 48)));
    }
}
