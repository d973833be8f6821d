//! A B+-tree that maps every /64 to a word. All its leaves are equally deep, so the keys of a burst
//! descend in step, with no branch on what they read.

use bytemuck::{Pod, Zeroable};

use super::leaf::{KeyRange, Leaf, MAX_RANGES, push_range};
use crate::cpu::{Isa, prefetch};
use crate::lookup::slab::Slab;

const FANOUT: usize = 16;
/// An edit that leaves a node with fewer children, or a leaf with fewer ranges, merges it with a
/// neighbour.
const MIN_ENTRIES: usize = 4;
/// Splits leave half-empty leaves and free blocks. The tree is packed again once its leaves have
/// grown by a quarter and by this much, so that costs each new leaf a bounded amount.
const TOLERATED_BYTES: usize = 64 * 1024;

/// The last key of each child but the final one, padded with the greatest key, and then where its
/// children lie side by side. Keys are signed here, since AVX2 compares no others.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(128))]
struct Inner([i64; FANOUT]);

#[inline(always)]
fn signed(key: u64) -> i64 {
    (key ^ 1 << 63) as i64
}

impl Inner {
    #[inline(always)]
    fn first_child(&self) -> u32 {
        self.0[FANOUT - 1] as u32
    }

    #[inline(always)]
    fn child(&self, isa: impl Isa, key: i64) -> u32 {
        self.first_child() + isa.count_below_wide(&self.0, key)
    }

    /// The first key of each child after the first.
    fn bounds(&self) -> impl Iterator<Item = u64> {
        let ends = self.0[..FANOUT - 1].iter().take_while(|&&end| end < i64::MAX);
        ends.map(|&end| (end as u64 ^ 1 << 63) + 1)
    }
}

/// A leaf or an inner node that has no place in the tree yet, with its first key.
#[derive(Clone, Copy)]
struct Loose<T> {
    first: u64,
    node: T,
}

/// Frees a node's children, and returns them.
fn take_children<T: Pod>(memory: &mut Slab<T>, parent: Loose<Inner>) -> Vec<Loose<T>> {
    let start = parent.node.first_child();
    let firsts = [parent.first].into_iter().chain(parent.node.bounds());
    let children: Vec<_> =
        firsts.zip(&memory[start as usize..]).map(|(first, &node)| Loose { first, node }).collect();
    memory.give_back(start, children.len());
    children
}

/// Stores children under as few parents as can hold them, in even shares.
fn store_children<T: Pod>(memory: &mut Slab<T>, children: &[Loose<T>]) -> Vec<Loose<Inner>> {
    let parents = children.len().div_ceil(FANOUT);
    let parent = |n: usize| {
        let share = &children[n * children.len() / parents..(n + 1) * children.len() / parents];
        let start = memory.take(share.len());
        let mut node = Inner([i64::MAX; FANOUT]);
        node.0[FANOUT - 1] = start.into();
        for (position, child) in share.iter().enumerate() {
            memory[start as usize + position] = child.node;
            if position > 0 {
                node.0[position - 1] = signed(child.first - 1);
            }
        }
        Loose { first: share[0].first, node }
    };
    (0..parents).map(parent).collect()
}

/// Packs ranges into leaves of at most `limit` each.
fn pack_leaves(mut ranges: &[KeyRange], limit: usize) -> Vec<Loose<Leaf>> {
    let mut leaves = Vec::new();
    while !ranges.is_empty() {
        let (node, count) = Leaf::pack(&ranges[..ranges.len().min(limit)]);
        leaves.push(Loose { first: node.first, node });
        ranges = &ranges[count..];
    }
    leaves
}

/// As [`pack_leaves`], in even shares, which leaves room for the next edit in each.
fn pack_evenly(ranges: &[KeyRange]) -> Vec<Loose<Leaf>> {
    pack_leaves(ranges, ranges.len().div_ceil(ranges.len().div_ceil(MAX_RANGES)))
}

/// Merges the child at `position` with its neighbours for as long as it is small and that helps.
/// `merge` makes new nodes of two.
fn merge_small<T>(
    children: &mut Vec<Loose<T>>,
    mut position: usize,
    size: impl Fn(&T) -> usize,
    mut merge: impl FnMut(&[Loose<T>]) -> Vec<Loose<T>>,
) {
    for towards_start in [true, false] {
        while size(&children[position].node) < MIN_ENTRIES {
            let left = if towards_start { position.checked_sub(1) } else { Some(position) };
            let Some(left) = left.filter(|left| left + 1 < children.len()) else { break };
            let merged = merge(&children[left..left + 2]);
            let count = merged.len();
            children.splice(left..left + 2, merged);
            position = if towards_start { left + count - 1 } else { left };
            if count > 1 {
                break;
            }
        }
    }
}

/// The keys from `first` to `last`.
#[derive(Clone, Copy)]
struct Keys {
    first: u64,
    last: u64,
}

