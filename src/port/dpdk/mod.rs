//! Network cards and virtual devices as ports, through DPDK's drivers (`docs/dpdk.md`).

#[cfg(not(feature = "dpdk"))]
mod absent;
#[cfg(any(feature = "dpdk", test))]
mod arguments;
#[cfg(feature = "dpdk")]
mod card;
#[cfg(feature = "dpdk")]
mod monitor;
#[cfg(feature = "dpdk")]
mod open;
#[cfg(feature = "dpdk")]
mod pools;
#[cfg(feature = "dpdk")]
mod queues;
mod spec;
#[cfg(feature = "dpdk")]
mod start;

#[cfg(not(feature = "dpdk"))]
pub(crate) use absent::{DpdkPort, buffers_in_use};
#[cfg(feature = "dpdk")]
pub(crate) use open::DpdkPort;
#[cfg(feature = "dpdk")]
pub(crate) use pools::buffers_in_use;
pub(crate) use spec::{DpdkOptions, DpdkSpec};
