//! Figure 3: a range selector, and balanced trees of subtree prefixes that store no pointers.
//!
//! Each depth of the trees has its own memory; here they lie one after another in one array. A
//! child's address is its parent's with a 0 (left) or a 1 (right) put before it, so with B trees,
//! the node at location `n` and depth `d` has its children at `n + (B << d)` and `n + (2B << d)`.

use std::hint::select_unpredictable;

use bytemuck::Pod;

use super::prefix_search::Subtree;
use crate::addr::IpKey;
use crate::cpu::{HugeVec, Simd, with_isa};

/// The paper's `Found` signal, carried in the top bit of a node's location.
const FOUND: u32 = 1 << 31;
/// Each tree costs the selector a register and a comparator.
const MAX_TREES: usize = 128;

/// One level's search for subtrees, whatever the width of its prefixes.
pub(super) trait SubtreeSearch<K>: Send + Sync {
    /// The balanced tree selector: gives each key the root of the tree whose range holds it.
    fn select_tree(&self, keys: &[K], nodes: &mut [u32]);
    /// One depth of the trees. A key that has found its subtree passes unchanged.
    fn descend(&self, depth: usize, keys: &[K], nodes: &mut [u32]);
    /// Replaces the node in the first register by the three fields of its subtree, or of none.
    fn read_subtree(&self, registers: [&mut [u32]; 3]);

    fn get(&self, root: K) -> Option<Subtree>;
    /// Adds or changes a subtree, or removes one that is [`Subtree::EMPTY`].
    fn set(&mut self, root: K, subtree: Subtree);
    fn len(&self) -> usize;
    fn tree_depth(&self) -> usize;
    fn bytes(&self) -> usize;
}

/// `subtrees` are sorted by their prefixes, which are `bits` long.
pub(super) fn build<K: IpKey>(
    bits: u32,
    subtrees: Vec<(K, Subtree)>,
    simd: Simd,
) -> Box<dyn SubtreeSearch<K>> {
    match bits {
        ..32 => Box::new(Trees::<u32>::of(bits, subtrees, simd)),
        32..64 => Box::new(Trees::<u64>::of(bits, subtrees, simd)),
        _ => Box::new(Trees::<u128>::of(bits, subtrees, simd)),
    }
}

/// A machine word with a subtree prefix at its top, and at least one bit to spare.
trait Word: Pod + Ord + Send + Sync + std::ops::BitAnd<Output = Self> {
    /// An empty node. No prefix equals it, and every prefix goes left of it.
    const EMPTY: Self;
    fn top_of(bits: u128) -> Self;
}

macro_rules! impl_word {
    ($($int:ty),*) => {$(
        impl Word for $int {
            const EMPTY: Self = Self::MAX;

            #[inline(always)]
            fn top_of(bits: u128) -> Self {
                (bits >> (128 - Self::BITS)) as Self
            }
        }
    )*};
}
impl_word!(u32, u64, u128);

struct Trees<W> {
    mask: W,
    trees: usize,
    depth: usize,
    /// The selector's registers: the lowest prefix in the range of each tree after the first.
    /// Padded with `EMPTY` to one short of a power of two.
    bounds: Vec<W>,
    nodes: HugeVec<W>,
    /// By node location, then one that stays empty.
    subtrees: HugeVec<Subtree>,
    /// The nodes in use in each tree.
    loads: Vec<usize>,
    len: usize,
    simd: Simd,
}

/// The number of trees and their depth that hold `subtrees`, and some more, in the least memory.
fn geometry(subtrees: usize) -> (usize, usize) {
    let wanted = (subtrees + subtrees / 16).max(1);
    let options = (1..31).map(|depth| (wanted.div_ceil((1 << depth) - 1), depth));
    // A tree takes a word for each node, and one in the selector.
    let cheapest = options
        .filter(|&(trees, _)| trees <= MAX_TREES)
        .min_by_key(|&(trees, depth)| trees << depth);
    cheapest.unwrap_or((MAX_TREES, 30))
}

impl<W: Word> Trees<W> {
    fn of<K: IpKey>(bits: u32, subtrees: Vec<(K, Subtree)>, simd: Simd) -> Self {
        let entries =
            subtrees.iter().map(|&(root, subtree)| (W::top_of(root.left_aligned()), subtree));
        Self::new(W::top_of(!u128::host_mask(bits)), &entries.collect::<Vec<_>>(), simd)
    }

    fn new(mask: W, entries: &[(W, Subtree)], simd: Simd) -> Self {
        let (trees, depth) = geometry(entries.len());
        let locations = (trees << depth) - trees;
        let mut level = Self {
            mask,
            trees,
            depth,
            bounds: vec![W::EMPTY; trees.next_power_of_two() - 1],
            nodes: HugeVec::filled(locations, W::EMPTY),
            subtrees: HugeVec::zeroed(locations + 1),
            loads: vec![0; trees],
            len: entries.len(),
            simd,
        };
        for tree in 0..trees {
            let (from, to) = (tree * entries.len() / trees, (tree + 1) * entries.len() / trees);
            if let (Some(bound), Some(&(lowest, _))) = (tree.checked_sub(1), entries.get(from)) {
                level.bounds[bound] = lowest;
            }
            level.write_tree(tree, &entries[from..to]);
        }
        level
    }

    fn tree_capacity(&self) -> usize {
        (1 << self.depth) - 1
    }

    #[inline(always)]
    fn prefix<K: IpKey>(&self, key: K) -> W {
        W::top_of(key.left_aligned()) & self.mask
    }

