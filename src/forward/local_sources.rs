//! Which IPv4 sources may be this machine's own, so that the others need no lookup.
//!
//! Linux drops a packet whose source has a local route. Without `rp_filter`, that is the only way in
//! which the route back to a source changes a verdict.

use crate::addr::{AnyPrefix, Prefix};
use crate::cpu::{Isa, Words};

const HASH_BITS: u32 = 10;
/// With more addresses, so many sources would find their bit set that looking all up is quicker.
const MAX_ADDRESSES: usize = 64;
const LOOPBACK_NETWORK: u32 = 127;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum LocalSources {
    #[default]
    Any,
    Few {
        addresses: Vec<u32>,
        /// A bit for the hash of each. The words fit vector registers.
        hashes: [u32; 32],
    },
}

fn hash(address: u32) -> u32 {
    (address ^ address >> HASH_BITS ^ address >> (2 * HASH_BITS)) % (1 << HASH_BITS)
}

impl LocalSources {
    /// From the prefixes of all local routes. A loopback source is refused before any lookup.
    pub fn of<'a>(prefixes: impl Iterator<Item = &'a Prefix>) -> Self {
        let ranges = prefixes.filter_map(|prefix| match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => Some(prefix.first()..=prefix.last()),
            AnyPrefix::Ipv6(_) | AnyPrefix::NewIp(_) => None,
        });
        let is_loopback = |address: &u32| address >> 24 == LOOPBACK_NETWORK;
        let others =
            ranges.filter(|range| !is_loopback(range.start()) || !is_loopback(range.end()));
        let addresses: Vec<u32> = others.flatten().take(MAX_ADDRESSES + 1).collect();
        let mut hashes = [0; 32];
        for &address in &addresses {
            hashes[hash(address) as usize % 32] |= 1 << (hash(address) / 32);
        }
        if addresses.len() > MAX_ADDRESSES { Self::Any } else { Self::Few { addresses, hashes } }
    }

    pub(super) fn may_include(&self, source: u32) -> bool {
        match self {
            Self::Any => true,
            Self::Few { addresses, .. } => addresses.contains(&source),
        }
    }

    /// A bit for each of the `wanted` among sixteen sources that is one of a few local addresses.
    #[inline(always)]
    pub(super) fn among<I: Isa>(&self, isa: I, sources: I::Words, wanted: u16) -> u16 {
        let Self::Few { addresses, hashes } = self else { return 0 };
        if wanted == 0 {
            return 0;
        }
        let hash = sources ^ sources >> isa.splat(HASH_BITS) ^ sources >> isa.splat(2 * HASH_BITS);
        // The complement of the bit's number is how far it is from the top of its word.
        let to_top = (hash >> isa.splat(5) & isa.splat(31)) ^ isa.splat(31);
        if (hash.pick(hashes) << to_top).signs() & wanted == 0 {
            return 0;
        }
        let mut found = isa.splat(0);
        for &address in addresses {
            found = found | sources.equals(isa.splat(address));
        }
        found.signs() & wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::{LANES, Simd, with_isa};

    fn of(prefixes: &[&str]) -> LocalSources {
        let prefixes: Vec<Prefix> = prefixes.iter().map(|text| text.parse().unwrap()).collect();
        LocalSources::of(prefixes.iter())
    }

    #[test]
    fn every_local_address_is_included_and_no_other() {
        let local = of(&["127.0.0.0/8", "198.18.1.1/32", "198.18.2.4/30", "2001:db8::/32"]);
        let ours = [0xc612_0101, 0xc612_0204, 0xc612_0205, 0xc612_0206, 0xc612_0207];
        assert!(ours.into_iter().all(|address| local.may_include(address)));
        let mut included = 0;
        for first in (0xc612_0000..0xc613_0000u32).step_by(LANES) {
            let sources: [u32; LANES] = std::array::from_fn(|n| first + n as u32);
            let alone =
                (0..).zip(sources).map(|(n, source)| u16::from(local.may_include(source)) << n);
            let alone: u16 = alone.sum();
            for simd in Simd::available() {
                assert_eq!(
                    with_isa!(simd, |isa| local.among(isa, isa.words(sources), u16::MAX)),
                    alone
                );
            }
            included += alone.count_ones();
        }
        assert_eq!(included, 5);
    }

    #[test]
    fn a_large_local_network_has_every_source_looked_up() {
        assert_eq!(of(&["198.18.0.0/24"]), LocalSources::Any);
        assert_eq!(of(&["0.0.0.0/0"]), LocalSources::Any);
    }
}
