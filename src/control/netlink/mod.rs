//! Talking to the kernel over netlink.

mod gateway;
mod message;
pub(super) mod nft;
mod socket;
mod tun;

pub(crate) use gateway::kernel_path;
#[cfg(any(test, fuzzing))]
pub(super) use message::messages;
pub(super) use message::{
    Attributes, NHMSG_BYTES, NetlinkMessage, body, family_and_bytes, field, header_for,
    ip_from_bytes, neighbour_body, records, request, route_query,
};
pub(super) use socket::{AnswerState, Netlink, Received};
pub(crate) use tun::{add_address, add_route};
