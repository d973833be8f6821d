//! The control thread of a live forwarder: it follows the kernel and keeps the workers' tables current.

// Each module uses only those above it.
mod nft;

mod netlink;

mod gateway;

mod tun;

mod settings;

mod routes;

mod hop_ids;

mod static_routes;

mod rib;

mod events;

mod mirror;

mod kernel;

mod guard;

mod policy;

mod supervisor;

mod claims;

mod icmp_errors;

mod discovery;

mod ports;

mod portless;

mod state;

mod hints;

mod export;

mod handover;

mod hotplug;

mod thread;

mod commands;

mod load;

mod start;

mod newip;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod tests;

pub(crate) use commands::{ListedNeighbour, ListedPort, ListedRoute, StaticState, check_gateways};
pub(crate) use export::ExportCompletion;
pub(crate) use gateway::kernel_path;
pub(crate) use load::{ControlThread, list_routes, load_routes};
pub(crate) use newip::ListedNewIp;
pub(crate) use policy::Cause;
pub(crate) use rib::Origin;
pub(crate) use start::{FirstRoutes, Predecessor, RouterSetup};
pub(crate) use static_routes::RouteSource;
pub(crate) use thread::Control;
pub(crate) use tun::{add_address, add_route};
