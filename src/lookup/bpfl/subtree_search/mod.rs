//! Figure 3: a range selector, and balanced trees of subtree prefixes that store no pointers.
//!
//! Each depth of the trees has its own memory; here they lie one after another in one array. A
//! child's address is its parent's with a 0 (left) or a 1 (right) put before it, so with B trees,
//! the node at location `n` and depth `d` has its children at `n + (B << d)` and `n + (2B << d)`.

mod update;

use std::hint::select_unpredictable;

use bytemuck::Pod;

use super::BpflStage;
use super::layout::Geometry;
use super::prefix_search::Subtree;
use crate::addr::IpKey;
use crate::cpu::{
    FEW, HugeVec, Isa, LANES, Simd, Words, pick_in_place, read_few_in_place, read_into, with_isa,
};
use crate::error::Result;
use crate::lookup::BpflOptions;
#[cfg(feature = "cli")]
use crate::lookup::Step;
use crate::lookup::journal::Journal;
use crate::lookup::key_mask::CHUNK;

/// The paper's `Found` signal, carried in the top bit of a node's location.
pub(super) const FOUND: u32 = 1 << 31;

/// One level's search for subtrees, whatever the width of its prefixes. Until the subtree memory
/// is read, a key's first register holds its node. The next two hold its prefix's first 64 bits.
/// A prefix under 32 bits needs only one of them, and the other holds the word last read.
pub(super) trait SubtreeSearch<K>: Send + Sync {
    /// The balanced tree selector: gives each key the root of the tree whose range holds it.
    fn select_tree(&self, keys: &[K], registers: [&mut [u32]; 3]);
    /// One depth of the trees. A key that has found its subtree passes unchanged.
    fn descend(&self, depth: usize, keys: &[K], registers: [&mut [u32]; 3]);
    /// Replaces the registers by the three fields of the node's subtree, or of none.
    fn read_subtree(&self, registers: [&mut [u32]; 3]);

    fn get(&self, root: K) -> Option<Subtree>;
    /// Ensures that one more subtree fits. Returns how many nodes that wrote.
    fn make_room(&mut self) -> Result<u64>;
    /// Adds or changes a subtree, or removes one that is [`Subtree::EMPTY`]. Returns the nodes written.
    fn set(&mut self, root: K, subtree: Subtree) -> u64;

    /// Gives the trees this geometry for good, as hardware has it. It must hold the subtrees.
    #[cfg(feature = "cli")]
    fn fix(&mut self, geometry: Geometry);
    fn is_fixed(&self) -> bool;
    /// The locations of the nodes that were written since the last call; at first, all of them.
    #[cfg(feature = "cli")]
    fn take_changed(&mut self) -> Vec<usize>;
    /// The node at a location, unless it is empty: its prefix, left-aligned, and its subtree.
    #[cfg(feature = "cli")]
    fn node(&self, location: usize) -> Option<(u128, Subtree)>;
    /// The lowest prefix of the tree after this one, unless that tree has no range.
    #[cfg(feature = "cli")]
    fn bound(&self, tree: usize) -> Option<u128>;

