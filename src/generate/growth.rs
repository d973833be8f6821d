//! Growing a real table as the Internet grows: by splitting routes, and by new blocks beside them.
//!
//! Each pair of neighbours in address order is a pattern: the second route is inside the first, or
//! differs from it at some bit. A new route applies a random pattern to a random route that has the
//! length of the pattern's first. So lengths, nesting and clustering follow the real table, and no
//! parameter is fitted.

use fastrand::Rng;
use itertools::Itertools;

use super::TableMaker;
use crate::addr::{AnyPrefix, Family, IpKey, IpPrefix};
use crate::cpu::check_memory;
use crate::error::{Result, fail};
use crate::rib::{HopId, RouteMap, Routes};

/// A route in the table and in the lists that routes are drawn from.
const BYTES_PER_ROUTE: usize = 128;
/// After this many draws in a row that were no new route, the table's patterns are used up.
const MAX_FAILED_DRAWS: usize = 10_000;

/// How a route relates to the one before it.
struct NeighbourPair<K> {
    route: IpPrefix<K>,
    hop: HopId,
    other_length: u32,
    /// The bits that the two have in common. All of the other's, if the route is inside it.
    shared: u32,
    has_same_hop: bool,
}

impl<K: IpKey> NeighbourPair<K> {
    fn of(
        (other, other_hop): (&IpPrefix<K>, &HopId),
        (&route, &hop): (&IpPrefix<K>, &HopId),
    ) -> Self {
        let shared =
            (other.first() ^ route.first()).left_aligned().leading_zeros().min(other.length());
        Self { route, hop, other_length: other.length(), shared, has_same_hop: hop == *other_hop }
    }

    /// The route that relates to `other` in the same way.
    fn beside(&self, other: IpPrefix<K>) -> IpPrefix<K> {
        let kept = if self.shared == self.other_length { self.shared } else { self.shared + 1 };
        let parting = K::host_mask(self.shared) ^ K::host_mask(kept);
        let top = (other.first() ^ parting) & !K::host_mask(kept);
        IpPrefix::new(top | (self.route.first() & K::host_mask(kept)), self.route.length())
    }
}

/// Whether a registry could give this prefix out.
fn is_unicast<K: IpKey>(prefix: IpPrefix<K>) -> bool {
    match (K::FAMILY, prefix.first().window(0) >> 24) {
        (Family::Ipv4, octet) => !matches!(octet, 0 | 10 | 127 | 224..),
        (_, octet) => octet >> 5 == 1,
    }
}

fn grow<K: IpKey>(routes: &mut RouteMap<K>, count: usize, random: &mut Rng) -> Result<()> {
    let pairs = routes.iter().tuple_windows();
    let patterns = pairs.map(|(other, route)| NeighbourPair::of(other, route)).collect_vec();
    let mut by_length = vec![Vec::new(); K::BITS as usize + 1];
    for (&prefix, &hop) in routes.iter() {
        by_length[prefix.length() as usize].push((prefix, hop));
    }
    // A table in private or documentation space may grow wherever its patterns lead.
    let is_public = routes.keys().filter(|&&prefix| is_unicast(prefix)).count() * 2 > routes.len();
    let mut failures = 0;
    while routes.len() < count {
        let drawn = random.choice(&patterns).and_then(|pattern| {
            let &(other, hop) = random.choice(&by_length[pattern.other_length as usize])?;
            Some((pattern.beside(other), if pattern.has_same_hop { hop } else { pattern.hop }))
        });
        match drawn {
            Some((prefix, hop))
                if !routes.contains_key(&prefix) && (!is_public || is_unicast(prefix)) =>
            {
                routes.insert(prefix, hop);
                by_length[prefix.length() as usize].push((prefix, hop));
                failures = 0;
            }
            _ if failures < MAX_FAILED_DRAWS => failures += 1,
            _ => fail!(
                "the {} routes are too few or too alike to grow past {}; start from a larger table",
                K::FAMILY,
                routes.len()
            ),
        }
    }
    Ok(())
}

/// The table with `count` routes: a sample of it, or all of it and more. Families keep their shares.
/// There is no real New IP table to imitate, so that family grows as in `gen routes`.
pub(crate) fn resized(routes: &Routes, count: usize, seed: u64) -> Result<Routes> {
    if count <= routes.len() {
        return Ok(routes.sample(count));
    }
    if routes.is_empty() {
        fail!("a table without routes cannot be grown");
    }
    check_memory(count * BYTES_PER_ROUTE)?;
    let mut shares = routes.counts().map(|present| present * count / routes.len());
    let rest = count - shares.iter().sum::<usize>();
    shares.iter_mut().max().into_iter().for_each(|largest| *largest += rest);

    let mut grown = routes.clone();
    let mut random = Rng::with_seed(seed);
    grow::<u32>(&mut grown.ipv4, shares[0], &mut random)?;
    grow::<u128>(&mut grown.ipv6, shares[1], &mut random)?;
    let mut maker = TableMaker::new(seed);
    let hops: Vec<_> = routes.newip.values().collect();
    while let Some(&&hop) = random.choice(&hops).filter(|_| grown.newip.len() < shares[2]) {
        if let AnyPrefix::NewIp(prefix) = maker.prefix(Family::NewIp).0 {
            grown.newip.entry(prefix).or_insert(hop);
        }
    }
    Ok(grown)
}
