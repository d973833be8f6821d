//! Adding and deleting subtrees: nodes move within their balanced tree, and from a full tree to
//! its neighbour.

use super::{PrefixWord, Trees};
use crate::cpu::{HugeVec, Simd};
use crate::error::Result;
use crate::lookup::BpflOptions;
use crate::lookup::bpfl::layout::Geometry;
use crate::lookup::bpfl::prefix_search::Subtree;
use crate::lookup::journal::Journal;

type TreeEntry<W> = (W, Subtree);

fn insert_sorted<W: Ord + Copy>(entries: &mut Vec<TreeEntry<W>>, entry @ (new, _): TreeEntry<W>) {
    entries.insert(entries.partition_point(|&(prefix, _)| prefix < new), entry);
}

impl<W: PrefixWord> Trees<W> {
    /// Spreads the sorted entries evenly over the trees.
    pub(super) fn new(
        mask: W,
        entries: &[TreeEntry<W>],
        geometry: Geometry,
        options: BpflOptions,
        simd: Simd,
    ) -> Self {
        let trees = geometry.trees;
        let mut level = Self {
            mask,
            geometry,
            bounds: vec![W::EMPTY; trees.next_power_of_two() - 1],
            nodes: HugeVec::filled(geometry.nodes(), W::EMPTY),
            subtrees: HugeVec::zeroed(geometry.nodes() + 1),
            loads: vec![0; trees],
            len: entries.len(),
            writes: trees as u64 - 1,
            changed: Journal::default(),
            is_fixed: false,
            options,
            simd,
        };
        for tree in 0..trees {
            let from = tree * entries.len() / trees;
            let to = (tree + 1) * entries.len() / trees;
            if let (Some(bound), Some(&lowest)) = (tree.checked_sub(1), entries.get(from)) {
                level.set_bound_after(bound, lowest);
            }
            level.write_tree(tree, &entries[from..to]);
        }
        level
    }

    /// Lays the level out again for this many subtrees, as a designer would with a larger memory.
    pub(super) fn reshape(&mut self, subtrees: usize) -> Result<()> {
        if self.is_fixed {
            return match subtrees <= self.nodes.len() {
                true => Ok(()),
                false => Err(self.geometry.too_small(self.mask.left_aligned().count_ones())),
            };
        }
        let geometry = self.options.geometry(subtrees)?;
        if geometry.nodes() != self.nodes.len() {
            let level =
                Self::new(self.mask, &self.all_entries(), geometry, self.options, self.simd);
            *self = Self { writes: self.writes + level.writes, ..level };
        }
        Ok(())
    }

    /// Where `bounds` has the one between this tree and the next.
    pub(super) fn bound_after(&self, tree: usize) -> usize {
        ((self.bounds.len() + 2 + tree) >> (tree.trailing_ones() + 1)) - 1
    }

    /// The tree after this one starts with this entry.
    fn set_bound_after(&mut self, tree: usize, (lowest, _): TreeEntry<W>) {
        let place = self.bound_after(tree);
        self.bounds[place] = lowest;
    }

    pub(super) fn tree_for(&self, prefix: W) -> usize {
        let mut place = 0;
        while let Some(&bound) = self.bounds.get(place) {
            place = 2 * place + 1 + usize::from(bound <= prefix);
        }
        place - self.bounds.len()
    }

    fn children(&self, node: usize, depth: usize) -> [usize; 2] {
        [depth, depth + 1].map(|shift| node + (self.geometry.trees << shift))
    }

    pub(super) fn find(&self, prefix: W) -> Option<usize> {
        let mut node = self.tree_for(prefix);
        for depth in 0..self.geometry.depth {
            if self.nodes[node] == prefix {
                return Some(node);
            }
            node = self.children(node, depth)[usize::from(prefix > self.nodes[node])];
        }
        None
    }

    /// Appends the entries under `node`, in order.
    fn read(&self, node: usize, depth: usize, entries: &mut Vec<TreeEntry<W>>) {
        if depth < self.geometry.depth && self.nodes[node] != W::EMPTY {
            let [left, right] = self.children(node, depth);
            self.read(left, depth + 1, entries);
            entries.push((self.nodes[node], self.subtrees[node]));
            self.read(right, depth + 1, entries);
        }
    }

    pub(super) fn read_tree(&self, tree: usize) -> Vec<TreeEntry<W>> {
        let mut entries = Vec::with_capacity(self.loads[tree] + 1);
        self.read(tree, 0, &mut entries);
        entries
    }

    pub(super) fn all_entries(&self) -> Vec<TreeEntry<W>> {
        (0..self.geometry.trees).flat_map(|tree| self.read_tree(tree)).collect()
    }

    /// As in the paper, a node and its subtree's record move in one access.
    pub(super) fn put(&mut self, node: usize, entry: TreeEntry<W>) {
        self.writes += u64::from((self.nodes[node], self.subtrees[node]) != entry);
        (self.nodes[node], self.subtrees[node]) = entry;
        self.changed.note(node);
    }

    /// Puts the median at `node` and the halves under it, which keeps the tree balanced.
    fn write(&mut self, node: usize, depth: usize, entries: &[TreeEntry<W>]) {
        if depth == self.geometry.depth || (entries.is_empty() && self.nodes[node] == W::EMPTY) {
            return;
        }
        let (lower, rest) = entries.split_at(entries.len() / 2);
        let (&median, higher) = rest.split_first().unwrap_or((&(W::EMPTY, Subtree::EMPTY), &[]));
        self.put(node, median);
        let [left, right] = self.children(node, depth);
        self.write(left, depth + 1, lower);
        self.write(right, depth + 1, higher);
    }

