//! Figure 3: a range selector, and balanced trees of subtree prefixes that store no pointers.
//!
//! Each depth of the trees has its own memory; here they lie one after another in one array. A
//! child's address is its parent's with a 0 (left) or a 1 (right) put before it, so with B trees,
//! the node at location `n` and depth `d` has its children at `n + (B << d)` and `n + (2B << d)`.

mod update;

use std::hint::select_unpredictable;

use bytemuck::Pod;

use super::Block;
use super::layout::{BpflOptions, Geometry};
use super::prefix_search::Subtree;
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{HugeVec, Isa, LANES, Simd, Words, with_isa};
use crate::error::Result;
use crate::lookup::inspect::Step;

/// The paper's `Found` signal, carried in the top bit of a node's location.
const FOUND: u32 = 1 << 31;

/// One level's search for subtrees, whatever the width of its prefixes. Until the subtree memory
/// is read, a key's first register holds its node, and the other two are scratch.
pub(super) trait SubtreeSearch<K>: Send + Sync {
    /// The balanced tree selector: gives each key the root of the tree whose range holds it.
    fn select_tree(&self, keys: &[K], registers: [&mut [u32]; 3]);
    /// One depth of the trees. A key that has found its subtree passes unchanged.
    fn descend(&self, depth: usize, keys: &[K], registers: [&mut [u32]; 3]);
    /// Replaces the registers by the three fields of the node's subtree, or of none.
    fn read_subtree(&self, registers: [&mut [u32]; 3]);

    fn get(&self, root: K) -> Option<Subtree>;
    /// Sees to it that one more subtree fits. Returns how many nodes that wrote.
    fn make_room(&mut self) -> Result<u64>;
    /// Adds or changes a subtree, or removes one that is [`Subtree::EMPTY`]. Returns the same.
    fn set(&mut self, root: K, subtree: Subtree) -> u64;

    fn len(&self) -> usize;
    fn geometry(&self) -> Geometry;
    /// The nodes in use in each tree.
    fn loads(&self) -> &[usize];
    fn bytes(&self, block: Block) -> usize;
    fn narrate(&self, block: Block, key: K, node: u32, after: [u32; 3]) -> Option<Step>;
    /// Panics unless the trees are ordered, balanced and in their ranges. Returns their subtrees.
    #[cfg(test)]
    fn check(&self) -> Vec<Subtree>;
}

/// `subtrees` are sorted by their prefixes, which are `bits` long.
pub(super) fn build<K: IpKey>(
    bits: u32,
    subtrees: Vec<(K, Subtree)>,
    options: BpflOptions,
    simd: Simd,
) -> Result<Box<dyn SubtreeSearch<K>>> {
    Ok(match bits {
        ..32 => Box::new(Trees::<u32>::of(bits, subtrees, options, simd)?),
        32..64 => Box::new(Trees::<u64>::of(bits, subtrees, options, simd)?),
        _ => Box::new(Trees::<u128>::of(bits, subtrees, options, simd)?),
    })
}

/// A machine word with a subtree prefix at its top, and at least one bit to spare.
trait Word: Pod + Ord + Send + Sync + std::ops::BitAnd<Output = Self> {
    /// An empty node. No prefix equals it, and every prefix goes left of it.
    const EMPTY: Self;
    fn top_of(bits: u128) -> Self;
    fn left_aligned(self) -> u128;
}

macro_rules! impl_word {
    ($($int:ty),*) => {$(
        impl Word for $int {
            const EMPTY: Self = Self::MAX;

            #[inline(always)]
            fn top_of(bits: u128) -> Self {
                (bits >> (128 - Self::BITS)) as Self
            }

            fn left_aligned(self) -> u128 {
                u128::from(self) << (128 - Self::BITS)
            }
        }
    )*};
}
impl_word!(u32, u64, u128);

struct Trees<W> {
    mask: W,
    geometry: Geometry,
    /// The selector's registers: the lowest prefix in the range of each tree after the first.
    /// Padded with `EMPTY` to one short of a power of two.
    bounds: Vec<W>,
    nodes: HugeVec<W>,
    /// By node location, then one that stays empty.
    subtrees: HugeVec<Subtree>,
    loads: Vec<usize>,
    len: usize,
    /// The nodes and registers written since this was last taken.
    writes: u64,
    options: BpflOptions,
    simd: Simd,
}

