//! A binary CAM that gives each of its entries a short label.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::lookup::bits_for;

/// An entry's label, and how many prefixes use it.
#[derive(Clone, Copy)]
struct BcamEntry {
    label: u32,
    uses: u32,
}

#[derive(Default)]
pub(super) struct Bcam {
    entries: HashMap<Box<[u8]>, BcamEntry>,
    free_labels: BTreeSet<u32>,
    /// Of every label. All ones is reserved for no match.
    pub width: u32,
    /// Hardware cannot narrow its labels.
    pub least_width: u32,
}

impl Bcam {
    #[cfg(feature = "cli")]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.keys().map(|key| &**key)
    }

    pub fn unmatched(&self) -> u32 {
        (1 << self.width) - 1
    }

    #[inline]
    pub fn label(&self, key: &[u8]) -> u32 {
        self.entries.get(key).map_or(self.unmatched(), |entry| entry.label)
    }

    /// The label of an entry, which is also its row.
    #[cfg(feature = "cli")]
    pub fn row(&self, key: &[u8]) -> Option<usize> {
        self.entries.get(key).map(|entry| entry.label as usize)
    }

    /// A new entry takes the lowest free label, which may need a greater width.
    pub fn acquire(&mut self, key: &[u8]) {
        match self.entries.get_mut(key) {
            Some(entry) => entry.uses += 1,
            None => {
                let label = self.free_labels.pop_first().unwrap_or(self.entries.len() as u32);
                self.entries.insert(key.into(), BcamEntry { label, uses: 1 });
            }
        }
    }

    pub fn release(&mut self, key: &[u8]) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        entry.uses -= 1;
        if entry.uses == 0 {
            self.free_labels.insert(entry.label);
            self.entries.remove(key);
        }
    }

    pub fn needed_width(&self) -> u32 {
        (bits_for(self.entries.len() + 1) as u32).max(self.least_width)
    }

    /// Takes the least width, and labels the entries from small to large.
    pub fn relabel(&mut self) {
        self.width = self.needed_width();
        self.free_labels.clear();
        let mut entries: Vec<_> = self.entries.iter_mut().collect();
        entries.sort_unstable_by_key(|(key, _)| (key.len(), *key));
        entries.into_iter().zip(0..).for_each(|((_, entry), label)| entry.label = label);
    }
}
