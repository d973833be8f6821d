//! IPv4 in two reads: a 2^24-entry table, run-length compressed so that it stays cached.
//!
//! The directory has a [map](super::run_map) of the /24s in each /19.
//! A /24 whose answer is not one leaf's number (it has longer routes, or too large a next hop)
//! has the leaf `ESCAPE` and its answers in a range tree.
//!
//! ```text
//!  key:        | 19 bits          | 5 bits | 8 bits |
//!                   |                 |
//!  directory:  { ends: 32 bits, start }
//!                   |                 v
//!  leaves:     start + (the bits of `ends` below this cell)  -->  the answer, or ESCAPE
//! ```
//!
//! Leaves have 8 or 16 bits, and 32 in a table in which each route has its own answer.

use super::range_tree::{Forest, push_run};
use super::run_map::{CELLS, Map};
use super::spans::{Shadow, Span};
use crate::addr::IpPrefix;
use crate::cpu::{BATCH, HugeVec, Isa, LANES, Simd, Words, prefetch_each, read_line, with_isa};
use crate::error::Result;
use crate::lookup::key_mask::{CHUNK, KeyMask};
use crate::lookup::slab::Slab;
use crate::lookup::{KeyBurst, MISS, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use crate::rib::RouteMap;

const CELL_BITS: u32 = 8;
const CELL_MASK: u32 = (1 << CELL_BITS) - 1;
const WORD_SHIFT: u32 = CELL_BITS + CELLS.ilog2();
const WORDS: usize = 1 << (32 - WORD_SHIFT);
pub(in crate::lookup) const WIDE_ESCAPE: u32 = 1 << 29;
/// More leaves than this mostly miss the caches, and are worth a prefetch each. The Internet needs a million.
const CACHED_LEAVES: usize = 3 << 20;

pub(in crate::lookup) trait Leaf:
    bytemuck::Pod + Eq + Into<u32> + TryFrom<u32> + Send + Sync
{
    const ESCAPE: Self;
    /// Leaf `n` is `n` for the first so many, and a /19 with one answer points there if it can.
    const NUMBERED: usize;
    const IS_WIDE: bool = Self::NUMBERED == 1;

    fn of(hop: u32) -> Self {
        Self::try_from(hop).unwrap_or(Self::ESCAPE)
    }
}

impl Leaf for u8 {
    const ESCAPE: Self = u8::MAX;
    /// As for `u16`, so that the leaves keep their places when they are widened.
    const NUMBERED: usize = u16::NUMBERED;
}

impl Leaf for u16 {
    const ESCAPE: Self = u16::MAX;
    const NUMBERED: usize = 1 << 16;
}

impl Leaf for u32 {
    const ESCAPE: Self = WIDE_ESCAPE;
    const NUMBERED: usize = 1;
}

pub(in crate::lookup) struct NativeIpv4<L> {
    shadow: Shadow<u32>,
    table: Compressed<L>,
    simd: Simd,
}

struct Compressed<L> {
    directory: HugeVec<Map>,
    leaves: Slab<L>,
    forest: Forest,
    /// The answers in escaped /24s, and `MISS` elsewhere.
    escapes: u32,
}

impl<L: Leaf> NativeIpv4<L> {
    pub fn build(routes: &RouteMap<u32>, simd: Simd) -> Self {
        let shadow = Shadow::new(routes);
        let table = Compressed::build(&shadow.spans());
        Self { shadow, table, simd }
    }
}

impl NativeIpv4<u8> {
    /// Moves the table into one with leaves of 16 bits, in a pass over its arrays. This one is left
    /// with no memory, and must be dropped.
    pub fn take_widened(&mut self) -> NativeIpv4<u16> {
        let widen = |leaf: u8| if leaf == u8::ESCAPE { u16::ESCAPE } else { leaf.into() };
        let mut leaves = self.table.leaves.map(widen);
        leaves[..u16::NUMBERED].iter_mut().zip(0..).for_each(|(leaf, n)| *leaf = u16::of(n));
        let mut directory = std::mem::replace(&mut self.table.directory, HugeVec::zeroed(0));
        for map in directory.iter_mut().filter(|map| **map == Map::uniform(u8::ESCAPE.into())) {
            *map = Map::uniform(u16::ESCAPE.into());
        }
        let forest = std::mem::replace(&mut self.table.forest, Forest::new());
        NativeIpv4 {
            shadow: std::mem::replace(&mut self.shadow, Shadow::new(&RouteMap::<u32>::new())),
            table: Compressed { directory, leaves, forest, escapes: self.table.escapes },
            simd: self.simd,
        }
    }
}

/// Whether a route has leaves of its own.
pub(super) fn fills_a_cell(prefix: &IpPrefix<u32>) -> bool {
    prefix.length() <= u32::BITS - CELL_BITS
}

impl<L: Leaf> Compressed<L> {
    fn build(spans: &[Span<u32>]) -> Self {
        let mut table = Self {
            directory: HugeVec::zeroed(WORDS),
            leaves: Slab::new(L::NUMBERED),
            forest: Forest::new(),
            escapes: MISS,
        };
        table.leaves.iter_mut().zip(0..).for_each(|(leaf, n)| *leaf = L::of(n));
        let mut escapes = Vec::new();
        for span in spans {
            let mut parts = SpanParts::of(*span);
            if L::of(span.hop) == L::ESCAPE {
                parts = SpanParts { head: Some(*span), ..SpanParts::default() };
            }
            for (part, escaped) in [(parts.head, true), (parts.whole, false), (parts.tail, true)] {
                let Some(Span { last, hop, .. }) = part else { continue };
                push_run(&mut escapes, last, if escaped { hop } else { MISS });
            }
        }
        table.escapes = table.forest.build_tree(&escapes);

        let mut spans = spans;
        let mut word = 0;
        while word < WORDS {
            let start = (word as u32) << WORD_SHIFT;
            spans = &spans[spans.iter().take_while(|span| span.last < start).count()..];
            let covered = (spans[0].last as usize + 1) >> WORD_SHIFT;
            if covered > word {
                if spans[0].hop != MISS {
                    table.directory[word..covered].fill(Map::uniform(L::of(spans[0].hop).into()));
                }
                word = covered;
                continue;
            }
            let cells = std::array::from_fn(|n| {
                let first = start | (n as u32) << CELL_BITS;
                spans = &spans[spans.iter().take_while(|span| span.last < first).count()..];
                if spans[0].last >= first | CELL_MASK { L::of(spans[0].hop) } else { L::ESCAPE }
            });
            table.directory[word].set(&cells, &mut table.leaves);
            word += 1;
        }
        table
    }

    #[inline(always)]
    fn leaf(&self, key: u32) -> L {
        match self.directory[(key >> WORD_SHIFT) as usize] {
            map if L::IS_WIDE && map.is_uniform() => L::of(map.start),
            map => self.leaves[map.leaf_index(key >> CELL_BITS) as usize],
        }
    }

    fn set_leaves(&mut self, first: u32, last: u32, leaf: L) {
        for word in first >> WORD_SHIFT..=last >> WORD_SHIFT {
            let start = word << WORD_SHIFT;
            let from = (first.saturating_sub(start) >> CELL_BITS) as usize;
            let to = (((last - start) >> CELL_BITS) as usize).min(CELLS - 1);
            let mut cells = self.directory[word as usize].cells(&self.leaves);
            cells[from..=to].fill(leaf);
            self.directory[word as usize].set(&cells, &mut self.leaves);
        }
    }

    fn set_escapes(&mut self, first: u32, last: u32, hop: u32) {
        self.escapes = self.forest.assign(self.escapes, first, last, hop);
    }

    /// Gives whole /24s, which all had one answer, another.
    fn paint_whole(&mut self, Span { first, last, hop }: Span<u32>) {
        let leaf = L::of(hop);
        if leaf == L::ESCAPE || self.leaf(first) == L::ESCAPE {
            self.set_escapes(first, last, if leaf == L::ESCAPE { hop } else { MISS });
        }
        self.set_leaves(first, last, leaf);
    }

    /// Changes the answer in part of one /24.
    fn paint_part(&mut self, part: Span<u32>) {
        let first = part.first & !CELL_MASK;
        let last = part.first | CELL_MASK;
        let leaf = self.leaf(first);
        if leaf != L::ESCAPE {
            self.set_escapes(first, last, leaf.into());
            self.set_leaves(first, last, L::ESCAPE);
        }
        self.set_escapes(part.first, part.last, part.hop);
        let mut run = self.forest.run_at(self.escapes, first);
        while run.value == part.hop && run.last < last {
            run = self.forest.run_at(self.escapes, run.last + 1);
        }
        if run.value == part.hop {
            self.paint_whole(Span { first, last, hop: part.hop });
        }
    }

    fn paint(&mut self, span: Span<u32>) {
        let SpanParts { head, whole, tail } = SpanParts::of(span);
        whole.into_iter().for_each(|whole| self.paint_whole(whole));
        head.into_iter().chain(tail).for_each(|part| self.paint_part(part));
    }

    /// The reads stand in a loop of their own, so that the CPU has as many in flight as it can.
    /// It is kept out of the vector code, where it would become gathers, which are slower.
    #[inline(never)]
    fn read_directory(&self, keys: &[u32], words: &mut [Map]) {
        let directory = &self.directory[..WORDS];
        for (word, key) in words.iter_mut().zip(keys) {
            *word = directory[(key >> WORD_SHIFT) as usize];
        }
    }

    /// Works out where the leaves are a little ahead of reading them, so that the two overlap.
    #[inline(always)]
    fn read_leaves<const PREFETCH: bool>(
        &self,
        isa: impl Isa,
        keys: &[u32],
        maps: &[Map],
        hops: &mut [u32],
    ) {
        let lines_ahead = if PREFETCH { 16 } else { 2 };
        let leaves = &*self.leaves;
        let (lines, rest) = hops.as_chunks_mut::<LANES>();
        let key_lines = &keys.as_chunks().0[..lines.len()];
        let map_lines = &maps.as_chunks().0[..lines.len()];
        for n in 0..lines.len() + lines_ahead {
            // Sixteen keys count the ends below their cells, which gives the indices of their leaves.
            if n < lines.len() {
                let cells = isa.words(key_lines[n]) >> isa.splat(CELL_BITS);
                let mut indices = Map::leaf_indices(isa, &map_lines[n], cells);
                if L::IS_WIDE {
                    indices =
                        Map::uniform_values(isa, &map_lines[n]).0.select(isa.splat(0), indices);
                }
                lines[n] = indices.to_array();
                if PREFETCH {
                    prefetch_each(leaves, &lines[n]);
                }
            }
            if let Some(line) = lines.get_mut(n.wrapping_sub(lines_ahead)) {
                read_line(isa, leaves, line);
            }
        }
        if L::IS_WIDE {
            // A /19 with one answer has it in its map, in place of the leaf 0 that it has read.
            for (line, maps) in lines.iter_mut().zip(map_lines) {
                let (is_uniform, values) = Map::uniform_values(isa, maps);
                *line = is_uniform.select(values, isa.words(*line)).to_array();
            }
        }
        for (hop, &key) in rest.iter_mut().rev().zip(keys.iter().rev()) {
            *hop = self.leaf(key).into();
        }
    }

    /// Takes up to `BATCH` keys. Those that escape are few, and go down the tree together.
    #[inline(always)]
    fn search_escapes(&self, isa: impl Isa, keys: &[u32], hops: &mut [u32]) {
        let mut escaped = [KeyMask(0); BATCH / CHUNK];
        // This marks the keys whose leaf says that the answer is in the tree.
        for (escaped, hops) in escaped.iter_mut().zip(hops.chunks(CHUNK)) {
            *escaped = KeyMask::matching(isa, hops, u32::MAX, L::ESCAPE.into());
        }
        if escaped.iter().all(|escaped| escaped.is_empty()) {
            return;
        }
        let mut positions = [0u16; BATCH];
        let mut escaped_keys = [0; BATCH];
        let mut count = 0;
        for (first, escaped) in (0..).step_by(CHUNK).zip(escaped) {
            for n in escaped {
                (positions[count], escaped_keys[count]) = ((first + n) as u16, keys[first + n]);
                count += 1;
            }
        }
        let words = &mut [self.escapes; BATCH][..count];
        self.forest.resolve_in_one_tree(isa, &escaped_keys, words);
        positions.iter().zip(words).for_each(|(&n, hop)| hops[usize::from(n)] = *hop);
    }
}

/// A span cut at /24 boundaries: the /24s that it fills, and what sticks out at each end.
#[derive(Default)]
struct SpanParts {
    head: Option<Span<u32>>,
    whole: Option<Span<u32>>,
    tail: Option<Span<u32>>,
}

impl SpanParts {
    fn of(span: Span<u32>) -> Self {
        let start = u64::from(span.first);
        let end = u64::from(span.last) + 1;
        let whole_start = start.next_multiple_of(1 << CELL_BITS).min(end);
        let whole_end = (end >> CELL_BITS << CELL_BITS).max(whole_start);
        let part = |start: u64, end: u64| {
            (start < end).then(|| Span { first: start as u32, last: (end - 1) as u32, ..span })
        };
        Self {
            head: part(start, whole_start),
            whole: part(whole_start, whole_end),
            tail: part(whole_end, end),
        }
    }
}

impl<L: Leaf> Table<u32> for NativeIpv4<L> {
    fn set(&mut self, prefix: &IpPrefix<u32>, hop: u32) -> Result<()> {
        self.shadow.update(*prefix, hop, |span| self.table.paint(span));
        Ok(())
    }

    fn depth(&self) -> usize {
        2
    }

    fn registers(&self) -> usize {
        2
    }

    fn stage(&self, stage: usize, KeyBurst { keys, registers, hops }: KeyBurst<'_, u32>) {
        let maps = bytemuck::cast_slice_mut(registers);
        if stage == 0 {
            return self.table.read_directory(keys, maps);
        }
        with_isa!(self.simd, |isa| {
            match self.table.leaves.len() > CACHED_LEAVES {
                true => self.table.read_leaves::<true>(isa, keys, maps, hops),
                false => self.table.read_leaves::<false>(isa, keys, maps, hops),
            }
            if self.table.escapes != MISS {
                for (keys, hops) in keys.chunks(BATCH).zip(hops.chunks_mut(BATCH)) {
                    self.table.search_escapes(isa, keys, hops);
                }
            }
        });
    }

    #[cfg(feature = "cli")]
    fn prefetch(&self, keys: &[u32; LANES]) {
        let directory = &*self.table.directory;
        keys.iter().for_each(|key| crate::cpu::prefetch(directory, (key >> WORD_SHIFT) as usize));
    }

    fn lookup(&self, key: u32) -> u32 {
        with_isa!(self.simd, |isa| match self.table.leaf(key) {
            leaf if leaf == L::ESCAPE => self.table.forest.value_at(isa, self.table.escapes, key),
            leaf => leaf.into(),
        })
    }

    fn stages(&self) -> Vec<StageInfo> {
        let Compressed { directory, leaves, forest, .. } = &self.table;
        vec![
            StageInfo::new("directory", directory.bytes()),
            StageInfo::new("leaves", leaves.bytes() + forest.bytes()),
        ]
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: u32, _before: &State, after: &State) -> Vec<Step> {
        let word = self.table.directory[(key >> WORD_SHIFT) as usize];
        let leaf = word.leaf_index(key >> CELL_BITS);
        if stage == 0 {
            let entry = format!("changes {:08x}, leaves from {}", word.ends, word.start);
            let decision = format!("leaf {leaf}");
            return vec![Step::new("directory", Some(key >> WORD_SHIFT), entry, decision)];
        }
        match self.table.leaf(key) {
            value if value == L::ESCAPE => vec![
                Step::new("leaves", Some(leaf), "escape", "search the range tree"),
                Step::answer("range tree", None, after.hop),
            ],
            _ => vec![Step::answer("leaves", Some(leaf), after.hop)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_every_route_frees_every_leaf_and_node() {
        let mut table = NativeIpv4::<u16>::build(&RouteMap::<u32>::new(), Simd::SCALAR);
        let hosts = (0..100_000).map(|n| (IpPrefix::new(n << 10 | 7, 32), n + 1));
        let mut sizes = Vec::new();
        for _ in 0..2 {
            hosts.clone().for_each(|(prefix, hop)| table.set(&prefix, hop).unwrap());
            sizes.push(table.stages()[1].bytes);
            hosts.clone().for_each(|(prefix, _)| table.set(&prefix, MISS).unwrap());
            assert!(table.table.leaves.in_use() == 0 && table.table.forest.is_empty());
        }
        assert!(sizes[1] < sizes[0] + sizes[0] / 100, "freed blocks are reused: {sizes:?}");
    }
}
