//! Smaller tables that forward the same: overlap elimination, and the optimal routing table
//! constructor (ORTC) of Draves, King, Venkatachary and Zill.

use std::cmp::Ordering;
use std::ops::Range;

use super::HopId;
#[cfg(feature = "cli")]
use super::{RouteMap, Routes};
#[cfg(feature = "cli")]
use crate::addr::NewIpPrefix;
use crate::addr::{IpKey, IpPrefix};

/// A prefix, and the word of its next hop. Lists of them are sorted.
pub(crate) type PrefixHop<K> = (IpPrefix<K>, u32);

/// The word for no route.
const MISS: u32 = 0;

pub(crate) fn entries<'a, K: IpKey>(
    routes: impl IntoIterator<Item = (&'a IpPrefix<K>, &'a HopId)>,
) -> Vec<PrefixHop<K>> {
    routes.into_iter().map(|(&prefix, hop)| (prefix, hop.word())).collect()
}

/// Leaves out each route whose parent has the same next hop. `outer` is the answer around them all.
pub(crate) fn eliminate_overlaps<K: IpKey>(
    routes: &[PrefixHop<K>],
    outer: u32,
) -> Vec<PrefixHop<K>> {
    let mut open: Vec<PrefixHop<K>> = Vec::new();
    let needed = routes.iter().filter(|&&(prefix, hop)| {
        while open.pop_if(|(parent, _)| parent.last() < prefix.first()).is_some() {}
        let inherited = open.last().map_or(outer, |&(_, hop)| hop);
        open.push((prefix, hop));
        hop != inherited
    });
    needed.copied().collect()
}

/// Whether a result may say "no route" for a prefix, as a TCAM row can and a route file cannot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holes {
    Allowed,
    Forbidden,
}

/// The fewest prefixes in `region` that answer as `routes`, which lie in it, do. Where none of
/// `routes` matches the answer is `outer`; where none of the result does it will be `installed`.
pub(crate) fn optimal<K: IpKey>(
    region: IpPrefix<K>,
    routes: &[PrefixHop<K>],
    (outer, installed): (u32, u32),
    holes: Holes,
) -> Vec<PrefixHop<K>> {
    let mut ortc = Ortc { hops: Vec::new(), sets: Vec::new(), holes };
    ortc.gather(region, routes, outer);
    let mut chosen = Vec::new();
    ortc.choose(&mut 0, region, routes, (outer, installed), &mut chosen);
    chosen
}

struct Ortc {
    hops: Vec<u32>,
    /// For each inner node of the trie, in preorder, the part of `hops` that serves it best.
    sets: Vec<Range<u32>>,
    holes: Holes,
}

/// A node's two children, each with the routes in it. `None` if no route is below the node.
type Halves<'a, K> = Option<[(IpPrefix<K>, &'a [PrefixHop<K>]); 2]>;

/// The next hop at a node, and its children.
fn split<K: IpKey>(node: IpPrefix<K>, routes: &[PrefixHop<K>], outer: u32) -> (u32, Halves<'_, K>) {
    let (hop, below) = match routes {
        [(prefix, hop), rest @ ..] if *prefix == node => (*hop, rest),
        _ => (outer, routes),
    };
    let halves = (!below.is_empty()).then(|| {
        let [low, high] =
            [node.first(), node.last()].map(|end| IpPrefix::new(end, node.length() + 1));
        let (left, right) = below.split_at(below.partition_point(|&(prefix, _)| prefix < high));
        [(low, left), (high, right)]
    });
    (hop, halves)
}

impl Ortc {
    /// Passes up the next hops that both halves share, or else all that either has.
    fn gather<K: IpKey>(
        &mut self,
        node: IpPrefix<K>,
        routes: &[PrefixHop<K>],
        outer: u32,
    ) -> Range<usize> {
        let (hop, halves) = split(node, routes, outer);
        let Some(halves) = halves else {
            self.hops.push(hop);
            return self.hops.len() - 1..self.hops.len();
        };
        let index = self.sets.len();
        self.sets.push(0..0);
        let [left, right] = halves.map(|(half, routes)| self.gather(half, routes, hop));
        let start = self.hops.len();
        if self.holes == Holes::Forbidden
            && self.hops[left.start].min(self.hops[right.start]) == MISS
        {
            // No prefix may cover an address that has no route.
            self.hops.push(MISS);
        } else {
            self.merge(left.clone(), right.clone(), false);
            if self.hops.len() == start {
                self.merge(left, right, true);
            }
        }
        self.sets[index] = start as u32..self.hops.len() as u32;
        start..self.hops.len()
    }

