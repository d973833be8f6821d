//! Building the trees from spans, and repainting them.
//!
//! A *cell* is the addresses that share some first bits. One with a single answer has that as its
//! word, always, and any other a link to a range tree.

use super::leaf::{KeyRange, push_range};
use super::tree::{PrefixTree, network};
use super::{NETWORK_BITS, TREE_BITS, Trees};
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::Portable;
use crate::lookup::native::range_tree::{Forest, push_run};
use crate::lookup::native::spans::Span;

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

/// Walks `first..=last` in cells of this length, and reports each stretch of them with its word.
/// Consumes the spans that it passes.
fn divide(
    forest: &mut Forest,
    spans: &mut &[Span<u128>],
    (mut first, last): (u128, u128),
    length: u32,
    report: &mut dyn FnMut(u128, u128, u32),
) {
    loop {
        *spans = &spans[spans.iter().take_while(|span| span.last < first).count()..];
        let cell @ (_, cell_end) = bounds(first, length);
        let (end, word) = match cut(first, spans[0].last.min(last), length).next() {
            Some((_, end, true)) => (end, spans[0].hop),
            _ => {
                let mut runs = Vec::new();
                divide(forest, spans, cell, length + TREE_BITS, &mut |_, last, word| {
                    push_run(&mut runs, last.window(length), word);
                });
                (cell_end, forest.build_tree(&runs))
            }
        };
        report(first, end, word);
        if end == last {
            return;
        }
        first = end + 1;
    }
}

impl Trees {
    pub(super) fn build(mut spans: &[Span<u128>]) -> Self {
        let (mut forest, mut ranges) = (Forest::new(), Vec::new());
        divide(&mut forest, &mut spans, (0, u128::MAX), NETWORK_BITS, &mut |first, _, word| {
            push_range(&mut ranges, KeyRange { first: network(first), word });
        });
        Self { networks: PrefixTree::build(&ranges), forest }
    }

    /// Whole cells in the span had one answer, so no link is overwritten.
    pub(super) fn paint(&mut self, span: Span<u128>) {
        for (first, last, whole) in cut(span.first, span.last, NETWORK_BITS) {
            let mut word = span.hop;
            if !whole {
                let below = self.networks.word_at(Portable, network(first));
                word = self.paint_tree(below, NETWORK_BITS, Span { first, last, ..span });
                if word == below {
                    continue;
                }
            }
            self.networks.assign(network(first), network(last), word);
        }
    }

    /// Paints part of a cell of this length, and returns the cell's new word.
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
            tree = self.forest.assign(tree, first.window(length), last.window(length), word);
        }
        tree
    }
}
