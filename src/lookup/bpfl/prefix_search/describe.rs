//! A subtree as its circuit and `--explain` see it.

use super::{NO_MATCH, PrefixSearch, Subtree};
use crate::lookup::Step;

/// The fields of a subtree's record in hardware.
pub(in crate::lookup::bpfl) struct SubtreeRecord {
    pub first_hop: usize,
    /// Where its list starts, or the number of its bitmap.
    pub internal: usize,
    /// The length of its list. A subtree with a bitmap has none.
    pub list: Option<usize>,
}

impl PrefixSearch {
    /// A subtree as hardware has it.
    pub fn stored(&self, subtree: Subtree) -> SubtreeRecord {
        let list = (subtree.routes <= self.threshold).then_some(subtree.routes as usize);
        let unit = if list.is_some() { 1 } else { self.bitmap_words() };
        let internal = subtree.internal as usize / unit;
        SubtreeRecord { first_hop: subtree.external as usize, internal, list }
    }

    /// All the lists, end to end, and then at least 64 indices that belong to none.
    pub fn lists(&self) -> &[u16] {
        &self.lists
    }

    /// What the bitmap processor made of a subtree with these fields.
    pub fn explain(&self, start: u32, fields: [u32; 3], result: u32) -> Option<Step> {
        let subtree: Subtree = bytemuck::cast(fields);
        let offset = (result != NO_MATCH).then(|| (result - subtree.external) as usize);
        let SubtreeRecord { internal, list, .. } = self.stored(subtree);
        let (memory, node) = match list {
            Some(0) => return None,
            Some(_) => ("index lists", offset.map(|offset| self.list(subtree)[offset].into())),
            None => ("bitmaps", offset),
        };
        let decision = node.map_or("no match".into(), |node| {
            format!("/{} matches, next hop at {result}", start + self.depth - node.trailing_zeros())
        });
        let entry = node.map_or(String::new(), |node| format!("node {node}"));
        Some(Step::new(memory, Some(internal as u32), entry, decision))
    }
}
