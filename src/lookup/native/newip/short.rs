//! The hash table of New IP routes that are short enough to lie in an entry.
//!
//! Its arithmetic is all on 32 bits, so that loops over a burst fill whole vectors.

use bytemuck::{Pod, Zeroable};

use crate::addr::NewIpAddress;
use crate::cpu::HugeVec;
use crate::lookup::MISS;

pub(super) const INLINE_BYTES: usize = 11;
/// Shapes 0 to 11 are prefixes of that many bytes. The best one comes last.
pub(super) const EXACT: u32 = INLINE_BYTES as u32 + 1;
pub(super) const GROUP_SLOTS: usize = 7;
const ENTRIES_PER_GROUP: usize = 4;

/// Up to 11 bytes of body, then one for its size and whether it is exact.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ShortKey([u32; 3]);

impl ShortKey {
    /// The route of this shape that would cover the addresses with this [`head`].
    #[inline(always)]
    pub fn new([a, b, c]: [u32; 3], shape: u32) -> Self {
        let bits = if shape == EXACT { 96 } else { 8 * shape };
        let kept = |from: u32| !u32::MAX.unbounded_shl(bits.saturating_sub(from));
        let mark = if shape == EXACT { 1 << 7 } else { shape };
        Self([a & kept(0), b & kept(32), c & kept(64) | mark << 24])
    }

    /// As `==`, without branches.
    #[inline(always)]
    pub fn is(self, Self([a, b, c]): Self) -> bool {
        (self.0[0] ^ a) | (self.0[1] ^ b) | (self.0[2] ^ c) == 0
    }
}

/// The first 11 bytes of a body, zero past its end, and then its size.
#[inline(always)]
pub(super) fn head(address: &NewIpAddress) -> [u32; 3] {
    let bytes = address.head();
    let size = address.size() as u32;
    [bytes as u32, (bytes >> 32) as u32, (bytes >> 64) as u32 & 0xff_ffff | size << 24]
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ShortEntry {
    pub key: ShortKey,
    pub hop: u32,
}

/// Seven tags, zero for a free slot, then how many entries passed this group by for lack of room.
type Group = [u8; 8];

/// A group as two little-endian words.
pub(super) type GroupWords = [u32; 2];

/// The first slot of a group with this tag. It is `GROUP_SLOTS` or more if there is none.
#[inline(always)]
pub(super) fn first_tagged([low, high]: GroupWords, tag: u32) -> u32 {
    const LOW_BITS: u32 = 0x0101_0101;
    // A 1 in each byte that has the tag, and perhaps in bytes above the first of those.
    let tagged = |word: u32| {
        let difference = u32::from_le(word) ^ (tag * LOW_BITS);
        (difference.wrapping_sub(LOW_BITS) & !difference) >> 7 & LOW_BITS
    };
    let (low, high) = (tagged(low), tagged(high));
    let (bytes, passed) = if low == 0 { (high, 4) } else { (low, 0) };
    let below = bytes.wrapping_sub(1) & !bytes & LOW_BITS;
    passed + (below.wrapping_mul(LOW_BITS) >> 24)
}

#[inline(always)]
pub(super) fn has_overflowed([_, high]: GroupWords) -> bool {
    u32::from_le(high) >> 24 != 0
}

pub(super) struct ShortRoutes {
    pub groups: HugeVec<Group>,
    pub entries: HugeVec<ShortEntry>,
    len: usize,
    /// There are `multiple << shift` groups, and `multiple` has at most 8 bits.
    multiple: u32,
    shift: u32,
    /// Random, so that a route file cannot crowd its routes into a few groups.
    seeds: [u32; 3],
}

impl ShortRoutes {
    pub fn with_room(entries: usize) -> Self {
        let wanted = entries / ENTRIES_PER_GROUP + 1;
        let shift = wanted.ilog2().saturating_sub(6);
        let multiple = wanted.div_ceil(1 << shift);
        let groups = multiple << shift;
        Self {
            groups: HugeVec::zeroed(groups),
            entries: HugeVec::zeroed(groups * GROUP_SLOTS),
            len: 0,
            multiple: multiple as u32,
            shift,
            seeds: std::array::from_fn(|_| fastrand::u32(..)),
        }
    }

    /// The key's first group, and its tag.
    #[inline(always)]
    pub fn home(&self, ShortKey([a, b, c]): ShortKey) -> (u32, u32) {
        let mix = |word: u32, odd: u32| {
            let product = word.wrapping_mul(odd | 1);
            product ^ product >> 15
        };
        let [first, second, third] = self.seeds;
        let hash = mix(mix(mix(a ^ third, first) ^ b, second) ^ c, third);
        let hash = mix(hash, 0x9e37_79b9);
        (((hash >> 8) * self.multiple) >> 24u32.saturating_sub(self.shift), (hash % 256).max(1))
    }

    fn groups_from(&self, home: u32) -> impl Iterator<Item = usize> + use<> {
        (home as usize..self.groups.len()).chain(0..home as usize)
    }

    /// The slots that have the key's tag, in the groups where it could be.
    #[inline(always)]
    pub fn candidates(&self, key: ShortKey) -> impl Iterator<Item = usize> {
        let (home, tag) = self.home(key);
        let mut groups = self.groups_from(home);
        let mut group = 0;
        let mut rest = [0; 8];
        let mut goes_on = true;
        std::iter::from_fn(move || {
            loop {
                if let slot @ ..GROUP_SLOTS = first_tagged(bytemuck::cast(rest), tag) as usize {
                    let cleared = u64::from_le_bytes(rest) & !(0xff << (8 * slot));
                    rest = cleared.to_le_bytes();
                    return Some(group * GROUP_SLOTS + slot);
                }
                group = groups.next().filter(|_| goes_on)?;
                rest = self.groups[group];
                goes_on = rest[GROUP_SLOTS] != 0;
            }
        })
    }

    #[inline]
    pub fn find(&self, key: ShortKey) -> Option<usize> {
        self.candidates(key).find(|&slot| self.entries[slot].key.is(key))
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, entry: ShortEntry) -> bool {
        if let Some(slot) = self.find(entry.key) {
            self.entries[slot] = entry;
            return false;
        }
        if self.len >= self.groups.len() * ENTRIES_PER_GROUP {
            let old = std::mem::replace(self, Self::with_room(self.len * 2));
            let in_use = old.entries.iter().filter(|entry| entry.hop != MISS);
            in_use.for_each(|&entry| self.place(entry));
        }
        self.place(entry);
        true
    }

    fn place(&mut self, entry: ShortEntry) {
        let (home, tag) = self.home(entry.key);
        self.len += 1;
        for index in self.groups_from(home) {
            let group = &mut self.groups[index];
            if let Some(slot) = group[..GROUP_SLOTS].iter().position(|&tag| tag == 0) {
                group[slot] = tag as u8;
                self.entries[index * GROUP_SLOTS + slot] = entry;
                return;
            }
            group[GROUP_SLOTS] = group[GROUP_SLOTS].saturating_add(1);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: ShortKey) -> bool {
        let Some(slot) = self.find(key) else { return false };
        let group = slot / GROUP_SLOTS;
        let (home, _) = self.home(key);
        for passed in self.groups_from(home).take_while(|&passed| passed != group) {
            // A count that has saturated is no longer known, so it stays.
            let count = &mut self.groups[passed][GROUP_SLOTS];
            *count -= u8::from(*count < u8::MAX);
        }
        self.groups[group][slot % GROUP_SLOTS] = 0;
        self.entries[slot] = ShortEntry::zeroed();
        self.len -= 1;
        true
    }
}
