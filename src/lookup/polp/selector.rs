//! The pipeline selector of Figure 5: a root for each value of the first I bits, and the bitmap
//! of the prefixes that are shorter.
//!
//! The bitmap has a bit for each node of the trie above the roots. It is cut into words of five
//! levels, counted up from the roots, so that a path's nodes in those levels take one read.

use std::hint::select_unpredictable;

use super::node::NodeAddr;
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{HugeVec, read_in_place};

/// In a word, node 1 is the top, and node n has the children 2n and 2n + 1.
const WORD_LEVELS: u32 = 5;
const WORD_BITS: u32 = 1 << WORD_LEVELS;

pub(super) struct Selector {
    /// The paper's I.
    pub bits: u32,
    /// Each subtree's root, or 0.
    pub roots: HugeVec<NodeAddr>,
    short: Vec<u32>,
}

impl Selector {
    pub fn new(bits: u32) -> Self {
        let mut selector = Self { bits, roots: HugeVec::zeroed(1 << bits), short: Vec::new() };
        let last_word = selector.short_address(u32::MAX, bits - 1) / WORD_BITS;
        selector.short = vec![0; last_word as usize + 1];
        selector
    }

    pub fn short_addresses(&self) -> usize {
        self.short.len() * WORD_BITS as usize
    }

    pub fn bytes(&self) -> usize {
        self.roots.bytes() + size_of_val(&self.short[..])
    }

    #[inline(always)]
    pub fn subtree<K: IpKey>(&self, address: K) -> usize {
        (address.window(0) >> (32 - self.bits)) as usize
    }

    /// The levels that the top word lacks.
    #[inline(always)]
    fn padding(&self) -> u32 {
        self.bits.next_multiple_of(WORD_LEVELS) - self.bits
    }

    /// The word of a tier that an address goes through, and the lowest node of its path there.
    #[inline(always)]
    fn word(&self, top: u32, tier: u32) -> (u32, u32) {
        let path = top >> self.padding() >> (33 - (tier + 1) * WORD_LEVELS);
        (first_word(tier) + path / (WORD_BITS / 2), (path % WORD_BITS) | (WORD_BITS / 2))
    }

    /// The bit of a short prefix, which is also the address of its next hop. It is never 0.
    pub fn short_address(&self, top: u32, length: u32) -> NodeAddr {
        let length = length + self.padding();
        let (word, lowest) = self.word(top, length / WORD_LEVELS);
        word * WORD_BITS + (lowest >> (WORD_LEVELS - 1 - length % WORD_LEVELS))
    }

    /// Returns the address of the prefix's next hop, and whether the bitmap changed.
    pub fn set_short<K: IpKey>(&mut self, prefix: IpPrefix<K>, present: bool) -> (NodeAddr, bool) {
        let address = self.short_address(prefix.first().window(0), prefix.length());
        let word = &mut self.short[(address / WORD_BITS) as usize];
        let bit = 1 << (address % WORD_BITS);
        let changed = (*word & bit != 0) != present;
        *word ^= if changed { bit } else { 0 };
        (address, changed)
    }

    /// Takes each key's first 32 bits, and gives it the address of its longest short prefix, or 0.
    /// `words` is scratch.
    #[inline(always)]
    pub fn match_short(&self, tops: &[u32], words: &mut [u32], addresses: &mut [NodeAddr]) {
        addresses.fill(0);
        for tier in 0..self.bits.div_ceil(WORD_LEVELS) {
            let [first, last] = [0, u32::MAX].map(|top| self.word(top, tier).0 as usize);
            if last - first < 64 && self.short[first..=last].iter().all(|&word| word == 0) {
                continue;
            }
            words.iter_mut().zip(tops).for_each(|(word, &top)| *word = self.word(top, tier).0);
            read_in_place(&self.short, words);
            for ((address, &bits), &top) in addresses.iter_mut().zip(&*words).zip(tops) {
                let (word, lowest) = self.word(top, tier);
                *address = (0..WORD_LEVELS).rev().fold(*address, |shorter, height| {
                    let node = lowest >> height;
                    select_unpredictable(bits >> node & 1 != 0, word * WORD_BITS + node, shorter)
                });
            }
        }
    }
}

/// 1 + 32 + 32^2 + ..., with `tier` terms.
#[inline(always)]
fn first_word(tier: u32) -> u32 {
    ((1 << (tier * WORD_LEVELS)) - 1) / (WORD_BITS - 1)
}
