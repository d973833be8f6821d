//! The balanced parallelized frugal lookup (BPFL) of Čiča, Milinković and Smiljanić, "FPGA
//! Implementation of Lookup Algorithms". Figure numbers are that paper's.
//!
//! This file is its Figure 1: the levels side by side, the final selector and the next-hop memory.

mod prefix_search;
mod subtree_search;

use super::slab::Slab;
use super::{Burst, MISS, Table};
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{Simd, prefetch};
use crate::error::Result;
use crate::rib::RouteMap;
use prefix_search::{NO_MATCH, PrefixSearch, Subtree, node_index};
use subtree_search::SubtreeSearch;

/// The paper's Ds.
const SUBTREE_DEPTH: u32 = 8;
/// The stages after the balanced trees: subtree memory, bitmap processor, final selector, next hop.
const TAIL_STAGES: usize = 4;
/// Per key and level: a tree node, which becomes the fields of a [`Subtree`], then the result.
const LEVEL_REGISTERS: usize = 3;
/// The word of next-hop memory for the default route, which belongs to no level. It is what the
/// final selector addresses when no level matches.
const DEFAULT_ROUTE: usize = NO_MATCH as usize;

/// Figure 2: the module for prefixes longer than `start` bits, by at most the subtree depth.
struct Level<K> {
    start: u32,
    subtrees: Box<dyn SubtreeSearch<K>>,
    prefixes: PrefixSearch,
}

pub(super) struct Bpfl<K> {
    /// Only the levels that hold a route, shortest prefixes first.
    levels: Vec<Level<K>>,
    /// The external memory.
    next_hops: Slab<u32>,
    /// The depth of the deepest balanced tree. Shallower levels wait for it.
    tree_stages: usize,
    simd: Simd,
}

/// Where a prefix belongs: its level's start, its subtree's prefix, and its node in that subtree.
fn locate<K: IpKey>(prefix: IpPrefix<K>) -> Option<(u32, K, u16)> {
    let start = prefix.length().checked_sub(1)? / SUBTREE_DEPTH * SUBTREE_DEPTH;
    let node = node_index(prefix.first().window(start), prefix.length() - start, SUBTREE_DEPTH);
    Some((start, IpPrefix::new(prefix.first(), start).first(), node))
}

impl<K: IpKey> Bpfl<K> {
    pub fn build(routes: &RouteMap<K>, simd: Simd) -> Self {
        let mut table = Self {
            levels: Vec::new(),
            next_hops: Slab::new(DEFAULT_ROUTE + 1),
            tree_stages: 0,
            simd,
        };
        let mut by_level = vec![Vec::new(); K::BITS.div_ceil(SUBTREE_DEPTH) as usize];
        for (&prefix, hop) in routes {
            match locate(prefix) {
                None => table.next_hops[DEFAULT_ROUTE] = hop.word(),
                Some((start, root, node)) => {
                    by_level[(start / SUBTREE_DEPTH) as usize].push((root, node, hop.word()));
                }
            }
        }
        for (start, routes) in (0..).step_by(SUBTREE_DEPTH as usize).zip(by_level) {
            if routes.is_empty() {
                continue;
            }
            let mut prefixes = PrefixSearch::new(SUBTREE_DEPTH);
            let subtrees = routes.chunk_by(|a, b| a.0 == b.0).map(|routes| {
                let nodes = routes.iter().map(|&(_, node, hop)| (node, hop)).collect();
                (routes[0].0, prefixes.store(nodes, &mut table.next_hops))
            });
            let subtrees = subtree_search::build(start, subtrees.collect(), simd);
            table.levels.push(Level { start, subtrees, prefixes });
        }
        table.settle();
        table
    }

    /// Sets the route's next hop, or removes it for `MISS`.
    fn set(&mut self, prefix: IpPrefix<K>, hop: u32) {
        let Some((start, root, node)) = locate(prefix) else {
            self.next_hops[DEFAULT_ROUTE] = hop;
            return;
        };
        let index = self.levels.partition_point(|level| level.start < start);
        if self.levels.get(index).is_none_or(|level| level.start != start) {
            let subtrees = subtree_search::build(start, Vec::new(), self.simd);
            let prefixes = PrefixSearch::new(SUBTREE_DEPTH);
            self.levels.insert(index, Level { start, subtrees, prefixes });
        }
        let Level { subtrees, prefixes, .. } = &mut self.levels[index];
        let old = subtrees.get(root).unwrap_or(Subtree::EMPTY);
        let new = prefixes.set(old, node, hop, &mut self.next_hops);
        if new != old {
            subtrees.set(root, new);
        }
        self.settle();
    }

    fn settle(&mut self) {
        self.levels.retain(|level| level.subtrees.len() > 0);
        self.tree_stages =
            self.levels.iter().map(|level| level.subtrees.tree_depth()).max().unwrap_or(0);
    }

    /// One stage of one level. `registers` has the level's words for all keys, one field after another.
    fn level_stage(&self, level: &Level<K>, stage: usize, keys: &[K], registers: &mut [u32]) {
        let (first, rest) = registers.split_at_mut(keys.len());
        let (second, third) = rest.split_at_mut(keys.len());
        match stage.checked_sub(1 + self.tree_stages) {
            None if stage == 0 => level.subtrees.select_tree(keys, first),
            None => level.subtrees.descend(stage - 1, keys, first),
            Some(0) => level.subtrees.read_subtree([first, second, third]),
            Some(_) => level.prefixes.search(self.simd, level.start, keys, [first, second, third]),
        }
    }
}

impl<K: IpKey> Table<K> for Bpfl<K> {
    fn insert(&mut self, prefix: &IpPrefix<K>, hop: u32) -> Result<()> {
        self.set(*prefix, hop);
        Ok(())
    }

    fn remove(&mut self, prefix: &IpPrefix<K>) {
        self.set(*prefix, MISS);
    }

    fn depth(&self) -> usize {
        1 + self.tree_stages + TAIL_STAGES
    }

    fn registers(&self) -> usize {
        LEVEL_REGISTERS * self.levels.len()
    }

    fn stage(&self, stage: usize, Burst { keys, registers, hops }: Burst<'_, K>) {
        let lanes = registers.chunks_exact_mut(LEVEL_REGISTERS * keys.len().max(1));
        let next_hops = &*self.next_hops;
        match self.depth() - stage {
            // The one access to external memory.
            1 => hops.iter_mut().for_each(|hop| *hop = next_hops[*hop as usize]),
            // The final selector: the highest level with a match wins.
            2 => {
                hops.fill(NO_MATCH);
                for results in lanes {
                    for (best, &result) in hops.iter_mut().zip(&*results) {
                        *best = if result == NO_MATCH { *best } else { result };
                    }
                }
                hops.iter().for_each(|&address| prefetch(next_hops, address as usize));
            }
            _ => {
                for (level, registers) in self.levels.iter().zip(lanes) {
                    self.level_stage(level, stage, keys, registers);
                }
            }
        }
    }

    fn bytes(&self) -> usize {
        let levels =
            self.levels.iter().map(|level| level.subtrees.bytes() + level.prefixes.bytes());
        levels.sum::<usize>() + self.next_hops.bytes()
    }
}