pub(super) struct PrefixTree {
    root: Inner,
    /// How many levels of `inner` lie between the root and the leaves.
    levels: usize,
    inner: Slab<Inner>,
    leaves: Slab<Leaf>,
    /// The memory of `leaves` when they were last packed.
    packed_bytes: usize,
    scratch: Vec<KeyRange>,
}

impl PrefixTree {
    /// The first range starts at key 0.
    pub fn build(ranges: &[KeyRange]) -> Self {
        let (inner, leaves) = (Slab::new(0), Slab::new(0));
        let mut tree = Self {
            root: Inner::zeroed(),
            levels: 0,
            inner,
            leaves,
            packed_bytes: 0,
            scratch: Vec::new(),
        };
        let parents = store_children(&mut tree.leaves, &pack_leaves(ranges, MAX_RANGES));
        tree.set_root(parents);
        tree.packed_bytes = tree.leaf_bytes();
        tree
    }

    /// Appends the ranges under a node that has `levels` inner levels under it.
    fn list_ranges(&self, node: &Inner, levels: usize, ranges: &mut Vec<KeyRange>) {
        let first = node.first_child() as usize;
        for child in first..=first + node.bounds().count() {
            match levels {
                0 => self.leaves[child].ranges().for_each(|range| push_range(ranges, range)),
                _ => self.list_ranges(&self.inner[child], levels - 1, ranges),
            }
        }
    }

    fn pack_if_sparse(&mut self) {
        if self.leaf_bytes() > self.packed_bytes + self.packed_bytes / 4 + TOLERATED_BYTES {
            let mut ranges = Vec::new();
            self.list_ranges(&self.root, self.levels, &mut ranges);
            *self = Self::build(&ranges);
        }
    }

    /// Adds levels above several nodes, or drops those that have a single child.
    fn set_root(&mut self, mut nodes: Vec<Loose<Inner>>) {
        while nodes.len() > 1 {
            nodes = store_children(&mut self.inner, &nodes);
            self.levels += 1;
        }
        while self.levels > 0 && nodes[0].node.bounds().next().is_none() {
            nodes = take_children(&mut self.inner, nodes[0]);
            self.levels -= 1;
        }
        self.root = nodes[0].node;
    }

    pub fn inner_bytes(&self) -> usize {
        size_of::<Inner>() + self.inner.bytes()
    }

    pub fn leaf_bytes(&self) -> usize {
        self.leaves.bytes()
    }

    #[cfg(test)]
    pub fn nodes_in_use(&self) -> usize {
        self.inner.in_use() + self.leaves.in_use()
    }

    /// Gives each key the index of its leaf, and starts fetching that. `networks` is scratch: a
    /// vector is filled from memory more cheaply than from a register.
    #[inline(always)]
    pub fn find_leaves(
        &self,
        isa: impl Isa,
        keys: &[u128],
        networks: &mut [i64],
        indices: &mut [u32],
    ) {
        let (root, inner, leaves) = (self.root, &*self.inner, &*self.leaves);
        networks
            .iter_mut()
            .zip(keys)
            .for_each(|(signed_key, &key)| *signed_key = signed(network(key)));
        for (index, &key) in indices.iter_mut().zip(&*networks) {
            *index = root.child(isa, key);
        }
        for _ in 1..self.levels {
            for (index, &key) in indices.iter_mut().zip(&*networks) {
                *index = inner[*index as usize].child(isa, key);
            }
        }
        if self.levels > 0 {
            for (index, &key) in indices.iter_mut().zip(&*networks) {
                *index = inner[*index as usize].child(isa, key);
                prefetch(leaves, *index as usize);
            }
        }
    }

    /// Replaces the index of each key's leaf by the key's word.
    #[inline(always)]
    pub fn read_leaves(&self, isa: impl Isa, keys: &[u128], words: &mut [u32]) {
        let leaves = &*self.leaves;
        for (word, &key) in words.iter_mut().zip(keys) {
            *word = leaves[*word as usize].word_at(isa, network(key));
        }
    }

    /// The index of the node at each level under the root that a key goes through, its leaf last.
    #[cfg(feature = "cli")]
    pub fn path(&self, isa: impl Isa, key: u64) -> Vec<u32> {
        let mut path = vec![self.root.child(isa, signed(key))];
        for level in 0..self.levels {
            path.push(self.inner[path[level] as usize].child(isa, signed(key)));
        }
        path
    }

    #[inline(always)]
    pub fn word_at(&self, isa: impl Isa, key: u64) -> u32 {
        let mut index = self.root.child(isa, signed(key));
        for _ in 0..self.levels {
            index = self.inner[index as usize].child(isa, signed(key));
        }
        self.leaves[index as usize].word_at(isa, key)
    }