    fn write_tree(&mut self, tree: usize, entries: &[TreeEntry<W>]) {
        self.loads[tree] = entries.len();
        self.write(tree, 0, entries);
    }

    /// There must be room in some tree.
    pub(super) fn add(&mut self, entry @ (prefix, _): TreeEntry<W>) {
        let tree = self.tree_for(prefix);
        if self.add_under(tree, 0, entry, &mut Vec::new()) {
            self.loads[tree] += 1;
        } else if !self.add_among_neighbours(tree, entry) {
            return self.pass_on(tree, entry);
        }
        self.len += 1;
    }

    /// Balances again the smallest branch on the entry's way that has room for it. If there is
    /// none, `entries` gets all of this branch's, with the new one.
    fn add_under(
        &mut self,
        node: usize,
        depth: usize,
        entry @ (prefix, _): TreeEntry<W>,
        entries: &mut Vec<TreeEntry<W>>,
    ) -> bool {
        let height = self.geometry.depth - depth;
        if height == 0 || self.nodes[node] == W::EMPTY {
            entries.push(entry);
        } else {
            let children = self.children(node, depth);
            let right = prefix > self.nodes[node];
            if self.add_under(children[usize::from(right)], depth + 1, entry, entries) {
                return true;
            }
            let parent = (self.nodes[node], self.subtrees[node]);
            let so_far = entries.len();
            entries.extend((!right).then_some(parent));
            self.read(children[usize::from(!right)], depth + 1, entries);
            entries.extend(right.then_some(parent));
            entries.rotate_left(if right { so_far } else { 0 });
        }
        // A large branch must have some to spare, or it would be balanced again for each new node.
        let fits = entries.len() < (1 << height) - (1 << height) / 128;
        if fits {
            self.write(node, depth, entries);
        }
        fits
    }

    /// Shares the nodes of a full tree evenly with as few neighbours as have room to spare.
    fn add_among_neighbours(&mut self, tree: usize, entry: TreeEntry<W>) -> bool {
        let Geometry { trees, depth } = self.geometry;
        let room = (1 << depth) - 1;
        let spare = (1 << depth) / 48;
        let mut windows = (0..=trees.ilog2() + 1)
            .map(|n| tree.saturating_sub(1 << n)..trees.min(tree + (1 << n) + 1));
        let Some(window) = windows.find(|window| {
            let load: usize = self.loads[window.clone()].iter().sum();
            spare > 0 && (window.len()..window.len() * (room - spare)).contains(&load)
        }) else {
            return false;
        };
        let mut entries: Vec<_> = window.clone().flat_map(|tree| self.read_tree(tree)).collect();
        insert_sorted(&mut entries, entry);
        for (n, tree) in window.clone().enumerate() {
            let [from, to] = [n, n + 1].map(|n| n * entries.len() / window.len());
            if n > 0 {
                self.set_bound_after(tree - 1, entries[from]);
                self.writes += 1;
            }
            self.write_tree(tree, &entries[from..to]);
        }
        true
    }

    /// A full tree passes a node on to its neighbour, and so on to the nearest tree with room.
    fn pass_on(&mut self, mut tree: usize, mut carried: TreeEntry<W>) {
        let Geometry { trees, depth } = self.geometry;
        let with_room = (0..trees).filter(|&other| self.loads[other] < (1 << depth) - 1);
        let Some(goal) = with_room.min_by_key(|other| other.abs_diff(tree)) else { return };
        self.len += 1;
        loop {
            let mut entries = self.read_tree(tree);
            insert_sorted(&mut entries, carried);
            if tree == goal {
                return self.write_tree(tree, &entries);
            }
            if goal > tree {
                carried = entries.remove(entries.len() - 1);
                self.set_bound_after(tree, carried);
            } else {
                carried = entries.remove(0);
                self.set_bound_after(tree - 1, entries[0]);
            }
            self.writes += 1;
            self.write_tree(tree, &entries);
            tree = if goal > tree { tree + 1 } else { tree - 1 };
        }
    }

    fn child(&self, (node, depth): (usize, usize), side: usize) -> Option<(usize, usize)> {
        let child = self.children(node, depth)[side];
        (depth + 1 < self.geometry.depth && self.nodes[child] != W::EMPTY)
            .then_some((child, depth + 1))
    }

    /// The next node in order moves up, or else the one before, and so on down to a leaf.
    fn vacate(&mut self, node: usize, depth: usize) {
        let replacement = [1, 0].into_iter().find_map(|side| {
            let branch = self.child((node, depth), side);
            std::iter::successors(branch, |&node| self.child(node, 1 - side)).last()
        });
        let Some((replacement, depth)) = replacement else {
            return self.put(node, (W::EMPTY, Subtree::EMPTY));
        };
        self.put(node, (self.nodes[replacement], self.subtrees[replacement]));
        self.vacate(replacement, depth);
    }

    pub(super) fn delete(&mut self, prefix: W) {
        let tree = self.tree_for(prefix);
        let Some(node) = self.find(prefix) else { return };
        self.vacate(node, (node / self.geometry.trees + 1).ilog2() as usize);
        self.loads[tree] -= 1;
        self.len -= 1;
        if self.len > 0 && self.len * 4 < self.nodes.len() * 3 - 2 {
            // Fewer subtrees always fit.
            _ = self.reshape(self.len);
        }
    }
}
