//! New IP by hashing: try each length of the address's body that some route has, longest first.
//!
//! A try reads only an array of one-byte tags, which stays cached; the entry itself is read once,
//! for the try that its tag confirmed. Bodies too long for an entry are rare, and kept in a map.

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;

use crate::addr::newip::MAX_BODY_BYTES;
use crate::addr::{NewIpAddress, NewIpPrefix};
use crate::cpu::{HugeVec, Simd, prefetch, with_isa};
use crate::error::Result;
use crate::hash::folded_product;
use crate::lookup::pending::{CHUNK, Pending};
use crate::lookup::{Burst, MISS, StageInfo, State, Step, Table};
use crate::rib::RouteMap;

const INLINE_BYTES: usize = 11;
/// Shapes 0 to 11 are prefixes of that many bytes. The best one comes last.
const EXACT: u32 = INLINE_BYTES as u32 + 1;
const GROUP_SLOTS: usize = 7;
const ENTRIES_PER_GROUP: usize = 4;

/// Up to 11 bytes of body, then one for its size and whether it is exact.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
struct ShortKey([u32; 3]);

impl ShortKey {
    #[inline(always)]
    fn new(head: u128, size: usize, exact: bool) -> Self {
        let body = head & ((1 << (8 * size % 128)) - 1);
        let shape = (size as u32 | u32::from(exact) << 7) << 24;
        Self([body as u32, (body >> 32) as u32, (body >> 64) as u32 | shape])
    }

    #[inline(always)]
    fn of(address: &NewIpAddress, shape: u32) -> Self {
        let size = if shape == EXACT { address.body().len() } else { shape as usize };
        Self::new(address.head(), size, shape == EXACT)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    key: ShortKey,
    hop: u32,
}

/// Seven tags, zero for a free slot, then how many entries passed this group by for lack of room.
type Group = [u8; 8];

/// The slots of `group` with this tag, as the top bit of their bytes. It may name more, never fewer.
#[inline(always)]
fn tagged(group: Group, tag: u8) -> u64 {
    const LOW_BITS: u64 = 0x0001_0101_0101_0101;
    let difference = u64::from_le_bytes(group) ^ (LOW_BITS * u64::from(tag));
    difference.wrapping_sub(LOW_BITS) & !difference & (LOW_BITS << 7)
}

struct ShortRoutes {
    groups: HugeVec<Group>,
    entries: HugeVec<Entry>,
    len: usize,
    /// Random, so that no route file can be made to collide.
    seeds: [u64; 2],
}

impl ShortRoutes {
    fn with_room(entries: usize) -> Self {
        let groups = entries / ENTRIES_PER_GROUP + 1;
        Self {
            groups: HugeVec::zeroed(groups),
            entries: HugeVec::zeroed(groups * GROUP_SLOTS),
            len: 0,
            seeds: [fastrand::u64(..), fastrand::u64(..)],
        }
    }

    /// The key's first group, and its tag.
    #[inline(always)]
    fn home(&self, ShortKey([a, b, c]): ShortKey) -> (usize, u8) {
        let low = u64::from(a) | u64::from(b) << 32;
        let hash = folded_product(low ^ self.seeds[0], u64::from(c) ^ self.seeds[1]);
        let hash = folded_product(hash, self.seeds[0] | 1);
        (crate::hash::scale(hash, self.groups.len() as u64) as usize, (hash as u8).max(1))
    }

    fn groups_from(&self, home: usize) -> impl Iterator<Item = usize> + use<> {
        (home..self.groups.len()).chain(0..home)
    }

    fn find(&self, key: ShortKey) -> Option<usize> {
        let (home, tag) = self.home(key);
        for group in self.groups_from(home) {
            let mut slots = (0..GROUP_SLOTS).filter(|&slot| self.groups[group][slot] == tag);
            if let Some(slot) =
                slots.find(|slot| self.entries[group * GROUP_SLOTS + slot].key == key)
            {
                return Some(group * GROUP_SLOTS + slot);
            }
            if self.groups[group][GROUP_SLOTS] == 0 {
                break;
            }
        }
        None
    }

