//! Search trees that map ranges of 32-bit keys to words, with one cache line to a node.
//!
//! A node holds the last key of each child but the final one, padded with `u32::MAX`, so the number
//! of those below a key is the child to take: one vector comparison. An inner node has 15 of them,
//! and in word 15 the link to its first child, which the others follow. A leaf has 7, and its 8
//! values in the upper half. All leaves of a tree are equally deep.

use crate::cpu::{CacheLine, Isa, prefetch};
use crate::lookup::key_mask::{CHUNK, KeyMask};
use crate::lookup::slab::Slab;

/// A word is a link to a node if it has this bit, and otherwise a value.
pub(super) const NODE: u32 = 1 << 30;
/// Set, with `NODE`, in links to inner nodes.
const INNER: u32 = 1 << 31;
const INDEX: u32 = NODE - 1;

const FANOUT: usize = 16;
const LEAF_RUNS: usize = 8;

/// The runs given to a new subtree of each height. They leave room, more of it higher up, so that
/// an edit seldom rebuilds more than a leaf and its siblings.
const FILL: [usize; 8] = [7, 100, 1450, 21_000, 300_000, 4_400_000, 64_000_000, 1 << 30];

/// The most runs that a subtree of this height holds.
fn capacity(height: usize) -> usize {
    height.checked_sub(1).map_or(LEAF_RUNS, |below| FANOUT * FILL[below])
}

/// A subtree with fewer runs is merged into its neighbours.
fn minimum(height: usize) -> usize {
    2 << (2 * height)
}

#[inline(always)]
pub(super) fn is_link(word: u32) -> bool {
    word & NODE != 0
}

#[inline(always)]
fn child_link(isa: impl Isa, inner: &CacheLine, key: u32) -> u32 {
    inner.0[15] + isa.count_below::<15>(inner, key)
}

#[inline(always)]
fn leaf_value(isa: impl Isa, leaf: &CacheLine, key: u32) -> u32 {
    leaf.0[LEAF_RUNS + isa.count_below::<7>(leaf, key) as usize % LEAF_RUNS]
}

/// The keys after the run before, up to `last`, have `value`. It may be a link to another tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct KeyRun {
    pub last: u32,
    pub value: u32,
}

pub(super) fn push_run(runs: &mut Vec<KeyRun>, last: u32, value: u32) {
    match runs.last_mut() {
        Some(previous) if previous.value == value => previous.last = last,
        _ => runs.push(KeyRun { last, value }),
    }
}

/// The nodes of any number of trees. A tree is known by a word: a link, or its only value.
pub(super) struct Forest {
    nodes: Slab<CacheLine>,
    scratch: Vec<KeyRun>,
}

/// A node, and the keys that it serves.
#[derive(Clone, Copy)]
struct NodeRange {
    link: u32,
    first: u32,
    last: u32,
}

impl NodeRange {
    fn whole(link: u32) -> Self {
        Self { link, first: 0, last: u32::MAX }
    }
}

impl Forest {
    pub fn new() -> Self {
        Self { nodes: Slab::new(0), scratch: Vec::new() }
    }

    pub fn bytes(&self) -> usize {
        self.nodes.bytes()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.nodes.in_use() == 0
    }

    #[inline(always)]
    pub fn prefetch(&self, link: u32) {
        prefetch(&self.nodes, (link & INDEX) as usize);
    }

    /// Replaces each tree in `words` by its value for the key at the same position.
    #[inline(always)]
    pub fn resolve(&self, isa: impl Isa, keys: &[u32], words: &mut [u32]) {
        let nodes = &*self.nodes;
        let mut descending = true;
        // Each round takes all keys that are at an inner node one level down.
        while std::mem::take(&mut descending) {
            for (keys, words) in keys.chunks(CHUNK).zip(words.chunks_mut(CHUNK)) {
                let keys = &keys[..words.len()];
                let inner = KeyMask::with_bit(isa, words, INNER);
                descending |= !inner.is_empty();
                for n in inner {
                    words[n] = child_link(isa, &nodes[(words[n] & INDEX) as usize], keys[n]);
                    prefetch(nodes, (words[n] & INDEX) as usize);
                }
            }
        }
        // Each key that is at a leaf counts the bounds below it, which picks its value.
        for (keys, words) in keys.chunks(CHUNK).zip(words.chunks_mut(CHUNK)) {
            let keys = &keys[..words.len()];
            for n in KeyMask::with_bit(isa, words, NODE) {
                words[n] = leaf_value(isa, &nodes[(words[n] & INDEX) as usize], keys[n]);
            }
        }
    }

