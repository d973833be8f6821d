//! memif 2.0: Ethernet frames through memory that is shared with one peer (`docs/memif.md`).
//!
//! The peer is not trusted. Each word that it can write is read once, then checked, then used, and
//! whatever is looked at in a frame is copied out first. A worker makes no call that the peer can
//! block: `interrupt` and `signaller` say how.

// Each module uses only those above it.
mod fault;

mod message;

#[allow(unsafe_code)]
mod bus_errors;

#[allow(unsafe_code)]
mod region;

mod interrupt;

mod ring;

mod writer;

mod connection;

mod signaller;

mod handshake;

mod link;

mod queues;

mod endpoint;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod tests;

pub(crate) use endpoint::{Listeners, MemifPort, MemifSpec};
pub(crate) use ring::Role;