    /// Returns whether the key is new.
    fn insert(&mut self, entry: Entry) -> bool {
        if let Some(slot) = self.find(entry.key) {
            self.entries[slot] = entry;
            return false;
        }
        if self.len >= self.groups.len() * ENTRIES_PER_GROUP {
            let old = std::mem::replace(self, Self::with_room(self.len * 2));
            old.entries
                .iter()
                .filter(|entry| entry.hop != MISS)
                .for_each(|&entry| self.place(entry));
        }
        self.place(entry);
        true
    }

    fn place(&mut self, entry: Entry) {
        let (home, tag) = self.home(entry.key);
        self.len += 1;
        for index in self.groups_from(home) {
            let group = &mut self.groups[index];
            if let Some(slot) = group[..GROUP_SLOTS].iter().position(|&tag| tag == 0) {
                group[slot] = tag;
                self.entries[index * GROUP_SLOTS + slot] = entry;
                return;
            }
            group[GROUP_SLOTS] = group[GROUP_SLOTS].saturating_add(1);
        }
    }

    /// Returns whether the key was there.
    fn remove(&mut self, key: ShortKey) -> bool {
        let Some(slot) = self.find(key) else { return false };
        let group = slot / GROUP_SLOTS;
        for passed in self.groups_from(self.home(key).0).take_while(|&passed| passed != group) {
            // A count that has saturated is no longer known, so it stays.
            let count = &mut self.groups[passed][GROUP_SLOTS];
            *count -= u8::from(*count < u8::MAX);
        }
        self.groups[group][slot % GROUP_SLOTS] = 0;
        self.entries[slot] = Entry::zeroed();
        self.len -= 1;
        true
    }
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
        routes.iter().for_each(|(prefix, hop)| table.set(prefix, hop.word()));
        table
    }

    /// Sets the route's next hop, or removes it for `MISS`.
    fn set(&mut self, prefix: &NewIpPrefix, hop: u32) {
        let (body, exact) = (prefix.body(), prefix.is_exact());
        if body.len() > INLINE_BYTES {
            let (map, count) =
                (&mut self.long[usize::from(exact)], &mut self.long_size_counts[body.len()]);
            match hop {
                MISS => *count -= usize::from(map.remove(body).is_some()),
                _ => *count += usize::from(map.insert(body.into(), hop).is_none()),
            }
            return;
        }
        let key = ShortKey::new(prefix.stem().map_or(0, |stem| stem.head()), body.len(), exact);
        let shape = if exact { EXACT as usize } else { body.len() };
        let count = &mut self.shape_counts[shape];
        match hop {
            MISS => *count -= usize::from(self.short.remove(key)),
            _ => *count += usize::from(self.short.insert(Entry { key, hop })),
        }
        self.shapes = self.shapes & !(1 << shape) | u32::from(*count > 0) << shape;
    }

    /// A bit for each shape of short route that could cover the address.
    #[inline(always)]
    fn shapes_for(&self, address: &NewIpAddress) -> u32 {
        let size = address.body().len().min(INLINE_BYTES + 1);
        self.shapes & (((1 << size) - 1) | u32::from(size <= INLINE_BYTES) << EXACT)
    }

