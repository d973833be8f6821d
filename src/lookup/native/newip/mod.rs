//! New IP by hashing: try each length of the address's body that some route has, longest first.
//!
//! A try reads only an array of one-byte tags, which stays cached; the entry itself is read once,
//! for the try that its tag confirmed. Bodies too long for an entry are rare, and kept in a map.
//!
//! ```text
//!  (first bytes, length) --hash--> groups:  | tag | tag | ... | overflowed |   one word
//!                                              |
//!                                  entries: | first bytes, length | next hop |  16 bytes
//! ```

mod short;

use std::hint::select_unpredictable;

use foldhash::HashMap;

use crate::addr::newip::MAX_BODY_BYTES;
use crate::addr::{NewIpAddress, NewIpPrefix};
use crate::cpu::{BATCH, Isa, Simd, prefetch, prefetch_each, read_into, with_isa};
use crate::error::Result;
use crate::lookup::key_mask::{CHUNK, KeyMask};
use crate::lookup::{KeyBurst, MISS, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use crate::rib::RouteMap;
use short::{
    EXACT, GROUP_SLOTS, GroupWords, INLINE_BYTES, ShortEntry, ShortKey, ShortRoutes, first_tagged,
    has_overflowed, head,
};

/// A shorter burst is faster in plain loops than in vector passes.
const FEW_KEYS: usize = 16;
/// Rounds end when no more than one key in this many still needs one.
const LEFT_OVER_RATIO: usize = 64;
/// In a key's register of shapes: a tag matches for the best of them.
const TAGGED: u32 = 1 << 31;
/// The same register counts, in units of this, the groups that the current try has passed.
const PASSED: u32 = 1 << 16;
const SHAPES: u32 = PASSED - 1;

#[inline(always)]
fn best_shape(shapes: u32) -> u32 {
    (shapes & SHAPES | 1).ilog2()
}

#[inline(always)]
fn needs_a_try(shapes: u32) -> bool {
    (1..TAGGED).contains(&shapes)
}

/// Each of these shapes, best first, with the key that an address with this head has for it.
#[inline(always)]
fn tries(head: [u32; 3], shapes: u32) -> impl Iterator<Item = (u32, ShortKey)> {
    let shapes = KeyMask((shapes & SHAPES).reverse_bits().into()).map(|place| 31 - place as u32);
    shapes.map(move |shape| (shape, ShortKey::new(head, shape)))
}

pub(in crate::lookup) struct NativeNewIp {
    short: ShortRoutes,
    /// How many short routes have each shape, and a bit for each shape that some have.
    shape_counts: [usize; EXACT as usize + 1],
    shapes: u32,
    /// The long prefixes, then the long exact routes.
    long: [HashMap<Box<[u8]>, u32>; 2],
    long_size_counts: [usize; MAX_BODY_BYTES + 1],
    simd: Simd,
}

impl NativeNewIp {
    pub fn build(routes: &RouteMap<NewIpAddress>, simd: Simd) -> Self {
        let mut table = Self {
            short: ShortRoutes::with_room(routes.len()),
            shape_counts: Default::default(),
            shapes: 0,
            long: Default::default(),
            long_size_counts: [0; _],
            simd,
        };
        routes.iter().for_each(|(prefix, hop)| table.update(prefix, hop.word()));
        table
    }

    /// Sets the route's next hop, or removes it for `MISS`.
    fn update(&mut self, prefix: &NewIpPrefix, hop: u32) {
        let body = prefix.body();
        let exact = prefix.is_exact();
        if body.len() > INLINE_BYTES {
            let map = &mut self.long[usize::from(exact)];
            let count = &mut self.long_size_counts[body.len()];
            match hop {
                MISS => *count -= usize::from(map.remove(body).is_some()),
                _ => *count += usize::from(map.insert(body.into(), hop).is_none()),
            }
            return;
        }
        let shape = if exact { EXACT as usize } else { body.len() };
        let key = ShortKey::new(prefix.stem().map_or([0; 3], |stem| head(&stem)), shape as u32);
        let count = &mut self.shape_counts[shape];
        match hop {
            MISS => *count -= usize::from(self.short.remove(key)),
            _ => *count += usize::from(self.short.insert(ShortEntry { key, hop })),
        }
        self.shapes = self.shapes & !(1 << shape) | u32::from(*count > 0) << shape;
    }

    /// A bit for each shape of short route that could cover an address of this size.
    #[inline(always)]
    fn shapes_for(&self, size: u32) -> u32 {
        let size = size.min(EXACT);
        self.shapes & (((1 << size) - 1) | u32::from(size < EXACT) << EXACT)
    }

    /// Drops from each key's shapes those that the tags rule out, down to the first that they do
    /// not, and notes in `slots` where its entry probably is. Each round tries one group for each key.
    #[inline(always)]
    fn filter(&self, [a, b, c]: [&[u32]; 3], shapes: &mut [u32], slots: &mut [u32]) {
        let groups: &[GroupWords] = bytemuck::cast_slice(&self.short.groups);
        let count = shapes.len().min(BATCH);
        let last_group = groups.len() as u32 - 1;
        let (a, b, c, slots) = (&a[..count], &b[..count], &c[..count], &mut slots[..count]);
        let mut homes = [0; BATCH];
        let mut tags = [0; BATCH];
        let mut read = [[0; 2]; BATCH];
        slots.fill(0);
        while shapes.iter().map(|&shapes| u32::from(needs_a_try(shapes))).sum::<u32>() as usize
            > count / LEFT_OVER_RATIO
        {
            // Each key hashes its best remaining shape to a group and a tag.
            for n in 0..count {
                let (home, tag) =
                    self.short.home(ShortKey::new([a[n], b[n], c[n]], best_shape(shapes[n])));
                let group = (home + shapes[n] / PASSED).min(last_group);
                (homes[n], tags[n]) = (select_unpredictable(needs_a_try(shapes[n]), group, 0), tag);
            }
            read_into(groups, &homes[..count], &mut read);
            // It then stops at a matching tag, goes on to the next group, or gives that shape up.
            for n in 0..count {
                let group = [read[n][0], read[n][1]];
                let old = shapes[n];
                let slot = first_tagged(group, tags[n]);
                let tagged = slot < GROUP_SLOTS as u32;
                let overflowed = has_overflowed(group);
                // A try that would wrap round, or is very long, is left to the second stage.
                let stuck = overflowed & ((homes[n] == last_group) | (old >= 8 * PASSED));
                let next_shape = old & SHAPES ^ 1 << best_shape(old);
                let onward = select_unpredictable(overflowed, old + PASSED, next_shape);
                let new = select_unpredictable(tagged | stuck, old | TAGGED, onward);
                shapes[n] = select_unpredictable(needs_a_try(old), new, old);
                let place = homes[n] * GROUP_SLOTS as u32 + select_unpredictable(tagged, slot, 0);
                slots[n] = select_unpredictable(needs_a_try(old), place, slots[n]);
            }
        }
        prefetch_each(&self.short.entries, slots);
    }

    /// Reads the entries that the tags pointed to, and searches again for the few keys that they misled.
    #[inline(always)]
    fn confirm(&self, isa: impl Isa, [a, b, c]: [&[u32]; 3], shapes: &mut [u32], hops: &mut [u32]) {
        let count = shapes.len().min(BATCH);
        let (a, b, c, hops) = (&a[..count], &b[..count], &c[..count], &mut hops[..count]);
        let mut entries = [bytemuck::Zeroable::zeroed(); BATCH];
        read_into(&self.short.entries, hops, &mut entries);
        // Each key compares its whole prefix with the entry's, and is marked if they differ.
        for n in 0..count {
            let ShortEntry { key, hop } = entries[n];
            // A free entry has the key of `*`, and no next hop.
            let right =
                key.is(ShortKey::new([a[n], b[n], c[n]], best_shape(shapes[n]))) & (hop != MISS);
            let settled = right | (shapes[n] == 0);
            hops[n] = select_unpredictable(shapes[n] == 0, MISS, hop);
            shapes[n] = select_unpredictable(settled, shapes[n] & SHAPES, shapes[n] | TAGGED);
        }
        let mut misled = [KeyMask(0); BATCH / CHUNK];
        // This finds the keys that are still marked as tagged, and fetches their other candidates.
        for ((first, chunk), misled) in
            (0..).step_by(CHUNK).zip(shapes.chunks(CHUNK)).zip(&mut misled)
        {
            *misled = KeyMask::with_bit(isa, chunk, TAGGED);
            for n in (*misled).map(|n| first + n) {
                let tries = tries([a[n], b[n], c[n]], shapes[n]);
                let slots = tries.flat_map(|(_, key)| self.short.candidates(key));
                slots.take(2).for_each(|slot| prefetch(&self.short.entries, slot));
            }
        }
        for (first, misled) in (0..).step_by(CHUNK).zip(misled) {
            for n in misled.map(|n| first + n) {
                hops[n] = self.search_short([a[n], b[n], c[n]], shapes[n]);
            }
        }
    }

    /// [`NativeNewIp::filter`] for one key. Returns its shapes and its slot.
    #[inline(always)]
    fn filter_one(&self, head: [u32; 3], shapes: u32) -> (u32, u32) {
        for (shape, key) in tries(head, shapes) {
            if let Some(slot) = self.short.candidates(key).next() {
                prefetch(&self.short.entries, slot);
                return (shapes & ((2 << shape) - 1), slot as u32);
            }
        }
        (0, 0)
    }

    #[inline(always)]
    fn search_short(&self, head: [u32; 3], shapes: u32) -> u32 {
        let slot = tries(head, shapes).find_map(|(_, key)| self.short.find(key));
        slot.map_or(MISS, |slot| self.short.entries[slot].hop)
    }

    /// [`NativeNewIp::confirm`] for one key.
    #[inline(always)]
    fn confirm_one(&self, head: [u32; 3], shapes: u32, slot: u32) -> u32 {
        let ShortEntry { key, hop } = self.short.entries[slot as usize];
        match shapes != 0 && hop != MISS && key.is(ShortKey::new(head, best_shape(shapes))) {
            true => hop,
            false => self.search_short(head, shapes),
        }
    }

    fn search_long(&self, body: &[u8]) -> Option<u32> {
        let sizes =
            (INLINE_BYTES + 1..=body.len()).rev().filter(|&size| self.long_size_counts[size] > 0);
        let mut found =
            sizes.filter_map(|size| self.long[usize::from(size == body.len())].get(&body[..size]));
        found.next().copied()
    }
}

impl Table<NewIpAddress> for NativeNewIp {
    fn set(&mut self, prefix: &NewIpPrefix, hop: u32) -> Result<()> {
        self.update(prefix, hop);
        Ok(())
    }

    fn depth(&self) -> usize {
        2
    }

    fn registers(&self) -> usize {
        4
    }

    fn stage(&self, stage: usize, burst: KeyBurst<'_, NewIpAddress>) {
        let (keys, [shapes, a, b, c], hops) = burst.fields();
        with_isa!(self.simd, |isa| if keys.len() < FEW_KEYS {
            for ((shapes, hop), head) in
                shapes.iter_mut().zip(&mut *hops).zip(keys.iter().map(head))
            {
                match stage {
                    0 => (*shapes, *hop) = self.filter_one(head, self.shapes_for(head[2] >> 24)),
                    _ => *hop = self.confirm_one(head, *shapes, *hop),
                }
            }
        } else {
            if stage == 0 {
                for (((a, b), c), key) in a.iter_mut().zip(&mut *b).zip(&mut *c).zip(keys) {
                    [*a, *b, *c] = head(key);
                }
                let pairs = shapes.iter_mut().zip(&*c);
                pairs.for_each(|(shapes, c)| *shapes = self.shapes_for(c >> 24));
            }
            let batches = shapes.chunks_mut(BATCH).zip(hops.chunks_mut(BATCH));
            for (first, (shapes, hops)) in (0..).step_by(BATCH).zip(batches) {
                let heads = [&a[first..], &b[first..], &c[first..]];
                match stage {
                    0 => self.filter(heads, shapes, hops),
                    _ => self.confirm(isa, heads, shapes, hops),
                }
            }
        });
        if stage == 1 && self.long.iter().any(|map| !map.is_empty()) {
            for (key, hop) in keys.iter().zip(hops) {
                *hop = self.search_long(key.body()).unwrap_or(*hop);
            }
        }
    }

    fn lookup(&self, key: NewIpAddress) -> u32 {
        let head = head(&key);
        self.search_long(key.body())
            .unwrap_or_else(|| self.search_short(head, self.shapes_for(head[2] >> 24)))
    }

    fn stages(&self) -> Vec<StageInfo> {
        let long =
            self.long.iter().flatten().map(|(body, _)| body.len() + size_of::<(Box<[u8]>, u32)>());
        let entries = self.short.entries.bytes() + long.sum::<usize>();
        vec![StageInfo::new("tags", self.short.groups.bytes()), StageInfo::new("entries", entries)]
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: NewIpAddress, _: &State, after: &State) -> Vec<Step> {
        if self.search_long(key.body()).is_some() {
            return Vec::from_iter(
                (stage == 1).then(|| Step::answer("long routes", None, after.hop)),
            );
        }
        let tagged = |route: &str| Step::new("tags", Some(after.hop), route, "read the entry");
        vec![match (stage, (after.registers[0] & SHAPES).checked_ilog2()) {
            (0, None) => Step::new("tags", None, "", "no tag matches"),
            (0, Some(EXACT)) => tagged("the whole address"),
            (0, Some(size)) => tagged(&format!("a {size}-byte prefix")),
            _ => Step::answer("entries", None, after.hop),
        }]
    }
}
