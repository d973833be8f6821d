//! The designs that the TCAM paper's Table 3 compares its own with, worked out for a table.

use itertools::Itertools;

use crate::addr::{IpKey, IpPrefix};
use crate::lookup::MISS;
use crate::lookup::circuit::Baseline;
use crate::rib::RouteMap;
use crate::rib::aggregate::{eliminate_overlaps, entries};

/// Bit selection has eight buckets.
const SELECTED_BITS: usize = 3;

/// `parts` are the rows of each partition, and a lookup searches `searched` of them on average.
fn cost<K: IpKey>(name: &'static str, routes: usize, parts: &[usize], searched: f64) -> Baseline {
    Baseline {
        name,
        rows: parts.iter().sum(),
        partitions: parts.len(),
        largest_partition: parts.iter().copied().max().unwrap_or(0),
        meps: searched * f64::from(K::BITS),
        pof_total: if routes == 0 { 0.0 } else { 100.0 * (1.0 - searched / routes as f64) },
    }
}

/// Zane, Narlikar and Basu: a few of the first 16 bits name the one bucket to search. Prefixes
/// outside /16 to /24 are always searched. For IPv6, that range is taken as /32 to /48.
fn bit_selection<K: IpKey>(routes: &RouteMap<K>, keys: &[K]) -> Baseline {
    let (shortest, longest) = if K::BITS == 32 { (16, 24) } else { (32, 48) };
    let in_range = routes.keys().filter(|prefix| (shortest..=longest).contains(&prefix.length()));
    let hashed: Vec<K> = in_range.map(|prefix| prefix.first()).collect();
    let bucket = |bits: &[u32], address: K| {
        bits.iter().fold(0, |bucket, &bit| 2 * bucket + usize::from(address.bit(bit)))
    };
    let sizes = |bits: &[u32]| {
        let mut sizes = vec![0; 1 << bits.len()];
        hashed.iter().for_each(|&address| sizes[bucket(bits, address)] += 1);
        sizes
    };
    // As in their greedy method, each next bit is the one that leaves the largest bucket smallest.
    let mut bits = Vec::new();
    for _ in 0..SELECTED_BITS {
        let unused = (0..shortest).filter(|bit| !bits.contains(bit));
        let best = unused.min_by_key(|&bit| sizes(&[&bits[..], &[bit]].concat()).into_iter().max());
        bits.extend(best);
    }
    let mut sizes = sizes(&bits);
    let always = routes.len() - hashed.len();
    let in_buckets: usize = keys.iter().map(|&key| sizes[bucket(&bits, key)]).sum();
    let searched = always as f64 + in_buckets as f64 / keys.len().max(1) as f64;
    sizes.push(always);
    cost::<K>("bit selection", routes.len(), &sizes, searched)
}

/// Akhbarizadeh and Nourani: a table for each port, all searched at once. A route whose nearest
/// cover has the same port needs no row.
fn partition_by_port<K: IpKey>(routes: &RouteMap<K>) -> Baseline {
    let rows: Vec<(IpPrefix<K>, u32)> = eliminate_overlaps(&entries(routes), MISS);
    let sizes = rows.iter().counts_by(|&(_, hop)| hop).into_values().collect_vec();
    cost::<K>("IFPLUT", routes.len(), &sizes, rows.len() as f64)
}

pub(super) fn baselines<K: IpKey>(routes: &RouteMap<K>, keys: &[K]) -> Vec<Baseline> {
    vec![bit_selection(routes, keys), partition_by_port::<K>(routes)]
}
