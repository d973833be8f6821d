//! Takes any number of a caller's addresses through a table, without allocating.

use std::cell::RefCell;

use super::work::Work;
use super::{KeyBurst, Table};
use crate::addr::Key;
use crate::cpu::{BATCH, CacheLine, LANES, Simd, prefetch, with_isa};

/// Enough for `native`. An engine that needs more gets them from the heap.
const REGISTERS: usize = 4;
const ZEROS: CacheLine = CacheLine([0; LANES]);

struct Scratch {
    keys: [CacheLine; BATCH * size_of::<u128>() / size_of::<CacheLine>()],
    registers: [CacheLine; BATCH * REGISTERS / LANES],
    hops: [CacheLine; BATCH / LANES],
}

thread_local! {
    /// On the stack it would have to be cleared for every call.
    static SCRATCH: RefCell<Scratch> =
        const { RefCell::new(Scratch { keys: [ZEROS; _], registers: [ZEROS; _], hops: [ZEROS; _] }) };
}

/// The addresses in the form that the engines take, in `room` if they have to be converted.
pub(super) type AsKeys<A, K> = for<'a> fn(&'a [A], &'a mut [CacheLine], Simd) -> &'a [K];

pub(super) fn converted<'a, A: Copy, K: bytemuck::Pod + From<A>>(
    addresses: &'a [A],
    room: &'a mut [CacheLine],
    simd: Simd,
) -> &'a [K] {
    let keys = &mut bytemuck::cast_slice_mut(room)[..addresses.len()];
    let pairs = keys.iter_mut().zip(addresses);
    with_isa!(simd, |_isa| pairs.for_each(|(key, &address)| *key = K::from(address)));
    keys
}

/// Prefetches the slice of the same length that follows `items` in memory.
#[inline(always)]
pub(super) fn prefetch_following<T>(items: &[T]) {
    // One more item, because a slice that is not aligned reaches into one more cache line.
    let following = items.len()..2 * items.len() + 1;
    let per_line = (size_of::<CacheLine>() / size_of::<T>()).max(1);
    following.step_by(per_line).for_each(|n| prefetch(items, n));
}

/// Fills `answers` with what `answer` makes of each address's word, as far as both slices go.
#[inline]
pub(super) fn look_up<A, K: Key, T, D: Table<K> + ?Sized>(
    table: &D,
    simd: Simd,
    addresses: &[A],
    as_keys: AsKeys<A, K>,
    answers: &mut [T],
    answer: impl Fn(u32) -> T,
) {
    let registers = table.registers();
    let depth = table.depth();
    let mut work = Work::default();
    SCRATCH.with_borrow_mut(|scratch| {
        for (addresses, answers) in addresses.chunks(BATCH).zip(answers.chunks_mut(BATCH)) {
            // The addresses that follow are likely to be next, in this call or another.
            prefetch_following(addresses);
            let keys = as_keys(addresses, &mut scratch.keys, simd);
            let words = if registers <= REGISTERS {
                let memory: &mut [u32] = bytemuck::cast_slice_mut(&mut scratch.registers);
                let registers = &mut memory[..keys.len() * registers];
                let hops = &mut bytemuck::cast_slice_mut(&mut scratch.hops)[..keys.len()];
                (0..depth).for_each(|stage| table.stage(stage, KeyBurst { keys, registers, hops }));
                hops
            } else {
                work.run_all(table, keys)
            };
            with_isa!(simd, |_isa| {
                answers.iter_mut().zip(words).for_each(|(slot, &word)| *slot = answer(word));
            });
        }
    });
}