    /// Gives the keys from `first` to `last` this word.
    pub fn assign(&mut self, mut first: u64, last: u64, word: u32) {
        loop {
            let all = Keys { first: 0, last: u64::MAX };
            let (reached, nodes) =
                self.edit(self.root, self.levels, all, Keys { first, last }, word);
            nodes.into_iter().for_each(|nodes| self.set_root(nodes));
            if reached == last {
                return self.pack_if_sparse();
            }
            first = reached + 1;
        }
    }

    /// Applies a change under a node that serves `served`, as far as one leaf goes. Returns how far
    /// that is, and what replaces the node if its children have changed.
    fn edit(
        &mut self,
        node: Inner,
        levels: usize,
        served: Keys,
        changed: Keys,
        word: u32,
    ) -> (u64, Option<Vec<Loose<Inner>>>) {
        let position = node.bounds().take_while(|&bound| bound <= changed.first).count();
        let index = node.first_child() as usize + position;
        let mut bounds = [served.first].into_iter().chain(node.bounds()).skip(position);
        let first = bounds.next().unwrap_or(served.first);
        let child = Keys { first, last: bounds.next().map_or(served.last, |next| next - 1) };
        let parent = Loose { first: served.first, node };
        if levels == 0 {
            let changed = Keys { last: changed.last.min(child.last), ..changed };
            let leaves = self.edit_leaf(index, child.last, changed, word);
            return (
                changed.last,
                leaves.map(|leaves| self.replace_leaf(parent, position, leaves)),
            );
        }
        let (reached, nodes) = self.edit(self.inner[index], levels - 1, child, changed, word);
        let size = |node: &Inner| node.bounds().count() + 1;
        match nodes {
            None => (reached, None),
            Some(nodes) if nodes.len() == 1 && size(&nodes[0].node) >= MIN_ENTRIES => {
                self.inner[index] = nodes[0].node;
                (reached, None)
            }
            Some(nodes) => {
                let mut children = take_children(&mut self.inner, parent);
                children.splice(position..=position, nodes);
                merge_small(&mut children, position, size, |pair| {
                    self.merge_inner(pair, levels - 1)
                });
                (reached, Some(store_children(&mut self.inner, &children)))
            }
        }
    }

    /// Edits the leaf whose last key is `end`. Returns what replaces it, unless it could stay.
    fn edit_leaf(
        &mut self,
        index: usize,
        end: u64,
        changed: Keys,
        word: u32,
    ) -> Option<Vec<Loose<Leaf>>> {
        let (old, ranges) = (self.leaves[index], &mut self.scratch);
        ranges.clear();
        ranges.extend(old.ranges().take_while(|range| range.first < changed.first));
        push_range(ranges, KeyRange { first: changed.first, word });
        if changed.last < end {
            let first = changed.last + 1;
            let resumed = old.ranges().take_while(|range| range.first <= first).last();
            let later = old.ranges().filter(|range| range.first > first);
            let rest = resumed.map(|range| KeyRange { first, ..range }).into_iter().chain(later);
            rest.for_each(|range| push_range(ranges, range));
        }
        let (leaf, count) = Leaf::pack(ranges);
        if count < ranges.len() || count < MIN_ENTRIES.min(old.ranges().count()) {
            return Some(pack_evenly(ranges));
        }
        self.leaves[index] = leaf;
        None
    }

    fn replace_leaf(
        &mut self,
        parent: Loose<Inner>,
        position: usize,
        leaves: Vec<Loose<Leaf>>,
    ) -> Vec<Loose<Inner>> {
        let mut children = take_children(&mut self.leaves, parent);
        children.splice(position..=position, leaves);
        merge_small(&mut children, position, |leaf| leaf.ranges().count(), merge_leaves);
        store_children(&mut self.leaves, &children)
    }

    /// Shares out the children of two nodes that have `levels` inner levels under them.
    fn merge_inner(&mut self, pair: &[Loose<Inner>], levels: usize) -> Vec<Loose<Inner>> {
        if levels > 0 {
            let mut children = take_children(&mut self.inner, pair[0]);
            children.extend(take_children(&mut self.inner, pair[1]));
            return store_children(&mut self.inner, &children);
        }
        let mut children = take_children(&mut self.leaves, pair[0]);
        let seam = children.len();
        children.extend(take_children(&mut self.leaves, pair[1]));
        merge_small(&mut children, seam, |leaf| leaf.ranges().count(), merge_leaves);
        store_children(&mut self.leaves, &children)
    }
}

fn merge_leaves(pair: &[Loose<Leaf>]) -> Vec<Loose<Leaf>> {
    let mut ranges = Vec::with_capacity(2 * MAX_RANGES);
    pair.iter()
        .flat_map(|leaf| leaf.node.ranges())
        .for_each(|range| push_range(&mut ranges, range));
    pack_evenly(&ranges)
}

/// An address's /64, which is its key in the tree.
#[inline(always)]
pub(super) fn network(address: u128) -> u64 {
    (address >> 64) as u64
}