    /// Drops from each key's `shapes` those that the tags rule out, down to the first that they do
    /// not, and notes in `slots` where its entry probably is.
    #[inline(always)]
    fn filter(&self, keys: &[NewIpAddress], shapes: &mut [u32], slots: &mut [u32]) {
        let (groups, entries) = (&*self.short.groups, &*self.short.entries);
        shapes.iter_mut().zip(keys).for_each(|(shapes, key)| *shapes = self.shapes_for(key));
        let mut pending = Pending::of(shapes.iter().map(|&shapes| shapes != 0));
        let mut tags = [0; CHUNK];
        while !pending.is_empty() {
            for n in pending {
                let (group, tag) = self.short.home(ShortKey::of(&keys[n], (shapes[n] | 1).ilog2()));
                prefetch(groups, group);
                (slots[n], tags[n]) = (group as u32, tag);
            }
            for n in pending {
                let mut group = groups[slots[n] as usize];
                let mut matches = tagged(group, tags[n]);
                while (matches == 0) & (group[GROUP_SLOTS] != 0)
                    && let Some(&next) = groups.get(slots[n] as usize + 1)
                {
                    (slots[n], group, matches) = (slots[n] + 1, next, tagged(next, tags[n]));
                }
                let ruled_out = (matches == 0) & (group[GROUP_SLOTS] == 0);
                slots[n] = slots[n] * GROUP_SLOTS as u32 + matches.trailing_zeros() / 8 % 8;
                shapes[n] ^= u32::from(ruled_out) << (shapes[n] | 1).ilog2();
                pending.0 ^= u64::from(!ruled_out | (shapes[n] == 0)) << n;
            }
        }
        for (&slot, _) in slots.iter().zip(shapes).filter(|(_, shapes)| **shapes != 0) {
            prefetch(entries, slot as usize);
        }
    }

    #[inline(always)]
    fn confirm(&self, address: &NewIpAddress, shapes: u32, slot: u32) -> u32 {
        let Some(shape) = shapes.checked_ilog2() else { return MISS };
        match self.short.entries.get(slot as usize) {
            // A free entry has the key of `*`, and no next hop.
            Some(entry) if entry.key == ShortKey::of(address, shape) && entry.hop != MISS => {
                entry.hop
            }
            _ => self.search_short(address, shapes),
        }
    }

    fn search_short(&self, address: &NewIpAddress, shapes: u32) -> u32 {
        let mut shapes = (0..=EXACT).rev().filter(|shape| shapes >> shape & 1 != 0);
        let slot = shapes.find_map(|shape| self.short.find(ShortKey::of(address, shape)));
        slot.map_or(MISS, |slot| self.short.entries[slot].hop)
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
    fn insert(&mut self, prefix: &NewIpPrefix, hop: u32) -> Result<()> {
        self.set(prefix, hop);
        Ok(())
    }

    fn remove(&mut self, prefix: &NewIpPrefix) {
        self.set(prefix, MISS);
    }

    fn depth(&self) -> usize {
        2
    }

    fn registers(&self) -> usize {
        1
    }

    fn stage(&self, stage: usize, Burst { keys, registers, hops }: Burst<'_, NewIpAddress>) {
        if stage == 0 {
            let state = registers.chunks_mut(CHUNK).zip(hops.chunks_mut(CHUNK));
            for (keys, (shapes, slots)) in keys.chunks(CHUNK).zip(state) {
                with_isa!(self.simd, |_isa| self.filter(keys, shapes, slots));
            }
            return;
        }
        let has_long = self.long.iter().any(|map| !map.is_empty());
        for ((key, &shapes), hop) in keys.iter().zip(&*registers).zip(hops) {
            let long = if has_long { self.search_long(key.body()) } else { None };
            *hop = long.unwrap_or_else(|| self.confirm(key, shapes, *hop));
        }
    }

    fn stages(&self) -> Vec<StageInfo> {
        let long =
            self.long.iter().flatten().map(|(body, _)| body.len() + size_of::<(Box<[u8]>, u32)>());
        let entries = self.short.entries.bytes() + long.sum::<usize>();
        vec![StageInfo::new("tags", self.short.groups.bytes()), StageInfo::new("entries", entries)]
    }

    fn narrate(&self, stage: usize, _: NewIpAddress, _: &State, after: &State) -> Vec<Step> {
        vec![match (stage, after.registers[0].checked_ilog2()) {
            (0, None) => Step::new("tags", None, "", "no tag matches"),
            (0, Some(EXACT)) => {
                Step::new("tags", Some(after.hop), "the whole address", "read the entry")
            }
            (0, Some(size)) => Step::new(
                "tags",
                Some(after.hop),
                format!("the first {size} bytes"),
                "read the entry",
            ),
            _ => Step::answer("entries", None, after.hop),
        }]
    }
}
