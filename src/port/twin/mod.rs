//! The tap device that stands for a port in the kernel, which does its ARP, NDP and BGP through it.
//!
//! A thread of the twin reads and writes the device, so that no worker makes a system call for a frame.

mod admission;
mod device;
mod frame_ring;
mod queues;
#[cfg(feature = "dpdk")]
mod settings;
mod thread;

pub(super) use device::Twin;
#[cfg(feature = "dpdk")]
pub(super) use settings::TwinSettings;
