//! IPv6 as a search among ranges: a direct table on the first 20 bits, then a range tree on each
//! further 32 that routes tell apart. Routes to /52 need one tree, and one miss past the cache.

use super::range_tree::{Forest, is_link, push_run};
use super::spans::{Shadow, Span};
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{HugeVec, Isa, Simd, with_isa};
use crate::error::Result;
use crate::lookup::{Burst, MISS, StageInfo, State, Step, Table};
use crate::rib::RouteMap;

const TOP_BITS: u32 = 20;
const TREE_BITS: u32 = 32;

pub(in crate::lookup) struct NativeIpv6 {
    shadow: Shadow<u128>,
    table: Tiers,
    simd: Simd,
}

struct Tiers {
    /// For each /20, its answer or its tree. A tree's value is an answer or the next tree.
    top: HugeVec<u32>,
    forest: Forest,
}

fn top_index(address: u128) -> usize {
    (address >> (128 - TOP_BITS)) as usize
}

/// The last key of a tree at bit `start` that `last` reaches. The final tree has only 12 bits, at
/// the top of its keys.
fn last_key(last: u128, start: u32) -> u32 {
    last.window(start) | u32::host_mask(128 - start)
}

/// The addresses that share their first `length` bits with `address`.
fn cell(address: u128, length: u32) -> (u128, u128) {
    let prefix = IpPrefix::new(address, length);
    (prefix.first(), prefix.last())
}

/// Cuts `first..=last` at the boundaries of cells of this length: yields stretches of whole cells
/// (marked true) and the parts of single cells at either end.
fn cut(first: u128, last: u128, length: u32) -> impl Iterator<Item = (u128, u128, bool)> {
    let mut next = Some(first);
    std::iter::from_fn(move || {
        let first = next?;
        let (start, end) = cell(first, length);
        let piece = match cell(last, length) {
            _ if start < first || last < end => (first, end.min(last), false),
            (last_start, last_end) if last < last_end => (first, last_start - 1, true),
            _ => (first, last, true),
        };
        next = (piece.1 < last).then(|| piece.1 + 1);
        Some(piece)
    })
}

impl NativeIpv6 {
    pub fn build(routes: &RouteMap<u128>, simd: Simd) -> Self {
        let shadow = Shadow::new(routes);
        let mut table = Tiers { top: HugeVec::zeroed(1 << TOP_BITS), forest: Forest::new() };
        let Tiers { top, forest } = &mut table;
        for_each_stretch(
            forest,
            &mut &shadow.spans()[..],
            (0, u128::MAX),
            TOP_BITS,
            &mut |first, last, word| {
                if word != MISS {
                    top[top_index(first)..=top_index(last)].fill(word);
                }
            },
        );
        Self { shadow, table, simd }
    }
}

/// Walks `first..=last` in cells of this length, and reports each stretch of them with its word:
/// an answer, or a new tree for a cell that has several. Consumes the spans that it passes.
fn for_each_stretch(
    forest: &mut Forest,
    spans: &mut &[Span<u128>],
    (mut first, last): (u128, u128),
    length: u32,
    report: &mut dyn FnMut(u128, u128, u32),
) {
    loop {
        *spans = &spans[spans.iter().take_while(|span| span.last < first).count()..];
        let (end, word) = match cut(first, spans[0].last.min(last), length).next() {
            Some((_, end, true)) => (end, spans[0].hop),
            _ => {
                let (cell, mut runs) = (cell(first, length), Vec::new());
                for_each_stretch(forest, spans, cell, length + TREE_BITS, &mut |_, last, word| {
                    push_run(&mut runs, last_key(last, length), word);
                });
                (cell.1, forest.plant(&runs))
            }
        };
        report(first, end, word);
        if end == last {
            return;
        }
        first = end + 1;
    }
}

impl Tiers {
    fn paint(&mut self, span: Span<u128>) {
        for (first, last, whole) in cut(span.first, span.last, TOP_BITS) {
            let index = top_index(first);
            if whole {
                self.top[index..=top_index(last)].fill(span.hop);
            } else {
                self.top[index] =
                    self.paint_tree(self.top[index], TOP_BITS, Span { first, last, ..span });
            }
        }
    }

