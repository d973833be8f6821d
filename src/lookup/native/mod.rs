//! The engine tuned for the CPU (`docs/engines.md`).
//!
//! A lookup's time is its cache misses, so each family has the smallest structure that answers in
//! few reads, and each read is made for a whole burst before the next, so that the misses overlap.

mod ipv4;
mod ipv4_widening;
mod ipv6;
mod newip;
mod range_tree;
mod run_map;
mod spans;

pub(super) use ipv4::{NativeIpv4, WIDE_ESCAPE};
pub(super) use ipv4_widening::WideningIpv4;
pub(super) use ipv6::NativeIpv6;
pub(super) use newip::NativeNewIp;