impl<W: Word> Trees<W> {
    fn of<K: IpKey>(
        bits: u32,
        subtrees: Vec<(K, Subtree)>,
        options: BpflOptions,
        simd: Simd,
    ) -> Result<Self> {
        let entries =
            subtrees.iter().map(|&(root, subtree)| (W::top_of(root.left_aligned()), subtree));
        let (mask, geometry) =
            (W::top_of(!u128::host_mask(bits)), options.geometry(subtrees.len())?);
        Ok(Self {
            writes: 0,
            ..Self::new(mask, &entries.collect::<Vec<_>>(), geometry, options, simd)
        })
    }

    #[inline(always)]
    fn prefix<K: IpKey>(&self, key: K) -> W {
        W::top_of(key.left_aligned()) & self.mask
    }

    /// The trees' nodes at one depth, and where they start.
    fn memory(&self, depth: usize) -> (&[W], u32) {
        let trees = self.geometry.trees;
        (
            &self.nodes[(trees << depth) - trees..][..trees << depth],
            ((trees << depth) - trees) as u32,
        )
    }

    /// One step of the selector's search, for prefixes of under 32 bits.
    #[inline(always)]
    fn select_narrow(&self, isa: impl Isa, step: usize, nodes: &mut [u32], prefixes: &[u32]) {
        let bounds: &[u32] = bytemuck::cast_slice(&self.bounds[step - 1..]);
        // The first steps can reach so few bounds that vector registers hold them.
        let mut reachable = [0; 32];
        let few = bounds.len() <= 2 * step * reachable.len();
        let strided = bounds.iter().step_by(2 * step);
        reachable.iter_mut().zip(strided).for_each(|(copy, &bound)| *copy = bound);
        for n in (0..nodes.len()).step_by(LANES) {
            let node = isa.load(&nodes[n..]);
            let bound = match few {
                true => (node >> isa.splat(step.ilog2() + 1)).pick(&reachable),
                false => node.gather(bounds, isa.splat(u32::MAX)),
            };
            let stays = isa.load(&prefixes[n..]).below(bound);
            stays.select(node, node + isa.splat(step as u32)).store(&mut nodes[n..]);
        }
    }

    /// For prefixes of under 32 bits, which the selector keeps in the second register.
    #[inline(always)]
    fn descend_narrow(&self, isa: impl Isa, depth: usize, registers: [&mut [u32]; 3]) {
        let ([nodes, prefixes, _], (memory, first)) = (registers, self.memory(depth));
        let (left, right) = (isa.splat(memory.len() as u32), isa.splat(2 * memory.len() as u32));
        for n in (0..nodes.len()).step_by(LANES) {
            let (node, prefix) = (isa.load(&nodes[n..]), isa.load(&prefixes[n..]));
            let searching = node.below(isa.splat(FOUND));
            let index = node + isa.splat(first.wrapping_neg());
            let stored = match memory {
                [only] => isa.splat(bytemuck::cast(*only)),
                _ => index.gather(bytemuck::cast_slice(memory), searching),
            };
            let onward = stored.below(prefix).select(right, left);
            let step = prefix.equals(stored).select(isa.splat(FOUND), onward);
            (node + (searching & step)).store(&mut nodes[n..]);
        }
    }
}

impl<K: IpKey, W: Word> SubtreeSearch<K> for Trees<W> {
    fn select_tree(&self, keys: &[K], [nodes, prefixes, _]: [&mut [u32]; 3]) {
        // Hardware compares with every bound at once; a binary search counts the same ones.
        nodes.fill(0);
        let steps = (0..self.bounds.len().count_ones()).rev().map(|bit| 1usize << bit);
        with_isa!(self.simd, |isa| if size_of::<W>() == 4 {
            for (prefix, &key) in prefixes.iter_mut().zip(keys) {
                *prefix = bytemuck::cast(self.prefix(key));
            }
            for step in steps {
                self.select_narrow(isa, step, nodes, prefixes);
            }
        } else {
            for step in steps {
                let bounds = &self.bounds[step - 1..];
                for (node, &key) in nodes.iter_mut().zip(keys) {
                    let bound = bounds[*node as usize];
                    *node += select_unpredictable(bound <= self.prefix(key), step as u32, 0);
                }
            }
        });
    }

