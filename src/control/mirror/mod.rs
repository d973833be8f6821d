//! A copy of the kernel's tables, the events that change it, and the sockets that bring them.

mod events;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod sync;
mod tables;

#[cfg(test)]
pub(super) use events::KernelNeighbour;
pub(super) use events::{Event, Link, LinkAddress, decode};
pub(super) use sync::KernelSync;
pub(super) use tables::Mirror;