    /// Appends the intersection of two sorted sets, or their union.
    fn merge(&mut self, mut left: Range<usize>, mut right: Range<usize>, union: bool) {
        while !left.is_empty() || !right.is_empty() {
            let head =
                |set: &Range<usize>| if set.is_empty() { u32::MAX } else { self.hops[set.start] };
            let (a, b) = (head(&left), head(&right));
            left.start += usize::from(a.cmp(&b) != Ordering::Greater);
            right.start += usize::from(a.cmp(&b) != Ordering::Less);
            self.hops.extend((union || a == b).then_some(a.min(b)));
        }
    }

    /// Goes down, and adds a prefix only where the answer from above will not do.
    fn choose<K: IpKey>(
        &self,
        next_set: &mut usize,
        node: IpPrefix<K>,
        routes: &[PrefixHop<K>],
        (outer, mut installed): (u32, u32),
        chosen: &mut Vec<PrefixHop<K>>,
    ) {
        let (hop, halves) = split(node, routes, outer);
        let best = match halves {
            None => &[hop],
            Some(_) => {
                *next_set += 1;
                let set = &self.sets[*next_set - 1];
                &self.hops[set.start as usize..set.end as usize]
            }
        };
        if best.binary_search(&installed).is_err() {
            installed = best[0];
            chosen.push((node, installed));
        }
        for (half, routes) in halves.into_iter().flatten() {
            self.choose(next_set, half, routes, (hop, installed), chosen);
        }
    }
}

#[cfg(feature = "cli")]
impl Routes {
    /// The smallest table that gives every address the same answer.
    pub(crate) fn aggregated(&self) -> Self {
        fn family<K: IpKey>(routes: &RouteMap<K>) -> RouteMap<K> {
            let root = IpPrefix::new(K::ZERO, 0);
            let fewest =
                optimal(root, &entries(routes), (MISS, MISS), Holes::Forbidden).into_iter();
            fewest.filter_map(|(prefix, hop)| Some((prefix, HopId::from_word(hop)?))).collect()
        }
        // A New IP prefix has unboundedly many children, so siblings never merge. Only a route
        // that repeats its parent can go.
        let parent = |prefix: &NewIpPrefix| {
            std::iter::successors(prefix.parent(), NewIpPrefix::parent)
                .find_map(|outer| self.newip.get(&outer))
        };
        let newip = self.newip.iter().filter(|&(prefix, hop)| parent(prefix) != Some(hop));
        Self {
            ipv4: family::<u32>(&self.ipv4),
            ipv6: family::<u128>(&self.ipv6),
            newip: newip.map(|(prefix, &hop)| (prefix.clone(), hop)).collect(),
            ..self.without_routes()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::routes;

    #[test]
    fn siblings_merge_repeats_go_and_nothing_covers_a_miss() {
        let table = routes(
            "10.0.0.0/9 a\n10.128.0.0/9 a\n10.1.0.0/16 a\n12.0.0.0/8 b\n13.0.0.0/8 b\n14.0.0.0/8 b\n5.* c\n5.6.* c\n5.6.7 d",
        );
        let listed: Vec<String> =
            table.aggregated().iter().map(|(prefix, _)| prefix.to_string()).collect();
        assert_eq!(listed, ["10.0.0.0/8", "12.0.0.0/7", "14.0.0.0/8", "5.*", "5.6.7"]);
    }

    #[test]
    fn the_result_is_as_small_as_a_search_of_all_tables_finds() {
        /// The fewest prefixes for these answers, given the one from above.
        fn fewest(answers: &[u32], above: u32) -> usize {
            let under = |hop: u32| match answers {
                [only] if *only == hop => 0,
                [_] => 99,
                _ => answers.chunks(answers.len() / 2).map(|half| fewest(half, hop)).sum(),
            };
            (0..4).map(|hop| under(hop) + usize::from(hop != above)).min().unwrap()
        }
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let answers: Vec<u32> = (0..16).map(|_| random.u32(..4).min(random.u32(..4))).collect();
            let table: Vec<_> =
                (0u32..).zip(&answers).map(|(n, &hop)| (IpPrefix::new(n << 28, 4), hop)).collect();
            let best = optimal(IpPrefix::new(0, 0), &table, (MISS, MISS), Holes::Allowed);
            assert_eq!(best.len(), fewest(&answers, MISS));
        }
    }
}
