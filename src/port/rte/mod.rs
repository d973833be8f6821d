//! DPDK's library behind a safe interface. The C files beside this one reach its inline functions
//! and its structures, whose layout changes between releases.

mod buffers;
mod device;
mod eal;

pub(super) use buffers::{BurstBuffers, Mbuf, Pool, PoolLender, PoolShape};
pub(super) use device::{Abilities, Device, Probed, QueueCounts, RxQueue, TxQueue};
pub(super) use eal::{Eal, driver_folder};
