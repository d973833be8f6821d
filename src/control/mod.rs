//! The control thread of a live forwarder: it follows the kernel and keeps the workers' tables current.

// Each module uses only those above it.
mod headers;

mod netlink;

mod gateway;

mod tun;

mod settings;

mod routes;

mod rib;

mod events;

mod mirror;

mod kernel;

mod guard;

mod policy;

mod discovery;

mod ports;

mod strays;

mod sources;

mod handover;

mod roster;

mod thread;

mod start;

mod commands;

mod newip;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod tests;

pub(crate) use commands::{Listed, ListedNeighbour, ListedPort};
pub(crate) use gateway::kernel_path;
pub(crate) use newip::ListedNewIp;
pub(crate) use policy::Cause;
pub(crate) use rib::Origin;
pub(crate) use start::{Predecessor, RouterSetup};
pub(crate) use thread::Control;
pub(crate) use tun::{add_address, add_route};
