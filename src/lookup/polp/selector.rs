//! The pipeline selector of Figure 5: a root for each value of the first I bits, and the bitmap
//! of the prefixes that are shorter.
//!
//! The bitmap has a bit for each node of the trie above the roots. It is cut into words of six
//! levels, counted up from the roots, so that a word's longest match is a mask and a bit scan.

use super::memory::Place;
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::HugeVec;

const WORD_LEVELS: u32 = 6;

/// For each path down a word, the nodes on it. Node 1 is the top, and node n has 2n and 2n + 1.
const PATHS: [u64; 32] = {
    let (mut paths, mut n) = ([0; 32], 0);
    while n < 32 * WORD_LEVELS as usize {
        paths[n % 32] |= 1 << ((32 + n % 32) >> (n / 32));
        n += 1;
    }
    paths
};

pub(super) struct Selector {
    /// The paper's I.
    pub bits: u32,
    /// Each subtree's root, or 0.
    pub roots: HugeVec<Place>,
    short: Vec<u64>,
}

impl Selector {
    pub fn new(bits: u32) -> Self {
        let mut selector = Self { bits, roots: HugeVec::zeroed(1 << bits), short: Vec::new() };
        selector.short = vec![0; selector.short_address(u32::MAX, bits - 1) as usize / 64 + 1];
        selector
    }

    pub fn short_addresses(&self) -> usize {
        self.short.len() * 64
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

    /// The word of a tier that an address goes through, and its path in that word.
    #[inline(always)]
    fn word(&self, top: u32, tier: u32) -> (usize, usize) {
        let path = (top >> self.padding() >> (27 - tier * WORD_LEVELS)) as usize;
        (first_word(tier) + (path >> 5), path % 32)
    }

    /// The bit of a short prefix, which is also the address of its next hop. It is never 0.
    fn short_address(&self, top: u32, length: u32) -> Place {
        let length = length + self.padding();
        let (word, path) = self.word(top, length / WORD_LEVELS);
        (word * 64 + ((32 + path) >> (5 - length % WORD_LEVELS))) as Place
    }

    /// Returns the address of the prefix's next hop, and whether the bitmap changed.
    pub fn set_short<K: IpKey>(&mut self, prefix: IpPrefix<K>, present: bool) -> (Place, bool) {
        let address = self.short_address(prefix.first().window(0), prefix.length());
        let (word, bit) = (&mut self.short[address as usize / 64], 1 << (address % 64));
        let changed = (*word & bit != 0) != present;
        *word ^= if changed { bit } else { 0 };
        (address, changed)
    }

    /// Gives each key the address of its longest short prefix, or 0.
    #[inline(always)]
    pub fn match_short<K: IpKey>(&self, keys: &[K], addresses: &mut [Place]) {
        addresses.fill(0);
        for tier in 0..self.bits.div_ceil(WORD_LEVELS) {
            let words = self.word(0, tier).0..=self.word(u32::MAX, tier).0;
            if words.clone().count() <= 64 && self.short[words].iter().all(|&word| word == 0) {
                continue;
            }
            for (address, key) in addresses.iter_mut().zip(keys) {
                let (word, path) = self.word(key.window(0), tier);
                let matches = self.short[word] & PATHS[path];
                let longest = (word * 64) as Place + (matches | 1).ilog2();
                *address = std::hint::select_unpredictable(matches == 0, *address, longest);
            }
        }
    }
}

/// 1 + 64 + 64^2 + ..., with `tier` terms.
#[inline(always)]
fn first_word(tier: u32) -> usize {
    ((1 << (tier * WORD_LEVELS)) - 1) / 63
}