    fn descend(&self, depth: usize, keys: &[K], registers: [&mut [u32]; 3]) {
        if depth >= self.geometry.depth {
            return;
        }
        with_isa!(self.simd, |isa| if size_of::<W>() == 4 {
            self.descend_narrow(isa, depth, registers);
        } else {
            let (memory, left) = (&*self.nodes, (self.geometry.trees << depth) as u32);
            for (node, &key) in registers[0].iter_mut().zip(keys) {
                let (prefix, stored) = (self.prefix(key), memory[(*node & !FOUND) as usize]);
                let child = *node + select_unpredictable(prefix > stored, 2 * left, left);
                *node = select_unpredictable(prefix == stored, *node | FOUND, child);
            }
        });
    }

    fn read_subtree(&self, [first, second, third]: [&mut [u32]; 3]) {
        let subtrees = &*self.subtrees;
        for ((first, second), third) in first.iter_mut().zip(second).zip(third) {
            // Without `FOUND`, the index is past the end and so reads the empty subtree.
            let subtree = subtrees[((*first ^ FOUND) as usize).min(subtrees.len() - 1)];
            [*first, *second, *third] = subtree.fields();
        }
    }

    fn get(&self, root: K) -> Option<Subtree> {
        self.find(self.prefix(root)).map(|node| self.subtrees[node])
    }

    fn make_room(&mut self) -> Result<u64> {
        if self.len == self.nodes.len() {
            self.reshape(self.len + 1)?;
        }
        Ok(std::mem::take(&mut self.writes))
    }

    fn set(&mut self, root: K, subtree: Subtree) -> u64 {
        let prefix = self.prefix(root);
        match (self.find(prefix), subtree == Subtree::EMPTY) {
            (Some(node), false) => self.put(node, (prefix, subtree)),
            (Some(_), true) => self.delete(prefix),
            (None, false) => self.add((prefix, subtree)),
            (None, true) => {}
        }
        std::mem::take(&mut self.writes)
    }

    fn len(&self) -> usize {
        self.len
    }

    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn loads(&self) -> &[usize] {
        &self.loads
    }

    fn bytes(&self, block: Block) -> usize {
        match block {
            Block::TreeSelector => size_of_val(&self.bounds[..]),
            Block::TreeDepth(depth) if depth < self.geometry.depth => {
                size_of_val(self.memory(depth).0)
            }
            Block::SubtreeMemory => self.subtrees.bytes(),
            _ => 0,
        }
    }

    fn narrate(&self, block: Block, key: K, node: u32, after: [u32; 3]) -> Option<Step> {
        let bits = self.mask.left_aligned().count_ones();
        let text = |word: W| match word == W::EMPTY {
            true => "empty".into(),
            false => IpPrefix::new(K::from_left_aligned(word.left_aligned()), bits).to_string(),
        };
        match block {
            Block::TreeSelector => {
                let lowest =
                    after[0].checked_sub(1).map_or(W::zeroed(), |n| self.bounds[n as usize]);
                let (range, tree) =
                    (format!("from {}", text(lowest)), format!("tree {}", after[0]));
                Some(Step::new("selector", Some(after[0]), range, tree))
            }
            Block::TreeDepth(depth) if depth < self.geometry.depth && node & FOUND == 0 => {
                let stored = self.nodes[node as usize];
                let decision = match after[0] & FOUND {
                    0 if self.prefix(key) > stored => "right",
                    0 => "left",
                    _ => "found",
                };
                let (memory, index) = (format!("depth {}", depth + 1), node - self.memory(depth).1);
                Some(Step::new(memory, Some(index), text(stored), decision))
            }
            Block::SubtreeMemory if node & FOUND != 0 => {
                let entry = format!("{} routes, next hops from {}", after[2], after[0]);
                Some(Step::new("subtrees", Some(node ^ FOUND), entry, "search the subtree"))
            }
            Block::SubtreeMemory => Some(Step::new("subtrees", None, "", "no subtree")),
            _ => None,
        }
    }

    #[cfg(test)]
    fn check(&self) -> Vec<Subtree> {
        let entries = self.all_entries();
        assert!(entries.len() == self.len && entries.is_sorted_by(|a, b| a.0 < b.0));
        assert_eq!(self.nodes.iter().filter(|&&node| node != W::EMPTY).count(), self.len);
        for tree in 0..self.geometry.trees {
            let own = self.read_tree(tree);
            assert_eq!(own.len(), self.loads[tree]);
            assert!(own.iter().all(|entry| self.tree_for(entry.0) == tree));
            let median = own.get(own.len() / 2).map_or(W::EMPTY, |entry| entry.0);
            assert!(self.nodes[tree] == median, "tree {tree} is out of balance");
        }
        entries.into_iter().map(|entry| entry.1).collect()
    }
}