    /// As [`Forest::resolve`], where every word is the same tree, and so all descend in step.
    #[inline(always)]
    pub fn resolve_in_one_tree(&self, isa: impl Isa, keys: &[u32], words: &mut [u32]) {
        // All leaves of a tree are equally deep, so the first key tells when all have reached one.
        while words.first().is_some_and(|word| word & INNER != 0) {
            for (word, &key) in words.iter_mut().zip(keys) {
                *word = child_link(isa, self.node(*word), key);
            }
        }
        for (word, &key) in words.iter_mut().zip(keys) {
            *word = self.value_at(isa, *word, key);
        }
    }

    /// As [`Forest::resolve`], for one key.
    #[inline(always)]
    pub fn value_at(&self, isa: impl Isa, mut word: u32, key: u32) -> u32 {
        while word & INNER != 0 {
            word = child_link(isa, self.node(word), key);
        }
        if !is_link(word) {
            return word;
        }
        leaf_value(isa, self.node(word), key)
    }

    #[inline(always)]
    fn node(&self, link: u32) -> &CacheLine {
        &self.nodes[(link & INDEX) as usize]
    }

    fn ends(&self, link: u32) -> &[u32] {
        &self.node(link).0[..if link & INNER != 0 { FANOUT - 1 } else { LEAF_RUNS - 1 }]
    }

    /// The child, or the value, of `parent` that serves `key`.
    fn child(&self, parent: NodeRange, key: u32) -> NodeRange {
        let node = self.node(parent.link);
        let ends = self.ends(parent.link);
        let n = ends.iter().filter(|&&end| end < key).count();
        let is_inner = parent.link & INNER != 0;
        NodeRange {
            link: if is_inner { node.0[15] + n as u32 } else { node.0[LEAF_RUNS + n] },
            first: n.checked_sub(1).map_or(parent.first, |before| ends[before] + 1),
            last: ends.get(n).map_or(parent.last, |&end| end.min(parent.last)),
        }
    }

    /// The value at `key`, and a key up to which it holds.
    pub fn run_at(&self, tree: u32, key: u32) -> KeyRun {
        let mut at = NodeRange::whole(tree);
        while at.link & INNER != 0 {
            at = self.child(at, key);
        }
        if is_link(at.link) {
            at = self.child(at, key);
        }
        KeyRun { last: at.last, value: at.link }
    }

    /// Builds a tree from runs that cover every key.
    pub fn build_tree(&mut self, runs: &[KeyRun]) -> u32 {
        if let [only] = runs {
            return only.value;
        }
        let height =
            (0..FILL.len()).find(|&height| runs.len() <= capacity(height)).unwrap_or(FILL.len());
        let link = self.take_nodes(1, height);
        self.write(link, height, runs);
        link
    }

    fn take_nodes(&mut self, count: usize, height: usize) -> u32 {
        self.nodes.take(count) | if height > 0 { NODE | INNER } else { NODE }
    }

    fn write(&mut self, link: u32, height: usize, runs: &[KeyRun]) {
        let mut node = [u32::MAX; 16];
        let parts = match height {
            0 => runs.len(),
            _ => runs.len().div_ceil(FILL[height - 1]),
        };
        if height > 0 {
            node[15] = self.take_nodes(parts, height - 1);
        }
        for n in 0..parts {
            let part = &runs[n * runs.len() / parts..(n + 1) * runs.len() / parts];
            if n + 1 < parts {
                node[n] = part[part.len() - 1].last;
            }
            match height {
                0 => node[LEAF_RUNS + n] = part[0].value,
                _ => self.write(node[15] + n as u32, height - 1, part),
            }
        }
        self.nodes[(link & INDEX) as usize] = CacheLine(node);
    }

