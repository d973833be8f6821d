//! IPv6 as a B+-tree over the ranges of /64s that have one answer, and range trees beyond.
//!
//! The inner nodes of an Internet table fit the second-level cache, so a lookup reads one cold line:
//! its leaf. A /64 with longer routes links to a tree on its next 32 bits, whose values are words again.
//!
//! ```text
//!  bit 0                               64           96          128
//!      | inner nodes ... --> leaf       | range tree | range tree |
//!                             word ------> word ------> answer
//! ```

mod leaf;
mod tree;
mod update;

use super::range_tree::{Forest, NODE, is_link};
use super::spans::Shadow;
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{Isa, Simd, with_isa};
use crate::error::Result;
use crate::lookup::key_mask::{CHUNK, KeyMask};
use crate::lookup::{KeyBurst, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use crate::rib::RouteMap;
use tree::{PrefixTree, network};

const NETWORK_BITS: u32 = 64;
const TREE_BITS: u32 = 32;

pub(in crate::lookup) struct NativeIpv6 {
    shadow: Shadow<u128>,
    trees: Trees,
    simd: Simd,
}

struct Trees {
    networks: PrefixTree,
    forest: Forest,
}

impl NativeIpv6 {
    pub fn build(routes: &RouteMap<u128>, simd: Simd) -> Self {
        let shadow = Shadow::new(routes);
        Self { trees: Trees::build(&shadow.spans()), shadow, simd }
    }
}

impl Trees {
    #[inline(always)]
    fn search_forest(&self, isa: impl Isa, keys: &[u128], windows: &mut [u32], words: &mut [u32]) {
        let mut start = NETWORK_BITS;
        // Each round gives the keys that have no answer yet their next bits, for the next tree.
        while is_link(words.iter().fold(0, |all, word| all | word)) {
            for (first, words) in (0..).step_by(CHUNK).zip(words.chunks(CHUNK)) {
                for n in KeyMask::with_bit(isa, words, NODE) {
                    self.forest.prefetch(words[n]);
                    windows[first + n] = keys[first + n].window(start);
                }
            }
            self.forest.resolve(isa, windows, words);
            start += TREE_BITS;
        }
    }
}

impl Table<u128> for NativeIpv6 {
    fn set(&mut self, prefix: &IpPrefix<u128>, hop: u32) -> Result<()> {
        self.shadow.update(*prefix, hop, |span| self.trees.paint(span));
        Ok(())
    }

    fn depth(&self) -> usize {
        2
    }

    fn registers(&self) -> usize {
        2
    }

    fn stage(&self, stage: usize, KeyBurst { keys, registers, hops }: KeyBurst<'_, u128>) {
        with_isa!(self.simd, |isa| if stage == 0 {
            self.trees.networks.find_leaves(isa, keys, bytemuck::cast_slice_mut(registers), hops);
        } else {
            self.trees.networks.read_leaves(isa, keys, hops);
            self.trees.search_forest(isa, keys, &mut registers[..keys.len()], hops);
        });
    }

    fn lookup(&self, key: u128) -> u32 {
        with_isa!(self.simd, |isa| {
            let mut word = self.trees.networks.word_at(isa, network(key));
            let mut start = NETWORK_BITS;
            while is_link(word) {
                word = self.trees.forest.value_at(isa, word, key.window(start));
                start += TREE_BITS;
            }
            word
        })
    }

    fn stages(&self) -> Vec<StageInfo> {
        let Trees { networks, forest } = &self.trees;
        vec![
            StageInfo::new("inner nodes", networks.inner_bytes()),
            StageInfo::new("leaves", networks.leaf_bytes() + forest.bytes()),
        ]
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: u128, before: &State, after: &State) -> Vec<Step> {
        let networks = &self.trees.networks;
        if stage == 0 {
            let path = with_isa!(self.simd, |isa| networks.path(isa, network(key)));
            let parents = [None].into_iter().chain(path.iter().copied().map(Some));
            let step = |(depth, (parent, child)): (usize, (_, &u32))| {
                let kind = if depth + 1 == path.len() { "leaf" } else { "node" };
                Step::new(format!("level {depth}"), parent, "15 bounds", format!("{kind} {child}"))
            };
            return parents.zip(&path).enumerate().map(step).collect();
        }
        match is_link(with_isa!(self.simd, |isa| networks.word_at(isa, network(key)))) {
            true => vec![
                Step::new("leaves", Some(before.hop), "a tree", "search it"),
                Step::answer("range trees", None, after.hop),
            ],
            false => vec![Step::answer("leaves", Some(before.hop), after.hop)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lookup::MISS;
    use crate::lookup::work::Work;
    use crate::rib::HopId;

    /// Routes of every length from /12: scattered, and then in crowds at both ends of the address
    /// space. Some next hops need 32 bits.
    fn scattered_and_crowded(random: &mut fastrand::Rng) -> Vec<(IpPrefix<u128>, u32)> {
        let route = |n| {
            let sparse = random.u128(..) & random.u128(..) & random.u128(..);
            let address = match n {
                ..6000 => random.u128(..),
                _ => [sparse >> 20, !(sparse >> 20), sparse >> 40, !(sparse >> 60)][n % 4],
            };
            let hop = random.u32(1..4) + if n % 16 == 0 { 65_533 } else { 0 };
            (IpPrefix::new(address, random.u32(12..=128)), hop)
        };
        (0..9000).map(route).collect()
    }

    #[test]
    fn a_grown_tree_answers_as_a_built_one_and_its_memory_goes_with_the_routes() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut routes = scattered_and_crowded(&mut random);
        let mut grown = NativeIpv6::build(&RouteMap::<u128>::new(), Simd::best());
        routes.iter().for_each(|(prefix, hop)| grown.set(prefix, *hop).unwrap());
        let map = routes.iter().map(|&(prefix, hop)| (prefix, HopId::from_word(hop).unwrap()));
        let built = NativeIpv6::build(&map.collect(), Simd::best());
        let nodes = [&grown, &built].map(|table| table.trees.networks.nodes_in_use());
        assert!(nodes[1] > 1000 && nodes[0] < 2 * nodes[1], "{nodes:?}");
        random.shuffle(&mut routes);
        for mut table in [grown, built] {
            for some in routes.chunks(1000) {
                let edges = table.shadow.spans().into_iter();
                let (keys, hops): (Vec<_>, Vec<_>) =
                    edges.flat_map(|span| [(span.first, span.hop), (span.last, span.hop)]).unzip();
                for simd in Simd::available() {
                    table.simd = simd;
                    assert_eq!(Work::default().run_all(&table, &keys), hops);
                    assert!(keys.iter().map(|&key| table.lookup(key)).eq(hops.iter().copied()));
                }
                some.iter().for_each(|(prefix, _)| table.set(prefix, MISS).unwrap());
            }
            assert!(table.trees.forest.is_empty());
            assert_eq!(table.trees.networks.nodes_in_use(), 1);
        }
    }
}
