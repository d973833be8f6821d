//! What the selector and a stage do with a burst.

use super::Polp;
use super::memory::Memories;
use super::node::{INDEX, INDEX_BITS, LEFT, NEXT_HOP, POINTER};
use crate::addr::IpKey;
use crate::cpu::{Isa, LANES, Words, prefetch_each, read_in_place, read_into};
use crate::lookup::key_mask::{CHUNK, KeyMask};

/// The next node, the address's next bits, the node last read, where those bits came from, and
/// where this machine keeps the word that the next stage reads.
pub(super) const REGISTERS: usize = 5;
type PolpRegisters<'a> = [&'a mut [u32]; REGISTERS];

/// How many keys a stage takes before it starts fetching their next nodes.
const PART: usize = 128;
/// In the register of address bits: a 1 follows the last of them. When it is all that is left,
/// the next 31 are loaded. Hardware passes the whole address on.
const NO_BITS_LEFT: u32 = 1 << 31;

impl<K: IpKey> Polp<K> {
    /// Figure 5's pipeline selector.
    #[inline(always)]
    pub(super) fn select(
        &self,
        isa: impl Isa,
        keys: &[K],
        registers: PolpRegisters,
        best: &mut [u32],
    ) {
        let [places, bits, nodes, loaded, words] = registers;
        loaded.iter_mut().zip(keys).for_each(|(top, key)| *top = key.word(0));
        for (place, &top) in places.iter_mut().zip(&*loaded) {
            *place = self.selector.subtree(top) as u32;
        }
        read_in_place(&self.selector.roots, places);
        let first = StageInput::of(&self.memories, 1);
        // Sixteen roots at a time become the words that the first stage reads.
        for n in (0..keys.len()).step_by(LANES) {
            first.word(isa, isa.load(&places[n..])).store(&mut words[n..]);
        }
        prefetch_each(first.memory, words);
        self.selector.match_short(loaded, nodes, best);
        for (bits, key) in bits.iter_mut().zip(keys) {
            *bits =
                key.word(0) << self.selector.bits | key.word(1) >> (32 - self.selector.bits) | 1;
        }
        nodes.fill(0);
        loaded.fill(self.selector.bits);
    }

    /// Figure 7, in all pipelines at once. A key that is addressed to this stage reads one node.
    ///
    /// It takes part of the burst at a time, and then starts fetching that part's nodes of the next
    /// stage, which arrive while the rest is worked on.
    #[inline(always)]
    pub(super) fn step(
        &self,
        isa: impl Isa,
        stage: usize,
        keys: &[K],
        registers: PolpRegisters,
        best: &mut [u32],
    ) {
        let [places, bits, nodes, loaded, words] = registers;
        let inputs =
            [StageInput::of(&self.memories, stage), StageInput::of(&self.memories, stage + 1)];
        let mut signals = [places, &mut *bits, nodes, words, best];
        // With a constant size, the compiler drops the handling of partial vectors.
        let whole = keys.len() - keys.len() % PART;
        for first in (0..whole).step_by(PART) {
            advance(isa, inputs, &mut signals, first, PART);
        }
        if whole < keys.len() {
            advance(isa, inputs, &mut signals, whole, keys.len() - whole);
        }
        if K::BITS > 32 && stage >= 31 {
            // The keys that have used up their 31 address bits load the next ones.
            for (first, bits) in (0..).step_by(CHUNK).zip(bits.chunks_mut(CHUNK)) {
                for n in KeyMask::matching(isa, bits, u32::MAX, NO_BITS_LEFT) {
                    loaded[first + n] += 31;
                    bits[n] = keys[first + n].window(loaded[first + n].min(K::BITS - 1)) | 1;
                }
            }
        }
    }
}

/// A stage's work on `count` keys from `first` on.
#[inline(always)]
fn advance(
    isa: impl Isa,
    [here, next]: [StageInput; 2],
    [places, bits, nodes, words, best]: &mut [&mut [u32]; 5],
    first: usize,
    count: usize,
) {
    let (places, bits) = (&mut places[first..][..count], &mut bits[first..][..count]);
    let (nodes, words) = (&mut nodes[first..][..count], &mut words[first..][..count]);
    let best = &mut best[first..][..count];
    let zero = isa.splat(0);
    read_into(here.memory, words, nodes);
    // Sixteen keys take one step: those addressed to this stage follow their next address bit to a
    // child, or to place 0 if it is missing, and note the node if it has a route. The others wait.
    for line in 0..count.div_ceil(LANES) {
        let n = line * LANES;
        let (place, path) = (isa.load(&places[n..]), isa.load(&bits[n..]));
        let addressed = (place & isa.splat(!INDEX)).equals(isa.splat(here.first));
        let node = isa.load(&nodes[n..]) & addressed;
        let right = path >> isa.splat(31);
        let child = (node & isa.splat(POINTER)) + (node >> isa.splat(LEFT.ilog2()) & right);
        let childless = (node & isa.splat(LEFT) >> right).equals(zero);
        let onward = addressed.select(childless.select(zero, child), place);
        onward.store(&mut places[n..]);
        next.word(isa, onward).store(&mut words[n..]);
        addressed.select(path + path, path).store(&mut bits[n..]);
        let passed = (node & isa.splat(NEXT_HOP)).equals(zero);
        passed.select(isa.load(&best[n..]), place).store(&mut best[n..]);
        node.store(&mut nodes[n..]);
    }
    prefetch_each(next.memory, words);
}

/// A stage's memory, and its first place.
#[derive(Clone, Copy)]
struct StageInput<'a> {
    memory: &'a [u32],
    first: u32,
}

impl<'a> StageInput<'a> {
    /// Past the last stage, that one again.
    #[inline(always)]
    fn of(memories: &'a Memories, stage: usize) -> Self {
        let stage = stage.min(memories.stage_count());
        Self { memory: memories.nodes.bank(stage), first: (stage as u32) << INDEX_BITS }
    }

    /// The word that each key reads. If it is addressed to another stage, the last, which stays cached.
    #[inline(always)]
    fn word<I: Isa>(self, isa: I, places: I::Words) -> I::Words {
        (places + isa.splat(self.first.wrapping_neg())).min(isa.splat(self.memory.len() as u32 - 1))
    }
}
