//! Building cells from spans, and repainting them.
//!
//! A cell with one answer has that as its word, always. A table stays one until then.

use super::{Cells, TABLE, TIERS, TOP_BITS, TREE_BITS, Tier, is_table, map_index, top_index};
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::HugeVec;
use crate::lookup::MISS;
use crate::lookup::native::range_tree::{Forest, is_link, push_run};
use crate::lookup::native::run_map::{CELLS, Map};
use crate::lookup::native::spans::Span;
use crate::lookup::slab::Slab;

/// A table of the first tier takes a kilobyte. Up to this many /20s get one however few routes they
/// have, which is several times what the Internet needs.
const MAX_SPARSE_TABLES: usize = 4096;
/// After those, a /20 gets one only if it has more spans than this. Scattered routes stay in trees.
const FEW_SPANS: usize = 32;
const MAPS_PER_LINE: usize = 8;

impl Tier {
    fn at(length: u32) -> Option<Self> {
        TIERS.into_iter().find(|tier| tier.from == length)
    }

    fn maps(self) -> usize {
        (1 << (self.to - self.from)) / CELLS
    }

    /// Networks are numbered from the bottom. A spare line after each wide table keeps their first
    /// lines from crowding into a few cache sets.
    fn block(self) -> usize {
        self.maps() + if self.is_wide() { MAPS_PER_LINE } else { 0 }
    }

    fn number_of(self, address: u128) -> u32 {
        self.number(address.window(TOP_BITS))
    }
}

/// The last key of a tree at bit `start` that `last` reaches. Near the end of the address a tree
/// has fewer than 32 bits, at the top of its keys.
fn last_key(last: u128, start: u32) -> u32 {
    last.window(start) | u32::host_mask(128 - start)
}

/// The addresses that share their first `length` bits with `address`.
fn bounds(address: u128, length: u32) -> (u128, u128) {
    let prefix = IpPrefix::new(address, length);
    (prefix.first(), prefix.last())
}

/// Cuts `first..=last` at the boundaries of cells of this length: yields stretches of whole cells
/// (marked true) and the parts of single cells at either end.
fn cut(first: u128, last: u128, length: u32) -> impl Iterator<Item = (u128, u128, bool)> {
    let mut next = Some(first);
    std::iter::from_fn(move || {
        let first = next?;
        let (start, end) = bounds(first, length);
        let piece @ (_, reached, _) = match bounds(last, length) {
            _ if start < first || last < end => (first, end.min(last), false),
            (last_start, last_end) if last < last_end => (first, last_start - 1, true),
            _ => (first, last, true),
        };
        next = (reached < last).then(|| reached + 1);
        Some(piece)
    })
}

impl Cells {
    pub(super) fn build(mut spans: &[Span<u128>]) -> Self {
        let top = HugeVec::zeroed(1 << TOP_BITS);
        let (maps, leaves) = (Slab::new(MAPS_PER_LINE), Slab::new(1));
        let mut cells = Self { top, maps, leaves, forest: Forest::new(), wide_tables: 0 };
        cells.divide(&mut spans, (0, u128::MAX), TOP_BITS, &mut |cells, first, last, word| {
            if word != MISS {
                cells.top[top_index(first)..=top_index(last)].fill(word);
            }
        });
        cells
    }

    /// Walks `first..=last` in cells of this length, and reports each stretch of them with its
    /// word, which is a new link for a cell with several answers. Consumes the spans that it passes.
    fn divide(
        &mut self,
        spans: &mut &[Span<u128>],
        (mut first, last): (u128, u128),
        length: u32,
        report: &mut dyn FnMut(&mut Self, u128, u128, u32),
    ) {
        loop {
            *spans = &spans[spans.iter().take_while(|span| span.last < first).count()..];
            let cell @ (_, cell_end) = bounds(first, length);
            let (end, word) = match cut(first, spans[0].last.min(last), length).next() {
                Some((_, end, true)) => (end, spans[0].hop),
                _ => (cell_end, self.link(spans, cell, length)),
            };
            report(self, first, end, word);
            if end == last {
                return;
            }
            first = end + 1;
        }
    }

    /// Makes a table or a tree for a cell, whose first span is the first of `spans`.
    fn link(&mut self, spans: &mut &[Span<u128>], cell: (u128, u128), length: u32) -> u32 {
        let (_, cell_end) = cell;
        let crowded = spans.get(FEW_SPANS).is_some_and(|span| span.first <= cell_end);
        if let Some(tier) = Tier::at(length).filter(|&tier| crowded || self.can_afford(tier)) {
            let link = self.new_table(tier, MISS);
            let mut words = [MISS; CELLS];
            self.divide(spans, cell, tier.to, &mut |cells, first, last, word| {
                for n in tier.number_of(first)..=tier.number_of(last) {
                    words[n as usize % CELLS] = word;
                    if n as usize % CELLS == CELLS - 1 {
                        cells.store(map_index(link, n) as usize, &words);
                    }
                }
            });
            return link;
        }
        let mut runs = Vec::new();
        self.divide(spans, cell, length + TREE_BITS, &mut |_, _, last, word| {
            push_run(&mut runs, last_key(last, length), word);
        });
        self.forest.build_tree(&runs)
    }

