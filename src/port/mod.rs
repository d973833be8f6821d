//! Ports: bursts of frames in and out, behind two traits that hide the kind of port.

pub(crate) mod capture;
#[allow(unsafe_code)]
mod device;
mod dpdk;
mod events;
mod frame;
mod frames;
pub(crate) mod memif;
#[cfg(test)]
pub(crate) mod memory;
mod open;
pub(crate) mod packet;
mod queue;
#[cfg(feature = "dpdk")]
#[allow(unsafe_code)]
mod rte;
mod setup;
#[allow(unsafe_code)]
mod shared;
mod spec;
mod tun;
mod twin;
pub(crate) mod unix;
mod wait;

pub(crate) use dpdk::buffers_in_use;
pub(crate) use events::{DisconnectReason, PeerEvents};
pub(crate) use frame::{Arrival, Frame, FrameColumns, PacketType, PortId};
pub(crate) use frames::Frames;
pub(crate) use open::{KERNEL_RATE, Port, PortOpener, Vlan};
pub(crate) use queue::{Departure, Listening, Queues, ReceiveQueue, Refusals, SendQueue};
#[cfg(test)]
pub(crate) use shared::Slots;
pub(crate) use spec::PortSpec;
pub(crate) use tun::Tun;
pub(crate) use wait::{Waker, wait_for_input};