    fn len(&self) -> usize;
    fn geometry(&self) -> Geometry;
    /// The nodes in use in each tree.
    #[cfg(feature = "cli")]
    fn loads(&self) -> &[usize];
    fn bytes(&self, block: BpflStage) -> usize;
    #[cfg(feature = "cli")]
    fn explain(&self, block: BpflStage, key: K, node: u32, after: [u32; 3]) -> Option<Step>;
    /// Panics unless the trees are ordered, within their depth and in their ranges. Returns their subtrees.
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
trait PrefixWord: Pod + Ord + Send + Sync + std::ops::BitAnd<Output = Self> {
    /// An empty node. No prefix equals it, and every prefix goes left of it.
    const EMPTY: Self;
    fn top_of<K: IpKey>(address: &K) -> Self;
    fn left_aligned(self) -> u128;
}

macro_rules! impl_word {
    ($($int:ty),*) => {$(
        impl PrefixWord for $int {
            const EMPTY: Self = Self::MAX;

            #[inline(always)]
            fn top_of<K: IpKey>(address: &K) -> Self {
                let words = (0..size_of::<Self>() / 4).map(|n| Self::from(address.word(n)));
                words.fold(0, |top, word| top.unbounded_shl(32) | word)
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
    /// Padded with `EMPTY` to one short of a power of two, and in the order of a binary search:
    /// the median, the two quartiles, and so on.
    bounds: Vec<W>,
    nodes: HugeVec<W>,
    /// By node location, then one that stays empty.
    subtrees: HugeVec<Subtree>,
    loads: Vec<usize>,
    len: usize,
    /// The nodes and registers written since this was last taken.
    writes: u64,
    changed: Journal<usize>,
    is_fixed: bool,
    options: BpflOptions,
    simd: Simd,
}

impl<W: PrefixWord> Trees<W> {
    fn of<K: IpKey>(
        bits: u32,
        subtrees: Vec<(K, Subtree)>,
        options: BpflOptions,
        simd: Simd,
    ) -> Result<Self> {
        let entries = subtrees.iter().map(|(root, subtree)| (W::top_of(root), *subtree));
        let mask = W::top_of(&!u128::host_mask(bits));
        let geometry = options.geometry(subtrees.len())?;
        let trees = Self::new(mask, &entries.collect::<Vec<_>>(), geometry, options, simd);
        Ok(Self { writes: 0, ..trees })
    }

    #[inline(always)]
    fn prefix<K: IpKey>(&self, key: K) -> W {
        W::top_of(&key) & self.mask
    }

    /// The trees' nodes at one depth, and where they start.
    fn memory(&self, depth: usize) -> (&[W], u32) {
        let trees = self.geometry.trees;
        let start = (trees << depth) - trees;
        (&self.nodes[start..][..trees << depth], start as u32)
    }

    /// One comparison for each key: reads `memory` at the `index` of the key's node, and has
    /// `onward` make the next node of that node, the key's prefix and the word that was read.
    #[inline(always)]
    fn compare<K: IpKey>(
        &self,
        isa: impl Isa,
        (memory, keys): (&[W], &[K]),
        [nodes, high, low]: &mut [&mut [u32]; 3],
        index: impl Fn(u32) -> u32,
        onward: impl Fn(u32, W, W) -> u32,
    ) {
        let last = memory.len() as u32 - 1;
        if size_of::<W>() == 4 {
            // So short a prefix has no low half, which leaves that register free.
            let reads = &mut **low;
            reads.iter_mut().zip(&**nodes).for_each(|(read, &node)| *read = index(node).min(last));
            read_few_in_place(isa, bytemuck::cast_slice(memory), reads);
            for ((node, &prefix), &stored) in nodes.iter_mut().zip(&**high).zip(&*reads) {
                *node = onward(*node, bytemuck::cast(prefix), bytemuck::cast(stored));
            }
            return;
        }
        let mut reads = [0; CHUNK];
        let mut stored = [W::zeroed(); CHUNK];
        for (first, nodes) in (0..).step_by(CHUNK).zip(nodes.chunks_mut(CHUNK)) {
            reads.iter_mut().zip(&*nodes).for_each(|(read, &node)| *read = index(node).min(last));
            read_into(memory, &reads[..nodes.len()], &mut stored);
            let prefixes = high[first..].iter().zip(&low[first..]).zip(&keys[first..]);
            for ((node, ((&high, &low), key)), &stored) in
                nodes.iter_mut().zip(prefixes).zip(&stored)
            {
                let prefix = match size_of::<W>() {
                    8 => bytemuck::cast(u64::from(high) << 32 | u64::from(low)),
                    _ => W::top_of(key) & self.mask,
                };
                *node = onward(*node, prefix, stored);
            }
        }
    }

    /// The selector's first steps for prefixes of 64 bits, four at a time: a key is compared with
    /// fifteen bounds at once. Returns how many it took.
    #[inline(always)]
    fn select_sixteen_ways<K: IpKey>(&self, isa: impl Isa, keys: &[K], trees: &mut [u32]) -> u32 {
        let bounds: &[u64] = bytemuck::cast_slice(&self.bounds);
        let steps = bounds.len().count_ones().min(8);
        // A prefix has a bit to spare, so half of it is a positive number in the same order.
        let mut sorted = [[i64::MAX; 16]; 16];
        for (number, &bound) in (1usize..).zip(&bounds[..(1 << steps) - 1]) {
            let rank = ((2 * number + 1) << (steps - 1 - number.ilog2())) - (1 << steps) - 1;
            sorted.as_flattened_mut()[rank] = (bound >> 1) as i64 - i64::from(bound != u64::MAX);
        }
        let pivots = sorted.map(|row| row[15]);
        let mask: u64 = bytemuck::cast_slice(&[self.mask])[0];
        let half_prefix = |key: &K| ((u64::top_of(key) & mask) >> 1) as i64;
        for (tree, key) in trees.iter_mut().zip(keys) {
            *tree = isa.count_below_wide(&pivots, half_prefix(key));
        }
        for (tree, key) in trees.iter_mut().zip(keys) {
            *tree =
                16 * *tree + isa.count_below_wide(&sorted[*tree as usize % 16], half_prefix(key));
        }
        steps
    }

    /// The selector's first steps, whose bounds are so few that vector registers hold them.
    /// Returns how many it took.
    #[inline(always)]
    fn select_among_few(&self, isa: impl Isa, trees: &mut [u32], prefixes: &[u32]) -> u32 {
        let bounds: &[u32] = bytemuck::cast_slice(&self.bounds);
        // Numbered from 1, so that the bounds after number n are 2n and 2n + 1.
        let mut numbered = [[0; FEW]; 4];
        let count = bounds.len().min(4 * FEW - 1);
        numbered.as_flattened_mut()[1..=count].copy_from_slice(&bounds[..count]);
        let steps = count.count_ones();
        let one = isa.splat(1);
        // A step for all keys at a time: one key's steps would wait for each other.
        trees.fill(1);
        for step in 0..steps {
            for n in (0..trees.len()).step_by(LANES) {
                let (number, prefix) = (isa.load(&trees[n..]), isa.load(&prefixes[n..]));
                // Few bounds are repeated to fill the table, which saves AVX2 most of its shuffles.
                let bound = match step {
                    ..3 => number.pick(&std::array::from_fn(|n| numbered[0][n % 8])),
                    3 => number.pick(&std::array::from_fn(|n| numbered[0][8 + n % 8])),
                    4 => number.pick(&std::array::from_fn(|n| numbered[0][16 + n % 16])),
                    5 => number.pick(&numbered[1]),
                    _ => (number.below(isa.splat(3 * FEW as u32)))
                        .select(number.pick(&numbered[2]), number.pick(&numbered[3])),
                };
                (number + number + one + prefix.below(bound)).store(&mut trees[n..]);
            }
        }
        trees.iter_mut().for_each(|number| *number ^= 1 << steps);
        steps
    }
}

impl<K: IpKey, W: PrefixWord> SubtreeSearch<K> for Trees<W> {
    fn select_tree(&self, keys: &[K], mut registers: [&mut [u32]; 3]) {
        with_isa!(self.simd, |isa| {
            let [trees, high, low] = &mut registers;
            let mask = self.mask.left_aligned();
            high.iter_mut().zip(keys).for_each(|(high, key)| *high = key.word(0) & mask.word(0));
            // Hardware compares with every bound at once; a binary search counts the same ones.
            let mut taken = 0;
            if size_of::<W>() == 4 {
                taken = self.select_among_few(isa, trees, high);
            } else {
                low.iter_mut().zip(keys).for_each(|(low, key)| *low = key.word(1) & mask.word(1));
                trees.fill(0);
                if size_of::<W>() == 8 && keys.len() >= CHUNK {
                    taken = self.select_sixteen_ways(isa, keys, trees);
                }
            }
            // Each step of this binary search adds one bit to the number of each key's tree.
            for step in taken..self.bounds.len().count_ones() {
                let bounds = &self.bounds[(1 << step) - 1..][..1 << step];
                let onward = |tree: u32, prefix: W, bound: W| 2 * tree + u32::from(bound <= prefix);
                self.compare(isa, (bounds, keys), &mut registers, |tree| tree, onward);
            }
        });
    }

    fn descend(&self, depth: usize, keys: &[K], mut registers: [&mut [u32]; 3]) {
        if depth >= self.geometry.depth {
            return;
        }
        let (memory, first) = self.memory(depth);
        let left = memory.len() as u32;
        let onward = |node: u32, prefix: W, stored: W| {
            let step = select_unpredictable(prefix > stored, 2 * left, left);
            let step = select_unpredictable(prefix == stored, FOUND, step);
            node + select_unpredictable(node < FOUND, step, 0)
        };
        let index = |node: u32| node.wrapping_sub(first);
        with_isa!(self.simd, |isa| {
            self.compare(isa, (memory, keys), &mut registers, index, onward);
        });
    }

    fn read_subtree(&self, [first, second, third]: [&mut [u32]; 3]) {
        let subtrees = &*self.subtrees;
        // Without `FOUND`, the index is past the end and so reads the empty subtree.
        let index = |node: u32| (node ^ FOUND).min(subtrees.len() as u32 - 1);
        with_isa!(self.simd, |isa| {
            first.iter_mut().for_each(|node| *node = index(*node));
            if subtrees.len() <= FEW {
                // Each key picks its subtree's fields out of vectors that hold those of all the subtrees.
                for (field, register) in [(2, &mut *third), (1, &mut *second)] {
                    register.copy_from_slice(first);
                    pick_in_place(isa, subtrees.iter().map(|s| s.fields()[field]), register);
                }
                pick_in_place(isa, subtrees.iter().map(|s| s.fields()[0]), first);
                return;
            }
            let mut records = [Subtree::EMPTY; CHUNK];
            let others = second.chunks_mut(CHUNK).zip(third.chunks_mut(CHUNK));
            for (first, (second, third)) in first.chunks_mut(CHUNK).zip(others) {
                read_into(subtrees, first, &mut records);
                for (((first, second), third), record) in
                    first.iter_mut().zip(second).zip(third).zip(&records)
                {
                    [*first, *second, *third] = record.fields();
                }
            }
        });
    }

    fn get(&self, root: K) -> Option<Subtree> {
        self.find(self.prefix(root)).map(|node| self.subtrees[node])
    }

    fn make_room(&mut self) -> Result<u64> {
        // The last few nodes would each move many others.
        if self.len + self.len / 32 >= self.nodes.len() {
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

    #[cfg(feature = "cli")]
    fn fix(&mut self, geometry: Geometry) {
        let level = Self::new(self.mask, &self.all_entries(), geometry, self.options, self.simd);
        *self = Self { is_fixed: true, ..level };
    }

    fn is_fixed(&self) -> bool {
        self.is_fixed
    }

    #[cfg(feature = "cli")]
    fn take_changed(&mut self) -> Vec<usize> {
        self.changed.take().unwrap_or_else(|| (0..self.nodes.len()).collect())
    }

    #[cfg(feature = "cli")]
    fn node(&self, location: usize) -> Option<(u128, Subtree)> {
        let prefix = self.nodes[location];
        (prefix != W::EMPTY).then(|| (prefix.left_aligned(), self.subtrees[location]))
    }

    #[cfg(feature = "cli")]
    fn bound(&self, tree: usize) -> Option<u128> {
        let lowest = self.bounds[self.bound_after(tree)];
        (lowest != W::EMPTY).then(|| lowest.left_aligned())
    }

    fn len(&self) -> usize {
        self.len
    }

    fn geometry(&self) -> Geometry {
        self.geometry
    }

    #[cfg(feature = "cli")]
    fn loads(&self) -> &[usize] {
        &self.loads
    }

    fn bytes(&self, block: BpflStage) -> usize {
        match block {
            BpflStage::TreeSelector => size_of_val(&self.bounds[..]),
            BpflStage::TreeDepth(depth) if depth < self.geometry.depth => {
                (self.geometry.trees << depth) * size_of::<W>()
            }
            BpflStage::SubtreeMemory => self.subtrees.bytes(),
            _ => 0,
        }
    }

    #[cfg(feature = "cli")]
    fn explain(&self, block: BpflStage, key: K, node: u32, after: [u32; 3]) -> Option<Step> {
        let bits = self.mask.left_aligned().count_ones();
        let text = |word: W| match word == W::EMPTY {
            true => "empty".into(),
            false => crate::addr::IpPrefix::new(K::from_left_aligned(word.left_aligned()), bits)
                .to_string(),
        };
        match block {
            BpflStage::TreeSelector => {
                let lowest = after[0]
                    .checked_sub(1)
                    .map_or(W::zeroed(), |n| self.bounds[self.bound_after(n as usize)]);
                let range = format!("from {}", text(lowest));
                let tree = format!("tree {}", after[0]);
                Some(Step::new("selector", Some(after[0]), range, tree))
            }
            BpflStage::TreeDepth(depth) if depth < self.geometry.depth && node & FOUND == 0 => {
                let stored = self.nodes[node as usize];
                let decision = match after[0] & FOUND {
                    0 if self.prefix(key) > stored => "right",
                    0 => "left",
                    _ => "found",
                };
                let memory = format!("depth {}", depth + 1);
                let (_, first) = self.memory(depth);
                Some(Step::new(memory, Some(node - first), text(stored), decision))
            }
            BpflStage::SubtreeMemory if node & FOUND != 0 => {
                let entry = format!("{} routes, next hops from {}", after[2], after[0]);
                Some(Step::new("subtrees", Some(node ^ FOUND), entry, "search the subtree"))
            }
            BpflStage::SubtreeMemory => Some(Step::new("subtrees", None, "", "no subtree")),
            _ => None,
        }
    }

    #[cfg(test)]
    fn check(&self) -> Vec<Subtree> {
        let entries = self.all_entries();
        assert!(entries.len() == self.len && entries.is_sorted_by(|(a, _), (b, _)| a < b));
        assert_eq!(self.nodes.iter().filter(|&&node| node != W::EMPTY).count(), self.len);
        for tree in 0..self.geometry.trees {
            let in_tree = self.read_tree(tree);
            assert_eq!(in_tree.len(), self.loads[tree]);
            assert!(in_tree.iter().all(|&(prefix, _)| self.tree_for(prefix) == tree));
            assert!(in_tree.iter().all(|&(prefix, _)| self.find(prefix).is_some()));
        }
        entries.into_iter().map(|(_, subtree)| subtree).collect()
    }
}