    fn tree_for(&self, prefix: W) -> usize {
        self.bounds.partition_point(|&bound| bound <= prefix)
    }

    fn find(&self, prefix: W) -> Option<usize> {
        let mut node = self.tree_for(prefix);
        for depth in 0..self.depth {
            if self.nodes[node] == prefix {
                return Some(node);
            }
            node += self.trees << (depth + usize::from(prefix > self.nodes[node]));
        }
        None
    }

    /// Appends the entries under `node`, in order.
    fn read(&self, node: usize, depth: usize, entries: &mut Vec<(W, Subtree)>) {
        if depth < self.depth && self.nodes[node] != W::EMPTY {
            self.read(node + (self.trees << depth), depth + 1, entries);
            entries.push((self.nodes[node], self.subtrees[node]));
            self.read(node + (self.trees << (depth + 1)), depth + 1, entries);
        }
    }

    fn read_tree(&self, tree: usize) -> Vec<(W, Subtree)> {
        let mut entries = Vec::with_capacity(self.loads[tree] + 1);
        self.read(tree, 0, &mut entries);
        entries
    }

    /// Puts the median at `node` and the halves under it, which keeps the tree balanced.
    fn write(&mut self, node: usize, depth: usize, entries: &[(W, Subtree)]) {
        if depth == self.depth || (entries.is_empty() && self.nodes[node] == W::EMPTY) {
            return;
        }
        let (left, rest) = entries.split_at(entries.len() / 2);
        let (&median, right) = rest.split_first().unwrap_or((&(W::EMPTY, Subtree::EMPTY), &[]));
        (self.nodes[node], self.subtrees[node]) = median;
        self.write(node + (self.trees << depth), depth + 1, left);
        self.write(node + (self.trees << (depth + 1)), depth + 1, right);
    }

    fn write_tree(&mut self, tree: usize, entries: &[(W, Subtree)]) {
        self.loads[tree] = entries.len();
        self.write(tree, 0, entries);
    }

    fn all_entries(&self) -> Vec<(W, Subtree)> {
        (0..self.trees).flat_map(|tree| self.read_tree(tree)).collect()
    }

    /// A full tree passes a node on to its neighbour, and so on to the nearest tree with room.
    fn add(&mut self, entry: (W, Subtree)) {
        let insert = |entries: &mut Vec<(W, Subtree)>, entry: (W, Subtree)| {
            entries.insert(entries.partition_point(|other| other.0 < entry.0), entry);
        };
        let mut tree = self.tree_for(entry.0);
        let with_room = (0..self.trees).filter(|&other| self.loads[other] < self.tree_capacity());
        let Some(goal) = with_room.min_by_key(|other| other.abs_diff(tree)) else {
            let mut entries = self.all_entries();
            insert(&mut entries, entry);
            *self = Self::new(self.mask, &entries, self.simd);
            return;
        };
        self.len += 1;
        let mut carried = entry;
        loop {
            let mut entries = self.read_tree(tree);
            insert(&mut entries, carried);
            if tree == goal {
                return self.write_tree(tree, &entries);
            }
            if goal > tree {
                carried = entries.remove(entries.len() - 1);
                self.bounds[tree] = carried.0;
            } else {
                carried = entries.remove(0);
                self.bounds[tree - 1] = entries[0].0;
            }
            self.write_tree(tree, &entries);
            tree = if goal > tree { tree + 1 } else { tree - 1 };
        }
    }

    fn delete(&mut self, prefix: W) {
        let tree = self.tree_for(prefix);
        let mut entries = self.read_tree(tree);
        entries.retain(|entry| entry.0 != prefix);
        self.write_tree(tree, &entries);
        self.len -= 1;
        if self.len * 4 < self.nodes.len() * 3 - 2 {
            *self = Self::new(self.mask, &self.all_entries(), self.simd);
        }
    }
}

impl<K: IpKey, W: Word> SubtreeSearch<K> for Trees<W> {
    fn select_tree(&self, keys: &[K], nodes: &mut [u32]) {
        // Hardware compares with every bound at once; a binary search counts the same ones.
        nodes.fill(0);
        let mut step = self.bounds.len().div_ceil(2);
        while step > 0 {
            let bounds = &self.bounds[step - 1..];
            with_isa!(self.simd, |_isa| {
                for (node, &key) in nodes.iter_mut().zip(keys) {
                    let bound = bounds[(*node as usize).min(bounds.len() - 1)];
                    *node += select_unpredictable(bound <= self.prefix(key), step as u32, 0);
                }
            });
            step /= 2;
        }
    }

    fn descend(&self, depth: usize, keys: &[K], nodes: &mut [u32]) {
        if depth >= self.depth {
            return;
        }
        let (memory, left) = (&*self.nodes, (self.trees << depth) as u32);
        with_isa!(self.simd, |_isa| {
            for (node, &key) in nodes.iter_mut().zip(keys) {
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

    fn set(&mut self, root: K, subtree: Subtree) {
        let prefix = self.prefix(root);
        match (self.find(prefix), subtree == Subtree::EMPTY) {
            (Some(node), false) => self.subtrees[node] = subtree,
            (Some(_), true) => self.delete(prefix),
            (None, false) => self.add((prefix, subtree)),
            (None, true) => {}
        }
    }

    fn len(&self) -> usize {
        self.len
    }

    fn tree_depth(&self) -> usize {
        self.depth
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.bounds[..]) + self.nodes.bytes() + self.subtrees.bytes()
    }
}
