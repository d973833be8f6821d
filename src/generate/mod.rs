//! Seeded tables, keys and traffic. The same seed gives the same output.

mod growth;
mod keys;
mod tables;
mod traffic;
mod updates;

pub(crate) use growth::resized;
#[cfg(test)]
pub(crate) use keys::random_address_in;
pub(crate) use keys::{KeyMaker, Pattern};
pub(crate) use tables::{TableMaker, table};
pub(crate) use traffic::{udp_frame, udp_frame_from};
pub(crate) use updates::{UpdateMaker, derive_ipv6};