    /// Appends the runs under a node and frees every node below it. `edited` stands in for one
    /// child, known by its link, that has been through this already.
    fn dismantle(
        &mut self,
        link: u32,
        last: u32,
        edited: Option<(u32, &[KeyRun])>,
        runs: &mut Vec<KeyRun>,
    ) {
        let node = *self.node(link);
        let count = 1 + self.ends(link).iter().filter(|&&end| end < u32::MAX).count();
        for n in 0..count {
            let last = if n + 1 < count { node.0[n] } else { last };
            match (link & INNER, edited) {
                (0, _) => push_run(runs, last, node.0[LEAF_RUNS + n]),
                (_, Some((child, its_runs))) if child == node.0[15] + n as u32 => {
                    its_runs.iter().for_each(|run| push_run(runs, run.last, run.value));
                }
                _ => self.dismantle(node.0[15] + n as u32, last, None, runs),
            }
        }
        if link & INNER != 0 {
            self.nodes.give_back(node.0[15] & INDEX, count);
        }
    }

    /// Gives the keys from `first` to `last` this value. Returns the tree's new word, which is a
    /// plain value once all keys have the same one.
    pub fn assign(&mut self, mut tree: u32, mut first: u32, last: u32, value: u32) -> u32 {
        let mut runs = std::mem::take(&mut self.scratch);
        loop {
            runs.clear();
            let (reached, unplaced) = if is_link(tree) {
                let (reached, height) =
                    self.edit(NodeRange::whole(tree), first, KeyRun { last, value }, &mut runs);
                if height.is_some() {
                    self.nodes.give_back(tree & INDEX, 1);
                }
                (reached, height.is_some())
            } else {
                let all = [KeyRun { last: u32::MAX, value: tree }];
                splice(&all, 0, first, KeyRun { last, value }, &mut runs);
                (last, true)
            };
            if unplaced {
                tree = self.build_tree(&runs);
            }
            if reached == last {
                self.scratch = runs;
                return tree;
            }
            first = reached + 1;
        }
    }

    /// Applies `change` from `first` on, as far as one leaf goes, and returns how far that is.
    /// A node left with too many runs or too few is dismantled into `runs`, and its height returned.
    fn edit(
        &mut self,
        at: NodeRange,
        first: u32,
        change: KeyRun,
        runs: &mut Vec<KeyRun>,
    ) -> (u32, Option<usize>) {
        let (reached, height) = if at.link & INNER == 0 {
            let last = change.last.min(at.last);
            self.dismantle(at.link, at.last, None, runs);
            let mut old = [change; LEAF_RUNS];
            let count = runs.len();
            old[..count].swap_with_slice(runs);
            runs.clear();
            splice(&old[..count], at.first, first, KeyRun { last, ..change }, runs);
            (last, 0)
        } else {
            let child = self.child(at, first);
            let (reached, unplaced) = self.edit(child, first, change, runs);
            let Some(height) = unplaced else {
                return (reached, None);
            };
            let edited = std::mem::take(runs);
            self.dismantle(at.link, at.last, Some((child.link, &edited)), runs);
            (reached, height + 1)
        };
        if !(minimum(height)..=capacity(height)).contains(&runs.len()) {
            return (reached, Some(height));
        }
        self.write(at.link, height, runs);
        (reached, None)
    }
}

/// Appends `old`, whose keys begin at `start`, with `change` laid over it from `first` on.
fn splice(old: &[KeyRun], mut start: u32, first: u32, change: KeyRun, runs: &mut Vec<KeyRun>) {
    for run in old {
        if start < first {
            push_run(runs, run.last.min(first - 1), run.value);
        }
        if (start..=run.last).contains(&change.last) {
            push_run(runs, change.last, change.value);
        }
        if run.last > change.last {
            push_run(runs, run.last, run.value);
        }
        start = run.last.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_follows_a_plain_array_up_three_levels_and_back_to_nothing() {
        const KEYS: u32 = 40_000;
        let mut forest = Forest::new();
        let mut tree = 0;
        let mut array = vec![0; KEYS as usize];
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..30_000 {
            let first = random.u32(..KEYS);
            let last = (first + random.u32(..if round % 500 == 0 { 300 } else { 2 })).min(KEYS - 1);
            let value = random.u32(..9);
            tree = forest.assign(tree, first, last, value);
            array[first as usize..=last as usize].fill(value);
        }
        let spine = std::iter::successors(Some(tree), |&link| {
            (link & INNER != 0).then(|| forest.node(link).0[15])
        });
        assert!(spine.count() > 3);
        assert!((0..KEYS).map(|key| forest.run_at(tree, key).value).eq(array));
        assert_eq!(forest.assign(tree, 0, u32::MAX, 5), 5);
        assert!(forest.is_empty());
    }
}