    /// Paints within the tree that starts at bit `start`, and returns its new word. Whole cells in
    /// the span had one answer, so no tree under them is lost.
    fn paint_tree(&mut self, mut tree: u32, start: u32, span: Span<u128>) -> u32 {
        for (first, last, whole) in cut(span.first, span.last, start + TREE_BITS) {
            let mut word = span.hop;
            if !whole {
                let below = self.forest.run_at(tree, first.window(start)).value;
                word = self.paint_tree(below, start + TREE_BITS, Span { first, last, ..span });
                if word == below {
                    continue;
                }
            }
            tree = self.forest.assign(tree, first.window(start), last_key(last, start), word);
        }
        tree
    }

    /// Gives each key its first tree, and in `windows` the bits that it searches by.
    fn read_top(&self, keys: &[u128], windows: &mut [u32], words: &mut [u32]) {
        let top = &self.top[..1 << TOP_BITS];
        for ((word, window), &key) in words.iter_mut().zip(windows).zip(keys) {
            (*word, *window) = (top[top_index(key)], key.window(TOP_BITS));
        }
    }

    #[inline(always)]
    fn search_trees(&self, isa: impl Isa, keys: &[u128], windows: &mut [u32], words: &mut [u32]) {
        let mut start = TOP_BITS;
        loop {
            self.forest.resolve(isa, windows, words);
            start += TREE_BITS;
            if start >= 128 || !is_link(words.iter().fold(0, |all, word| all | word)) {
                return;
            }
            windows.iter_mut().zip(keys).for_each(|(window, key)| *window = key.window(start));
        }
    }
}

impl Table<u128> for NativeIpv6 {
    fn insert(&mut self, prefix: &IpPrefix<u128>, hop: u32) -> Result<()> {
        self.shadow.update(*prefix, hop, |span| self.table.paint(span));
        Ok(())
    }

    fn remove(&mut self, prefix: &IpPrefix<u128>) {
        self.shadow.update(*prefix, MISS, |span| self.table.paint(span));
    }

    fn depth(&self) -> usize {
        2
    }

    fn registers(&self) -> usize {
        1
    }

    fn stage(&self, stage: usize, Burst { keys, registers, hops }: Burst<'_, u128>) {
        match stage {
            0 => self.table.read_top(keys, registers, hops),
            _ => with_isa!(self.simd, |isa| self.table.search_trees(isa, keys, registers, hops)),
        }
    }

    fn lookup(&self, key: u128) -> u32 {
        with_isa!(self.simd, |isa| {
            let (mut word, mut start) = (self.table.top[top_index(key)], TOP_BITS);
            while is_link(word) {
                word = self.table.forest.value_at(isa, word, key.window(start));
                start += TREE_BITS;
            }
            word
        })
    }

    fn stages(&self) -> Vec<StageInfo> {
        vec![
            StageInfo::new("direct table", self.table.top.bytes()),
            StageInfo::new("range trees", self.table.forest.bytes()),
        ]
    }

    fn narrate(&self, stage: usize, key: u128, before: &State, after: &State) -> Vec<Step> {
        let index = Some(top_index(key) as u32);
        match stage {
            0 if is_link(after.hop) => {
                vec![Step::new("direct table", index, "a tree", "search it")]
            }
            0 => vec![Step::answer("direct table", index, after.hop)],
            _ => is_link(before.hop)
                .then(|| Step::answer("range trees", None, after.hop))
                .into_iter()
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_every_route_frees_every_node() {
        let mut table = NativeIpv6::build(&RouteMap::<u128>::new(), Simd::SCALAR);
        let mut random = fastrand::Rng::with_seed(2);
        let sparse =
            |random: &mut fastrand::Rng| random.u128(..) & random.u128(..) & random.u128(..);
        let mut prefixes: Vec<_> = (0..5000)
            .map(|_| IpPrefix::new(sparse(&mut random) >> 16, random.u32(12..=128)))
            .collect();
        prefixes.iter().for_each(|prefix| table.insert(prefix, random.u32(1..4)).unwrap());
        random.shuffle(&mut prefixes);
        prefixes.iter().for_each(|prefix| table.remove(prefix));
        assert!(table.table.forest.is_empty() && table.table.top.iter().all(|&word| word == MISS));
    }
}
