//! Giving a host's tun its addresses and routes. They go when the tun does.

use std::io;
use std::net::IpAddr;

use super::message::{body, family_and_bytes};
use super::socket::Netlink;

const NEW_ONLY: i32 = libc::NLM_F_CREATE | libc::NLM_F_EXCL;

pub(crate) fn add_address(interface: u32, address: IpAddr) -> io::Result<()> {
    let (family, bytes) = family_and_bytes(address);
    let length = 8 * bytes.len() as u8;
    let flags = libc::IFA_F_NODAD as u8;
    let header = [[family, length, flags, libc::RT_SCOPE_UNIVERSE], interface.to_ne_bytes()];
    let message = body(header.as_flattened(), &[(libc::IFA_LOCAL, &bytes)]);
    Netlink::open(&[])?.request(libc::RTM_NEWADDR, NEW_ONLY, &message)
}

/// Routes a prefix to the interface, for packets from `source`.
pub(crate) fn add_route(
    interface: u32,
    network: IpAddr,
    length: u32,
    source: IpAddr,
) -> io::Result<()> {
    let (family, bytes) = family_and_bytes(network);
    let (_, source) = family_and_bytes(source);
    let kind = [libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, libc::RT_SCOPE_LINK, libc::RTN_UNICAST];
    let header = [[family, length as u8, 0, 0], kind, [0; 4]];
    let attributes = [
        (libc::RTA_DST, &*bytes),
        (libc::RTA_OIF, &interface.to_ne_bytes()),
        (libc::RTA_PREFSRC, &source),
    ];
    let message = body(header.as_flattened(), &attributes);
    Netlink::open(&[])?.request(libc::RTM_NEWROUTE, NEW_ONLY, &message)
}