    fn can_afford(&self, tier: Tier) -> bool {
        !tier.is_wide() || self.wide_tables < MAX_SPARSE_TABLES
    }

    fn new_table(&mut self, tier: Tier, word: u32) -> u32 {
        let start = self.maps.take(tier.block());
        self.maps[start as usize..][..tier.maps()].fill(Map::uniform(word));
        self.wide_tables += usize::from(tier.is_wide());
        TABLE | start
    }

    fn store(&mut self, map: usize, words: &[u32; CELLS]) {
        self.maps[map].set(words, &mut self.leaves);
    }

    /// Gives the cells of a table from `first` to `last` this word.
    fn set(&mut self, link: u32, mut first: u32, last: u32, word: u32) {
        while first <= last {
            let map = map_index(link, first) as usize;
            let end = last.min(first | (CELLS as u32 - 1));
            let mut words = self.maps[map].cells(&self.leaves);
            words[first as usize % CELLS..=end as usize % CELLS].fill(word);
            self.store(map, &words);
            first = end + 1;
        }
    }

    /// Whole cells in the span had one answer, so no link is overwritten.
    pub(super) fn paint(&mut self, span: Span<u128>) {
        for (first, last, whole) in cut(span.first, span.last, TOP_BITS) {
            let index = top_index(first);
            if whole {
                self.top[index..=top_index(last)].fill(span.hop);
            } else {
                self.top[index] =
                    self.paint_cell(self.top[index], TOP_BITS, Span { first, last, ..span });
            }
        }
    }

    /// Paints part of a cell of this length, and returns the cell's new word.
    fn paint_cell(&mut self, word: u32, length: u32, span: Span<u128>) -> u32 {
        let Some(tier) = Tier::at(length) else { return self.paint_tree(word, length, span) };
        if is_table(word) {
            return self.paint_table(word, tier, span);
        }
        if !is_link(word) && self.can_afford(tier) {
            let link = self.new_table(tier, word);
            return self.paint_table(link, tier, span);
        }
        let tree = self.paint_tree(word, length, span);
        if !self.forest.has_more_runs(tree, FEW_SPANS) {
            return tree;
        }
        let cell = bounds(span.first, length);
        let mut spans = Vec::new();
        self.free_tree(tree, cell, length, &mut spans);
        self.link(&mut &spans[..], cell, length)
    }

    fn paint_table(&mut self, link: u32, tier: Tier, span: Span<u128>) -> u32 {
        for (first, last, whole) in cut(span.first, span.last, tier.to) {
            let mut word = span.hop;
            if !whole {
                let below = self.word(link, tier.number_of(first));
                word = self.paint_cell(below, tier.to, Span { first, last, ..span });
                if word == below {
                    continue;
                }
            }
            self.set(link, tier.number_of(first), tier.number_of(last), word);
        }
        let is_painted = |map: &Map| *map == Map::uniform(span.hop);
        let maps = &self.maps[map_index(link, 0) as usize..][..tier.maps()];
        if !is_painted(&maps[tier.number_of(span.first) as usize / CELLS])
            || !maps.iter().all(is_painted)
        {
            return link;
        }
        self.maps.give_back(link ^ TABLE, tier.block());
        self.wide_tables -= usize::from(tier.is_wide());
        span.hop
    }

    fn paint_tree(&mut self, mut tree: u32, length: u32, span: Span<u128>) -> u32 {
        for (first, last, whole) in cut(span.first, span.last, length + TREE_BITS) {
            let mut word = span.hop;
            if !whole {
                let below = self.forest.run_at(tree, first.window(length)).value;
                word = self.paint_tree(below, length + TREE_BITS, Span { first, last, ..span });
                if word == below {
                    continue;
                }
            }
            tree = self.forest.assign(tree, first.window(length), last_key(last, length), word);
        }
        tree
    }

    /// Frees the trees under `word`, which serves `first..=last`, and appends their spans.
    fn free_tree(
        &mut self,
        word: u32,
        (mut first, last): (u128, u128),
        length: u32,
        spans: &mut Vec<Span<u128>>,
    ) {
        if !is_link(word) {
            match spans.last_mut() {
                Some(previous) if previous.hop == word => previous.last = last,
                _ => spans.push(Span { first, last, hop: word }),
            }
            return;
        }
        let base = first;
        for run in self.forest.free_tree(word) {
            let (_, end) = bounds(base | run.last.left_aligned() >> length, length + TREE_BITS);
            self.free_tree(run.value, (first, end), length + TREE_BITS, spans);
            first = end.wrapping_add(1);
        }
    }
}
