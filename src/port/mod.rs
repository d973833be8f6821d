//! Ports: bursts of frames in and out, behind two traits that hide the kind of port.

pub(crate) mod capture;
#[allow(unsafe_code)]
mod device;
mod frame;
mod frames;
pub(crate) mod memif;
#[cfg(test)]
pub(crate) mod memory;
mod open;
pub(crate) mod packet;
mod queue;
#[allow(unsafe_code)]
mod shared;
mod tun;
mod twin;
pub(crate) mod unix;
mod wait;

pub(crate) use frame::{Arrival, Frame, FrameColumns, PacketType, PortId};
pub(crate) use frames::Frames;
pub(crate) use memif::{DisconnectReason, PeerEvents};
pub(crate) use open::{Port, PortOpener, PortSpec};
pub(crate) use queue::{Departure, Listening, Queues, ReceiveQueue, Refusals, SendQueue};
#[cfg(test)]
pub(crate) use shared::Slots;
pub(crate) use tun::Tun;
pub(crate) use wait::{Waker, wait_for_input};
