//! The word that a stage's memory holds for a node, and the places that its pointer names.

pub(super) const INDEX_BITS: u32 = 22;
pub(super) const INDEX: u32 = (1 << INDEX_BITS) - 1;
// A node. Its children are adjacent, so one pointer serves both.
pub(super) const NEXT_HOP: u32 = 1 << 31;
pub(super) const LEFT: u32 = 1 << 30;
pub(super) const RIGHT: u32 = 1 << 29;
pub(super) const POINTER: u32 = RIGHT - 1;

/// A stage, from 1, and an index in it. A node's place is also the address of its next hop.
/// Stage 0 is the selector: no node is there, and its next hops are those of the short prefixes.
pub(super) type NodeAddr = u32;

pub(super) fn stage_of(place: NodeAddr) -> usize {
    (place >> INDEX_BITS) as usize
}

pub(super) fn child_count(node: u32) -> u32 {
    (node & (LEFT | RIGHT)).count_ones()
}

/// Where the child on one side is, or would be.
#[inline(always)]
pub(super) fn child_place(node: u32, right: bool) -> NodeAddr {
    (node & POINTER) + u32::from(right & (node & LEFT != 0))
}

#[inline(always)]
pub(super) fn side(right: bool) -> u32 {
    if right { RIGHT } else { LEFT }
}

/// A pointer has seven bits for the stage, and that is enough for /128 with the fewest selector bits.
pub(super) const MAX_STAGES: usize = 127;
