//! IPv6 as tiers of compressed tables down to /48, and range trees beyond.
//!
//! A *cell* is the addresses that share some first bits, and its *word* is its one answer or a
//! link. The top table has a word for each /20. A /20 links to a table of /32s, those to tables of
//! /40s, and those to tables of /48s; such a table is a row of [maps](super::run_map). A /48, or a
//! /20 that is not worth a table, links to a tree on its next 32 bits, whose values are words again.
//!
//! Seven reads of small tables that stay cached are faster in a full burst than fewer of larger ones.
//!
//! ```text
//!  bit 0          20          32          40          48          80
//!      | top table | map, leaf | map, leaf | map, leaf | range tree | ...
//!            word --> word ------> word ------> word ---> word
//! ```

mod update;

use std::hint::select_unpredictable;

use super::FEW_KEYS;
use super::range_tree::{Forest, NODE, is_link};
use super::run_map::{CELLS, Map};
use super::spans::Shadow;
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{BATCH, HugeVec, Isa, Simd, prefetch_each, read_in_place, read_into, with_isa};
use crate::error::Result;
use crate::lookup::key_mask::{CHUNK, KeyMask};
use crate::lookup::slab::Slab;
use crate::lookup::{KeyBurst, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use crate::rib::RouteMap;

const TOP_BITS: u32 = 20;
const TREE_BITS: u32 = 32;
/// A link to a table is this and where its maps start, which is less than `NODE`.
const TABLE: u32 = 1 << 31;

/// The tables that cut cells of one length into cells of another.
#[derive(Clone, Copy)]
struct Tier {
    from: u32,
    to: u32,
}

const TIERS: [Tier; 3] =
    [Tier { from: TOP_BITS, to: 32 }, Tier { from: 32, to: 40 }, Tier { from: 40, to: 48 }];

impl Tier {
    fn is_wide(self) -> bool {
        self.from == TOP_BITS
    }

    /// The number of an address's cell in its table. `window` is its 32 bits after the top's.
    #[inline(always)]
    fn number(self, window: u32) -> u32 {
        window << (self.from - TOP_BITS) >> (32 + self.from - self.to)
    }
}

pub(in crate::lookup) struct NativeIpv6 {
    shadow: Shadow<u128>,
    cells: Cells,
    simd: Simd,
}

struct Cells {
    top: HugeVec<u32>,
    /// Map 0 and leaf 0 are zero. A key that needs none reads those.
    maps: Slab<Map>,
    leaves: Slab<u32>,
    forest: Forest,
    /// How many tables the first tier has.
    wide_tables: usize,
}

#[inline(always)]
fn is_table(word: u32) -> bool {
    word & (TABLE | NODE) == TABLE
}

#[inline(always)]
fn top_index(address: u128) -> usize {
    (address.word(0) >> (32 - TOP_BITS)) as usize
}

#[inline(always)]
fn map_index(link: u32, number: u32) -> u32 {
    (link & !TABLE) + number / CELLS as u32
}

impl NativeIpv6 {
    pub fn build(routes: &RouteMap<u128>, simd: Simd) -> Self {
        let shadow = Shadow::new(routes);
        Self { cells: Cells::build(&shadow.spans()), shadow, simd }
    }
}

impl Cells {
    /// Takes up to `BATCH` keys through the tables, to an answer or a tree.
    #[inline(always)]
    fn read_tables(&self, keys: &[u128], [windows, reads]: [&mut [u32]; 2], words: &mut [u32]) {
        // Each key is cut into its index in the top table and the 32 bits that follow.
        for ((index, window), key) in reads.iter_mut().zip(&mut *windows).zip(keys) {
            *index = key.word(0) >> (32 - TOP_BITS);
            *window = key.word(0) << TOP_BITS | key.word(1) >> (32 - TOP_BITS);
        }
        read_in_place(&self.top, reads);
        words.fill(0);
        let mut maps = [Map::uniform(0); BATCH];
        // Between tiers, a key's word is in one of `words` and `reads`, and the other is zero.
        for tier in TIERS {
            // Each key that has a link to a table works out its map there. The others keep their word.
            let mut any = 0;
            for ((read, word), &window) in reads.iter_mut().zip(&mut *words).zip(&*windows) {
                let found = *word | *read;
                *read =
                    select_unpredictable(is_table(found), map_index(found, tier.number(window)), 0);
                *word = select_unpredictable(is_table(found), 0, found);
                any |= *read;
            }
            if any == 0 {
                return;
            }
            if !tier.is_wide() {
                prefetch_each(&self.maps, reads);
            }
            read_into(&self.maps, reads, &mut maps);
            // A map gives the index of the key's leaf, or the word itself if all its cells are equal.
            let keys = reads.iter_mut().zip(&mut *words).zip(&*windows);
            for (((index, word), &window), map) in keys.zip(&maps) {
                *index =
                    select_unpredictable(map.is_uniform(), 0, map.leaf_index(tier.number(window)));
                *word |= select_unpredictable(map.is_uniform(), map.start, 0);
            }
            read_in_place(&self.leaves, reads);
        }
        words.iter_mut().zip(&*reads).for_each(|(word, leaf)| *word |= leaf);
    }

    /// As [`Cells::read_tables`], for too few keys to fill vectors. With no branch on what one key
    /// reads, the keys' misses overlap.
    #[inline(always)]
    fn read_tables_for_few(&self, keys: &[u128], words: &mut [u32]) {
        words.iter_mut().zip(keys).for_each(|(word, &key)| *word = self.top[top_index(key)]);
        for tier in TIERS {
            for (word, key) in words.iter_mut().zip(keys) {
                let number = tier.number(key.window(TOP_BITS));
                let (link, number) = select_unpredictable(is_table(*word), (*word, number), (0, 0));
                *word = select_unpredictable(is_table(*word), self.word(link, number), *word);
            }
        }
    }

    #[inline(always)]
    fn search_trees(&self, isa: impl Isa, keys: &[u128], windows: &mut [u32], words: &mut [u32]) {
        let mut passed = 0;
        // Each round gives the keys that have no answer yet their next bits, for the next tree.
        while is_link(words.iter().fold(0, |all, word| all | word)) {
            for (first, words) in (0..).step_by(CHUNK).zip(words.chunks(CHUNK)) {
                for n in KeyMask::with_bit(isa, words, NODE) {
                    self.forest.prefetch(words[n]);
                    let key = keys[first + n];
                    let start =
                        if is_table(self.top[top_index(key)]) { TIERS[2].to } else { TOP_BITS };
                    windows[first + n] = key.window(start + passed);
                }
            }
            self.forest.resolve(isa, windows, words);
            passed += TREE_BITS;
        }
    }

    #[inline(always)]
    fn word(&self, link: u32, number: u32) -> u32 {
        let map = self.maps[map_index(link, number) as usize];
        let leaf = select_unpredictable(map.is_uniform(), 0, map.leaf_index(number));
        select_unpredictable(map.is_uniform(), map.start, self.leaves[leaf as usize])
    }

    /// One key through the tables: its word, and the length of that word's cell. `note` is told
    /// the same two after each table, and first the cell's number there.
    #[inline(always)]
    fn walk_tables(&self, key: u128, mut note: impl FnMut(u32, u32, u32)) -> (u32, u32) {
        let mut word = self.top[top_index(key)];
        let mut length = TOP_BITS;
        note(top_index(key) as u32, word, length);
        for tier in TIERS {
            if !is_table(word) {
                break;
            }
            let number = tier.number(key.window(TOP_BITS));
            (word, length) = (self.word(word, number), tier.to);
            note(number, word, length);
        }
        (word, length)
    }
}

impl Table<u128> for NativeIpv6 {
    fn set(&mut self, prefix: &IpPrefix<u128>, hop: u32) -> Result<()> {
        self.shadow.update(*prefix, hop, |span| self.cells.paint(span));
        Ok(())
    }

    fn depth(&self) -> usize {
        2
    }

    fn registers(&self) -> usize {
        2
    }

    fn stage(&self, stage: usize, burst: KeyBurst<'_, u128>) {
        let (keys, [windows, reads], hops) = burst.fields();
        with_isa!(self.simd, |isa| if stage == 0 && keys.len() < FEW_KEYS {
            self.cells.read_tables_for_few(keys, hops);
        } else if stage == 0 {
            let registers = windows.chunks_mut(BATCH).zip(reads.chunks_mut(BATCH));
            for ((keys, words), registers) in
                keys.chunks(BATCH).zip(hops.chunks_mut(BATCH)).zip(registers)
            {
                self.cells.read_tables(keys, registers.into(), words);
            }
        } else {
            self.cells.search_trees(isa, keys, windows, hops);
        });
    }

    fn lookup(&self, key: u128) -> u32 {
        with_isa!(self.simd, |isa| {
            let (mut word, mut length) = self.cells.walk_tables(key, |_, _, _| ());
            while is_link(word) {
                word = self.cells.forest.value_at(isa, word, key.window(length));
                length += TREE_BITS;
            }
            word
        })
    }

    fn stages(&self) -> Vec<StageInfo> {
        let Cells { top, maps, leaves, forest, .. } = &self.cells;
        vec![
            StageInfo::new("direct table", top.bytes() + maps.bytes() + leaves.bytes()),
            StageInfo::new("range trees", forest.bytes()),
        ]
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: u128, before: &State, after: &State) -> Vec<Step> {
        let mut steps = Vec::new();
        if stage == 0 {
            self.cells.walk_tables(key, |index, word, length| {
                let memory = format!("table of /{length}s");
                let index = Some(index);
                let memory = if length == TOP_BITS { "direct table" } else { &memory };
                steps.push(match word {
                    _ if is_table(word) => Step::new(memory, index, "a table", "read it"),
                    _ if is_link(word) => Step::new(memory, index, "a tree", "search it"),
                    _ => Step::answer(memory, index, word),
                });
            });
        } else if is_link(before.hop) {
            steps.push(Step::answer("range trees", None, after.hop));
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lookup::MISS;
    use crate::lookup::work::Work;
    use crate::rib::HopId;

    /// Routes of every length from /12: a few in each of too many /20s for all to have a table, and
    /// then crowds in two others.
    fn scattered_and_crowded(random: &mut fastrand::Rng) -> Vec<(IpPrefix<u128>, u32)> {
        let route = |n| {
            let sparse = random.u128(..) & random.u128(..) & random.u128(..);
            let address = match n {
                ..6000 => random.u128(..),
                _ => [sparse >> 20, !(sparse >> 20), sparse >> 40, !(sparse >> 60)][n % 4],
            };
            (IpPrefix::new(address, random.u32(12..=128)), random.u32(1..4))
        };
        (0..9000).map(route).collect()
    }

    #[test]
    fn only_crowded_cells_get_tables_once_there_are_many_and_all_memory_goes_with_the_routes() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut routes = scattered_and_crowded(&mut random);
        let mut grown = NativeIpv6::build(&RouteMap::<u128>::new(), Simd::best());
        routes.iter().for_each(|(prefix, hop)| grown.set(prefix, *hop).unwrap());
        let map = routes.iter().map(|&(prefix, hop)| (prefix, HopId::from_word(hop).unwrap()));
        let built = NativeIpv6::build(&map.collect(), Simd::best());
        random.shuffle(&mut routes);
        for mut table in [grown, built] {
            let Cells { top, wide_tables, .. } = &table.cells;
            assert!(is_table(top[0]) && is_table(top[top.len() - 1]) && *wide_tables < 4100);
            assert!(top.iter().filter(|&&word| is_link(word)).count() > 1000);
            for some in routes.chunks(1000) {
                let edges = table.shadow.spans().into_iter();
                let (keys, hops): (Vec<_>, Vec<_>) =
                    edges.flat_map(|span| [(span.first, span.hop), (span.last, span.hop)]).unzip();
                assert_eq!(Work::default().run_all(&table, &keys), hops);
                assert!(keys.iter().map(|&key| table.lookup(key)).eq(hops));
                some.iter().for_each(|(prefix, _)| table.set(prefix, MISS).unwrap());
            }
            let Cells { top, maps, leaves, forest, wide_tables } = &table.cells;
            assert_eq!([maps.in_use(), leaves.in_use(), *wide_tables], [0; 3]);
            assert!(forest.is_empty() && top.iter().all(|&word| word == MISS));
        }
    }
}
