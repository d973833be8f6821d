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
        let first_hop = subtree.external as usize;
        let internal = subtree.internal as usize;
        match subtree.routes > self.threshold {
            true => {
                SubtreeRecord { first_hop, internal: internal / self.bitmap_words(), list: None }
            }
            false => SubtreeRecord { first_hop, internal, list: Some(subtree.routes as usize) },
        }
    }

    /// All the lists, end to end, and then at least 64 indices that belong to none.
    pub fn lists(&self) -> &[u16] {
        &self.lists
    }

    /// What the bitmap processor made of a subtree with these fields.
    pub fn narrate(&self, start: u32, fields: [u32; 3], result: u32) -> Option<Step> {
        let subtree: Subtree = bytemuck::cast(fields);
        let offset = (result != NO_MATCH).then(|| (result - subtree.external) as usize);
        let (memory, index, node) = match subtree.routes {
            0 => return None,
            routes if routes > self.threshold => {
                ("bitmaps", subtree.internal as usize / self.bitmap_words(), offset)
            }
            _ => {
                let node = offset.map(|offset| self.list(subtree)[offset].into());
                ("index lists", subtree.internal as usize, node)
            }
        };
        let decision = node.map_or("no match".into(), |node| {
            format!("/{} matches, next hop at {result}", start + self.depth - node.trailing_zeros())
        });
        let entry = node.map_or(String::new(), |node| format!("node {node}"));
        Some(Step::new(memory, Some(index as u32), entry, decision))
    }
}
