//! Proves that ternary rows forward exactly as a table does, for every address.
//!
//! The address space is split until, in each part, the table has one answer and every row that
//! could be the first match there gives it. This shares no code with the minimiser.

use std::collections::BTreeMap;

use super::cube::{Cube, ones, only_bit};
use crate::addr::{Address, IpKey, IpPrefix, NewIpAddress, NewIpPrefix};
use crate::error::{Result, fail};
use crate::lookup::MISS;
use crate::rib::aggregate::{PrefixHop, entries};
use crate::rib::{HopId, RouteMap, Routes};

/// The rows that overlap the parts being looked at, in order of priority, the innermost part's last.
struct Proof<K> {
    rows: Vec<(Cube<K>, u32)>,
}

/// An address to which `rows`, of which the first match wins, and `routes` give different answers.
pub(super) fn counterexample<K: IpKey>(
    rows: impl Iterator<Item = (Cube<K>, u32)>,
    routes: &RouteMap<K>,
) -> Option<K> {
    let everything = IpPrefix::new(K::ZERO, 0);
    let mut proof = Proof { rows: rows.chain([(everything.into(), MISS)]).collect() };
    proof.under_prefix(everything, &entries(routes), MISS, 0).err()
}

impl<K: IpKey> Proof<K> {
    /// Runs `check` with those of the rows from `from` on that can be the first match in `part`.
    fn within(
        &mut self,
        part: Cube<K>,
        from: usize,
        check: impl FnOnce(&mut Self, usize) -> Result<(), K>,
    ) -> Result<(), K> {
        let end = self.rows.len();
        for n in from..end {
            let row @ (cube, _) = self.rows[n];
            if cube.overlaps(part) {
                self.rows.push(row);
                if cube.contains(part) {
                    break;
                }
            }
        }
        check(self, end)?;
        self.rows.truncate(end);
        Ok(())
    }

    fn under_prefix(
        &mut self,
        part: IpPrefix<K>,
        mut routes: &[PrefixHop<K>],
        mut hop: u32,
        from: usize,
    ) -> Result<(), K> {
        if let Some(&(_, exact)) = routes.first().filter(|(prefix, _)| *prefix == part) {
            (hop, routes) = (exact, &routes[1..]);
        }
        if routes.is_empty() {
            return self.all_give(hop, part.into(), from);
        }
        let middle = routes.partition_point(|(prefix, _)| !prefix.first().bit(part.length()));
        let (low, high) = routes.split_at(middle);
        [(part.first(), low), (part.last(), high)].into_iter().try_for_each(|(end, routes)| {
            let half = IpPrefix::new(end, part.length() + 1);
            self.within(half.into(), from, |proof, from| {
                proof.under_prefix(half, routes, hop, from)
            })
        })
    }

    fn all_give(&mut self, hop: u32, part: Cube<K>, from: usize) -> Result<(), K> {
        let rows = &self.rows[from..];
        if rows.iter().all(|&(_, row_hop)| row_hop == hop) {
            return Ok(());
        }
        let (first, first_hop) = rows[0];
        let Some(bit) = ones(first.mask & !part.mask).last().filter(|_| first_hop == hop) else {
            return if first_hop == hop { Ok(()) } else { Err(part.value | first.value) };
        };
        [part.value, part.value | only_bit(bit)].into_iter().try_for_each(|value| {
            let half = Cube { value, mask: part.mask | only_bit(bit) };
            self.within(half, from, |proof, from| proof.all_give(hop, half, from))
        })
    }
}

/// Fails if a proof found a counterexample: an address or a prefix.
pub(super) fn disproved(counterexample: Option<impl std::fmt::Display>) -> Result<()> {
    let Some(wrong) = counterexample else { return Ok(()) };
    fail!("the smaller table forwards {wrong} differently; please report this")
}

/// Fails, naming an address, unless two tables with the same next-hop ids forward alike.
pub(crate) fn prove_equal(a: &Routes, b: &Routes) -> Result<()> {
    fn ip<K: IpKey>(a: &RouteMap<K>, b: &RouteMap<K>) -> Option<Address> {
        let rows = a.iter().rev().map(|(&prefix, hop)| (prefix.into(), hop.word()));
        counterexample(rows, b).map(K::to_address)
    }
    // Each New IP prefix of either table has addresses of its own, and those share one answer.
    fn answer(routes: &BTreeMap<NewIpPrefix, HopId>, prefix: &NewIpPrefix) -> Option<HopId> {
        let mut best = routes.get(&NewIpPrefix::default());
        let mut stem = Vec::new();
        for segment in prefix.segments() {
            best = NewIpAddress::from_body(&stem)
                .and_then(|stem| routes.get(&NewIpPrefix::under(&stem)?))
                .or(best);
            stem.extend(segment);
        }
        routes.get(prefix).or(best).copied()
    }
    disproved(ip::<u32>(&a.ipv4, &b.ipv4).or_else(|| ip::<u128>(&a.ipv6, &b.ipv6)))?;
    let mut prefixes = a.newip.keys().chain(b.newip.keys());
    disproved(prefixes.find(|prefix| answer(&a.newip, prefix) != answer(&b.newip, prefix)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addr::Family;
    use crate::lookup::Method;
    use crate::lookup::cam::minimise::Minimiser;
    use crate::rib::SeededHops;

    /// Flips each bit of some rows. The proof must fail just if some address's answer changed.
    fn catches_a_wrong_bit<K: IpKey>(routes: &RouteMap<K>) {
        let (_, tcam) = Minimiser::build(routes, Method::Best, &[K::BITS]);
        let rows: Vec<_> = tcam.rows().map(|row| (row.cube, row.hop)).collect();
        assert_eq!(counterexample(rows.iter().copied(), routes), None);
        let answer = |rows: &[(Cube<K>, u32)], key| {
            rows.iter().find(|(cube, _)| cube.matches(key)).map_or(MISS, |&(_, hop)| hop)
        };
        let mut caught = 0;
        for (n, bit) in itertools::iproduct!((0..rows.len()).step_by(9), (0..K::BITS).step_by(3)) {
            let mut wrong = rows.clone();
            let Cube { value, mask } = rows[n].0;
            wrong[n].0 = Cube::new(value ^ only_bit(bit), mask | only_bit(bit));
            match counterexample(wrong.iter().copied(), routes) {
                Some(key) => {
                    assert_ne!(answer(&wrong, key), answer(&rows, key));
                    caught += 1;
                }
                None => {
                    let corners = [value, value | !mask, wrong[n].0.value];
                    let is_same = |key| answer(&wrong, key) == answer(&rows, key);
                    assert!(corners.into_iter().all(is_same));
                }
            }
        }
        assert!(caught > rows.len());
    }

    #[test]
    fn one_wrong_bit_gets_a_real_counterexample() {
        let routes = crate::generate::table(&Family::ALL, 600, SeededHops { count: 3 }, 1).unwrap();
        catches_a_wrong_bit::<u32>(&routes.ipv4);
        catches_a_wrong_bit::<u128>(&routes.ipv6);
        assert_eq!(prove_equal(&routes.aggregated(), &routes), Ok(()));
        for prefix in ["2001:db8::1/128", "1.2.3.*", "1.2.3"] {
            let mut other = routes.aggregated();
            other.insert(prefix.parse().unwrap(), "elsewhere".parse().unwrap()).unwrap();
            let error = prove_equal(&other, &routes).unwrap_err().to_string();
            assert!(error.contains(prefix.trim_end_matches("/128")), "{error}");
        }
    }
}
